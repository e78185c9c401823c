"""The formats of camera makers: LaVision, Phantom, Photron and PCO."""

import re
import struct
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..files import FileError, check_size
from .base import TRUNCATED, Decoder, Page, need, steady

MOST_IM7_FRAMES = 16  # of the largest size allowed; the reader decodes a whole file at once
CINE_TICK = 1e-6  # seconds
PCO_EPOCH = datetime(2020, 1, 1)  # a recent one, so that a float holds the microseconds


def _demosaic(mosaic: np.ndarray) -> np.ndarray:
    """(R + 2 G + B) / 4 at each pixel of a Bayer sensor, whose pattern would pass for texture."""
    padded = np.pad(mosaic.astype(np.float32), 1, mode="reflect")
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16


class DaVis(Decoder):
    """LaVision's .im7: one or two exposures for each camera."""

    HEADER = struct.Struct("<4h4i")
    HEADER_LENGTH = 256
    ZLIB, PACKED = 2, 3  # kinds of compression

    def __init__(self, path: Path, max_megapixels: float) -> None:
        readim7 = need("readim7", path, "cameras")
        with path.open("rb") as file:
            start = file.read(self.HEADER_LENGTH + 4)
        if len(start) < self.HEADER_LENGTH + 4:
            raise ValueError(TRUNCATED)
        _, packing, kind, sparse, width, height, depth, count = self.HEADER.unpack_from(start)
        if kind > 0 or kind <= -10 or sparse or depth != 1 or min(width, height, count) < 1:
            raise ValueError("it holds no plain grey images; export them from DaVis as TIFF")
        check_size(path, height, width, max_megapixels)
        check_size(path, height * count // MOST_IM7_FRAMES, width, max_megapixels)
        # The reader does not notice where these two kinds end early.
        length = {
            self.ZLIB: 4 + int.from_bytes(start[-4:], "little"),
            self.PACKED: 2 * (width // 4 * 3 + width % 4) * height * count,
        }.get(packing, 0)
        if path.stat().st_size < self.HEADER_LENGTH + length:
            raise ValueError(TRUNCATED)
        buffer, self.attributes = readim7.get_Buffer_andAttributeList(str(path))
        self.shape, self.stack = (height, width), buffer.array
        self.valid = buffer.mask
        cameras = [self._number(f"CameraName{index}") for index in range(count)]
        self.pages = [
            Page(
                self._time(index, cameras.index(camera)),
                f"camera{camera:g}" if camera and len(set(cameras)) > 1 else "",
            )
            for index, camera in enumerate(cameras)
        ]

    def _number(self, name: str) -> float | None:
        found = re.match(r"\d+(\.\d*)?(e[-+]?\d+)?", self.attributes.get(name, ""))
        return float(found[0]) if found else None

    def _time(self, index: int, first: int) -> float | None:
        """The recording's stamp, plus this exposure's delay after the camera's `first`."""
        stamp = self._number(f"AcqTimeSeries{first}")
        late, early = (self._number(f"AcqTime{page}") for page in (index, first))
        if stamp is None or (index != first and (late is None or early is None)):
            return None
        return 1e-6 * (stamp + (late or 0) - (early or 0))

    def page(self, index: int) -> np.ndarray:
        if self.valid is None or self.valid[index].all():
            return self.stack[index]
        return np.where(self.valid[index], self.stack[index], np.float32("nan"))


class Cine(Decoder):
    """Phantom's .cine, turned as the camera's software shows it."""

    MAGIC = (b"CI,\0",)
    JPEG, RAW_COLOUR = 1, 2  # kinds of compression

    def __init__(self, path: Path) -> None:
        self.file: Any = need("pims", path, "cameras").Cine(str(path))
        header, self.setup = self.file.header_dict, self.file.setup_fields_dict
        if header["compression"] == self.JPEG:
            raise ValueError("it is compressed; save it from the camera's software as Cine Raw")
        self.mosaic = header["compression"] == self.RAW_COLOUR
        if self.mosaic:  # pims unpacks the sensor's values only if it takes them for grey
            header["compression"] = self.setup["cfa"] = 0
        self.shape = self.file.frame_shape[::-1]
        times = [self.file.get_time_to_trigger(index) for index in range(len(self.file))]
        self.pages = [Page(time) for time in steady(times, self.file.frame_rate, CINE_TICK)]
        last = path.stat().st_size - self.file.bitmapinfo_dict["bi_image_size"]
        starts = getattr(self.file, "image_locations", ())
        self.keep_whole(sum(0 < start < last for start in starts), len(times))

    def page(self, index: int) -> np.ndarray:
        pixels = np.asarray(self.file[index])
        pixels = _demosaic(pixels) if self.mosaic else pixels
        down, right = (-1 if self.setup.get(flip) else 1 for flip in ("b_flip_v", "b_flip_h"))
        return np.rot90(pixels[::down, ::right], self.setup.get("rotate", 0) // 90)

    def close(self) -> None:
        self.file.close()


class Mraw(Decoder):
    """Photron's .mraw: bare pixels, which a .cihx or .cih file of the same name describes."""

    HEADERS = (".cihx", ".cih")
    FIELDS = {  # in .cih, and in .cihx
        "Image Height": "imageDataInfo/resolution/height",
        "Image Width": "imageDataInfo/resolution/width",
        "Color Bit": "imageDataInfo/colorInfo/bit",
        "Total Frame": "frameInfo/totalFrame",
        "Record Rate(fps)": "recordInfo/recordRate",
        "Save Step": "frameInfo/skipFrame",
    }

    @staticmethod
    def beside(path: Path, *suffixes: str) -> Path:
        for suffix in (*suffixes, *map(str.upper, suffixes)):
            if path.with_suffix(suffix).is_file():
                return path.with_suffix(suffix)
        raise FileError(
            f"{path}: needs the {' or '.join(suffixes)} file of the same name beside it"
        )

    def __init__(self, path: Path) -> None:
        self.path, header = self.beside(path, ".mraw"), self.beside(path, *self.HEADERS)
        text = header.read_bytes().decode(errors="replace")
        stated: dict[str, Any] = dict(re.findall(r"(?m)^(.+?) : (.*?)\s*$", text))
        if xml := re.search(r"<cih>.*</cih>", text, re.DOTALL):
            root = ElementTree.fromstring(xml[0])
            stated = {name: root.findtext(place) for name, place in self.FIELDS.items()}
        stated["Save Step"] = stated.get("Save Step") or 1
        if missing := [name for name in self.FIELDS if not stated.get(name)]:
            raise ValueError(f"{header.name} does not give the {missing[0]}")
        height, width, self.bits, count, rate, step = (float(stated[n]) for n in self.FIELDS)
        if self.bits not in (8, 12, 16, 24, 36, 48) or min(height, width, rate, step) <= 0:
            raise ValueError(f"{header.name} describes no frames of 8, 12 or 16 bits a colour")
        self.shape, self.length = (int(height), int(width)), int(height * width * self.bits) // 8
        held = min(self.path.stat().st_size // self.length, int(count))
        self.pages = [Page(index * step / rate) for index in range(held)]
        self.keep_whole(held, int(count))

    def page(self, index: int) -> np.ndarray:
        raw: np.ndarray = np.fromfile(self.path, np.uint8, self.length, offset=index * self.length)
        if self.bits in (12, 36):  # two values in three bytes, the high bits first
            high, shared, low = raw.reshape(-1, 3).T.astype(np.uint16)
            raw = np.stack([high << 4 | shared >> 4, (shared & 15) << 8 | low], 1)
        elif self.bits in (16, 48):
            raw = raw.view("<u2")
        return raw.reshape(self.shape if self.bits <= 16 else (*self.shape, 3))


class Pco(Decoder):
    """PCO's .b16: a header, then 16 bits a pixel."""

    MAGIC = (b"PCO-",)
    HEADER = struct.Struct("<4s4I")
    STAMP = 14  # pixels, each with two decimal digits: a counter, the date, the time and µs

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            _, _, self.start, width, height = self.HEADER.unpack(file.read(self.HEADER.size))
        self.path, self.shape = path, (height, width)
        self.pages = [Page(self._time(np.fromfile(path, "<u2", self.STAMP, offset=self.start)))]

    @staticmethod
    def _time(pixels: np.ndarray) -> float | None:
        for shift in (0, 2, 4):  # sensors of 16, 14 and 12 bits fill a word from the top
            digits = "".join(f"{value >> shift:02x}" for value in pixels.tolist())
            if re.fullmatch(r"\d{8}20\d{18}", digits) and not (pixels % (1 << shift)).any():
                with suppress(ValueError):
                    stamp = datetime.strptime(digits[8:], "%Y%m%d%H%M%S%f")
                    return (stamp - PCO_EPOCH).total_seconds()
        return None

    def page(self, index: int) -> np.ndarray:
        count = self.shape[0] * self.shape[1]
        pixels = np.fromfile(self.path, "<u2", count, offset=self.start)
        if len(pixels) < count:
            raise ValueError(TRUNCATED)
        return pixels.reshape(self.shape)
