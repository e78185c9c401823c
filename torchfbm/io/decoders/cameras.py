"""The formats of camera makers: LaVision, Phantom, Photron and PCO."""

import re
import struct
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .. import davis
from ..files import FileError, check_size
from ..spacing import steady
from .base import TRUNCATED, Decoder, Page, demosaic, need

MOST_IM7_FRAMES = 16  # of the largest size allowed; the reader decodes a whole file at once
CINE_TICK = 1e-6  # seconds
PCO_EPOCH = datetime(2020, 1, 1)  # a recent one, so that a float holds the microseconds


class DaVis(Decoder):
    """LaVision's .im7: one or two exposures for each camera."""

    TYPES = {0: "<u2", -2: "u1", -3: "<f4", -4: "<u2", -5: "<f8"}  # by the header's layout
    IMX, TWELVE_BITS = 1, 3  # the older kinds of packing, which readim7 undoes

    def __init__(self, path: Path, max_megapixels: float) -> None:
        self.path, raw, start = path, np.memmap(path, mode="r"), davis.HEADER.size
        header = davis.HEADER.unpack(davis.take(raw, 0, start))
        _, self.packing, kind, sparse, width, height, depth, count, *_, extras = header
        if kind not in self.TYPES or sparse or depth != 1 or min(width, height, count) < 1:
            raise ValueError("it holds no plain grey images; export them from DaVis as TIFF")
        check_size(path, height, width, max_megapixels)
        check_size(path, height * count // MOST_IM7_FRAMES, width, max_megapixels)
        self.shape, self.dtype, self.count = (height, width), np.dtype(self.TYPES[kind]), count
        self.length = count * height * width * self.dtype.itemsize
        self.table = davis.offsets(raw) if extras & 1 else ()
        if self.packing == self.IMX:  # only its reader finds where the pixels end
            self.stated = davis.attributes(raw, self.table[0])[0] if self.table else self._old[1]
        else:
            twelve = self.packing == self.TWELVE_BITS
            end = start + 2 * (width // 4 * 3 + width % 4) * height * count
            end = end if twelve else davis.extent(raw, start, self.packing, self.length)[1]
            self.stated = davis.attributes(raw, end)[0] if end != len(raw) else {}
        cameras = [self._number(f"CameraName{index}") for index in range(count)]
        views = [f"camera{n:g}" if n and len(set(cameras)) > 1 else "" for n in cameras]
        times = [self._time(index, cameras.index(camera)) for index, camera in enumerate(cameras)]
        self.pages = list(map(Page, times, views))

    @cached_property
    def _old(self) -> Any:
        if self.dtype.itemsize > 2:
            raise ValueError("its packing is not one for floats; export it from DaVis as TIFF")
        return need("readim7", self.path, "cameras").get_Buffer_andAttributeList(str(self.path))

    @cached_property
    def _stack(self) -> np.ndarray:
        raw = self.path.read_bytes()
        if self.packing in (self.IMX, self.TWELVE_BITS):
            values = self._old[0].array.ravel()
        else:
            data = davis.unpacked(raw, davis.HEADER.size, self.packing, self.length)
            values = np.frombuffer(data, self.dtype)
        if self.table and (hidden := davis.masked(raw, self.table, len(values))) is not None:
            values = np.where(hidden, np.float32("nan"), values)
        return values.reshape(-1, *self.shape)

    def _number(self, *names: str) -> float | None:
        text = next(filter(None, map(self.stated.get, names)), "")
        found = re.match(r"-?\d+(\.\d*)?(e[-+]?\d+)?", text)
        return float(found[0]) if found else None

    def _time(self, index: int, first: int) -> float | None:
        """The recording's stamp, plus this exposure's delay after the camera's `first`, in µs."""
        stamp = self._number(f"AcqTimeSeries{first}")
        late, early = (self._number(f"Acq.Time{n}", f"AcqTime{n}") for n in (index, first))
        if (index != first and None in (late, early)) or (stamp is None and self.count == 1):
            return None
        return 1e-6 * ((stamp or 0) + (late or 0) - (early or 0))

    def page(self, index: int) -> np.ndarray:
        pixels = self._stack[index]
        return demosaic(pixels) if self._number(f"RGBFrame{index}", "RGBFrame") else pixels


def _linearised(codes: np.ndarray) -> np.ndarray:
    """Phantom's 12-bit values from their 10-bit codes, which follow the curve of Rec. 709.

    Black is 64 in both, and white 1014 and 4064. The maker's table differs by under 3 levels.
    """
    signal = (np.arange(1024) - 64) / 950
    light = np.where(signal < 0.081, signal / 4.5, ((signal.clip(0) + 0.099) / 1.099) ** (1 / 0.45))
    return (64 + 4000 * light).clip(0, 4095).astype(np.float32)[codes]


class Cine(Decoder):
    """Phantom's .cine, turned as the camera's software shows it."""

    MAGIC = (b"CI,\0",)
    JPEG, RAW_COLOUR = 1, 2  # kinds of compression
    TEN_BITS = 256  # a kind of packing

    def __init__(self, path: Path) -> None:
        self.file: Any = need("pims", path, "cameras").Cine(str(path))
        header, self.setup = self.file.header_dict, self.file.setup_fields_dict
        if header["compression"] == self.JPEG:
            raise ValueError("it is compressed; save it from the camera's software as Cine Raw")
        self.mosaic = header["compression"] == self.RAW_COLOUR
        if self.mosaic:  # pims unpacks the sensor's values only if it takes them for grey
            header["compression"] = self.setup["cfa"] = 0
        self.shape = self.file.frame_shape[::-1]
        bitmap, stamps = self.file.bitmapinfo_dict, self.file.frame_time_stamps
        self.companded = bitmap["bi_compression"] == self.TEN_BITS
        self.note_aspect(bitmap["bi_y_pels_per_meter"], bitmap["bi_x_pels_per_meter"])
        times = [second.timestamp() - stamps[0][0].timestamp() + part for second, part in stamps]
        rate = 0 if self.setup["trig_frame"] else self.file.frame_rate  # or an outer clock sets it
        self.pages = [Page(time) for time in steady(times, rate, CINE_TICK)]
        last = path.stat().st_size - bitmap["bi_image_size"]
        starts = getattr(self.file, "image_locations", ())
        self.keep_whole(sum(0 < start < last for start in starts), len(times))

    def page(self, index: int) -> np.ndarray:
        pixels = np.asarray(self.file[index])
        pixels = _linearised(pixels) if self.companded else pixels
        pixels = demosaic(pixels) if self.mosaic else pixels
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
        raise FileError(f"{path}: needs the {' or '.join(suffixes)} file of its name beside it")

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
    HEADER = struct.Struct("<4s6i")
    EXTENDED = -1  # in such a header, the next field says if the sensor has colours
    STAMP = 14  # pixels, each with two decimal digits: a counter, the date, the time and µs

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            fields = self.HEADER.unpack(file.read(self.HEADER.size))
        _, _, self.start, width, height, *extension = fields
        self.path, self.shape, self.mosaic = path, (height, width), extension == [self.EXTENDED, 1]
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
        return demosaic(pixels.reshape(self.shape)) if self.mosaic else pixels.reshape(self.shape)
