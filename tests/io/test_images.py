import struct
import zlib
from functools import partial

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from torchfbm.io import FileError, read_flo, read_image, write_flo
from torchfbm.io.config import read_config
from torchfbm.io.files import whole_file
from torchfbm.io.images import Frame, FrameReader

DEEP = np.random.default_rng(0).integers(0, 2**16, (18, 20), np.uint16)
BYTES = (DEEP >> 8).astype(np.uint8)
SHUFFLE = np.random.default_rng(1).permutation(256).astype(np.uint8)


def tiff(data, **options):
    return ".tif", lambda path: tifffile.imwrite(path, data, **options)


def picture(suffix, data):
    return suffix, lambda path: Image.fromarray(data).save(path)


def png(*channels):
    return ".png", lambda path: path.write_bytes(imagecodecs.png_encode(np.dstack(channels)))


def paletted(path):
    image = Image.fromarray(np.argsort(SHUFFLE).astype(np.uint8)[BYTES])
    image.putpalette(SHUFFLE.repeat(3))
    image.save(path)


def video(path, frames, layout="gray"):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 10)
        (stream.height, stream.width), stream.pix_fmt = frames[0].shape, layout
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, layout)))
        container.mux(stream.encode())


FORMS = {
    "tiff8": (*tiff(BYTES), BYTES),
    "tiff12": (*tiff(DEEP >> 4), DEEP >> 4),
    "packed12": (*tiff(DEEP >> 4, bitspersample=12), DEEP >> 4),
    "big-endian": (*tiff(DEEP, byteorder=">"), DEEP),
    "lzw": (*tiff(DEEP, compression="lzw", predictor=True), DEEP),
    "packbits": (*tiff(DEEP, compression="packbits"), DEEP),
    "float32": (*tiff(DEEP / np.float32(7)), DEEP / np.float32(7)),
    "float64": (*tiff(DEEP + 1e12, bigtiff=True), DEEP + 1e12),
    "min-is-white": (*tiff(~DEEP, photometric="miniswhite"), DEEP),
    "planar": (*tiff(np.stack([DEEP] * 3), photometric="rgb", planarconfig="separate"), DEEP),
    "rotated": (*tiff(np.rot90(DEEP), extratags=[(274, "H", 1, 6)]), DEEP),
    "tiff-palette": (
        *tiff(
            np.argsort(SHUFFLE).astype(np.uint8)[BYTES],
            colormap=np.stack([SHUFFLE * np.uint16(257)] * 3),
        ),
        BYTES * np.uint16(257),
    ),
    "png16": (*picture(".PNG", DEEP), DEEP),
    "png16-alpha": (*png(DEEP, ~DEEP), DEEP),
    "png16-rgba": (*png(DEEP, DEEP, DEEP, ~DEEP), DEEP),
    "png-palette": (".png", paletted, BYTES),
    "bmp": (*picture(".BMP", BYTES), BYTES),
    "bmp-palette": (".bmp", paletted, BYTES),
    "pgm16": (*picture(".pgm", DEEP), DEEP),
    "npy": (".npy", lambda path: np.save(path, DEEP.astype(">u2")), DEEP),
    "video16": (".mkv", partial(video, frames=[DEEP], layout="gray16le"), DEEP),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_bit_is_kept(tmp_path, form):
    suffix, write, expected = FORMS[form]
    write(path := tmp_path / f"série 1{suffix}")
    np.testing.assert_array_equal(read_image(path), expected)


def test_colour_jpeg_becomes_luma(tmp_path):
    Image.new("RGB", (20, 18), (200, 100, 50)).save(tmp_path / "a.jpg")
    np.testing.assert_allclose(read_image(tmp_path / "a.jpg"), 124.2, atol=1.5)


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.avi"])
def test_pages_in_any_order(tmp_path, name):
    path, pages = tmp_path / name, np.stack([np.roll(BYTES, n) for n in range(5)])
    {"a.tif": tifffile.imwrite, "a.npy": np.save, "a.avi": video}[name](path, pages)
    with FrameReader() as reader:
        assert len(reader.pages(path)) == 5
        for index in (0, 1, 1, 4, 2):
            np.testing.assert_array_equal(reader.read(Frame(path, index)), pages[index])
        np.testing.assert_array_equal(reader.read(Frame(path, 3, half=1)), pages[3, 9:])
    with pytest.raises(FileError, match="holds 5 frames"):
        read_image(path)


@pytest.mark.parametrize("form", [form for form in FORMS if form != "video16"])
def test_a_truncated_file_is_never_misread(tmp_path, form):
    suffix, write, _ = FORMS[form]
    write(path := tmp_path / f"a{suffix}")
    whole = path.read_bytes()
    for length in (0, 5, 30, len(whole) // 2, len(whole) - 40):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match=f"a{suffix}") as caught:
            read_image(path)
        assert "\n" not in str(caught.value)


def test_a_stack_that_is_cut_short_is_refused(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as writer:
        for _ in range(4):
            writer.write(DEEP)
    path.write_bytes(path.read_bytes()[:-1100])
    with pytest.raises(FileError, match="truncated"):
        read_image(path, 0)


def test_a_huge_frame_is_refused_from_its_header(tmp_path):
    def chunk(content):
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", 90000, 80000, 8, 0, 0, 0, 0))
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT"))
    with pytest.raises(FileError, match="a.png: 90000 x 80000 pixels is above the limit of 64"):
        read_image(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "b.tif", DEEP)
    with pytest.raises(FileError, match="above the limit"):
        read_image(tmp_path / "b.tif", max_megapixels=1e-4)


def test_pickled_arrays_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.full((20, 20), None))
    with pytest.raises(FileError, match="a.npy"):
        read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("form", ["flo", "lzw", "tiff-palette", "png16-rgba", "bmp-palette", "npy"])
@pytest.mark.filterwarnings("ignore:.*times as wide as high")
def test_fuzzed_files_give_an_array_or_one_line(tmp_path, form):
    flo = ".flo", lambda path: write_flo(path, np.ones((2, 3, 4))), None
    suffix, write, _ = FORMS.get(form, flo)
    write(path := tmp_path / f"a{suffix}")
    whole, rng, outcomes = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(150):
        damaged = bytearray(whole)
        for at in rng.integers(0, min(len(whole), 200), rng.integers(1, 4)):
            damaged[at] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            result = (read_flo if form == "flo" else read_image)(path, max_megapixels=1)
            outcomes.append(result.ndim == (3 if form == "flo" else 2))
        except FileError as error:
            outcomes.append(str(error).startswith(str(path)) and "\n" not in str(error))
    assert all(outcomes)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")

    def fail():
        with whole_file(path) as hidden:
            hidden.write_text("half")
            raise OSError(28, "No space left on device")

    with pytest.raises(FileError, match="a.txt: cannot write it: No space left"):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_configs_as_editors_save_them(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_text("dt: 1e-3\nunit: µm\n", encoding, newline=newline)
    assert read_config(tmp_path / "c.yaml") == {"dt": 0.001, "unit": "µm"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a: 1\na: 2", "line 2 repeats"),
        (b"a: \xb5m", "not UTF-8"),
        (b"", "must hold"),
        (b"a: [", "line 1"),
    ],
)
def test_bad_configs(tmp_path, content, message):
    (tmp_path / "c.yaml").write_bytes(content)
    with pytest.raises(FileError, match=f"c.yaml.*{message}"):
        read_config(tmp_path / "c.yaml")
