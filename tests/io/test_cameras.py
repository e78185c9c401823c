"""Camera makers' formats and the others that carry more than pixels."""

import gzip
import struct
import sys

import av
import numpy as np
import pytest
import readim7
import tifffile
from matplotlib import colormaps
from PIL import Image

from tests.recordings import film, mean_u, scene
from torchfbm import process
from torchfbm.cli.main import main
from torchfbm.io import FileError, read_field, read_image
from torchfbm.io.images import FrameReader

TWELVE = np.random.default_rng(0).integers(0, 4096, (3, 18, 20), np.uint16)
BYTES = (TWELVE >> 4).astype(np.uint8)


def pgm(path, stack):
    header = b"P5\n# 1 2 a comment\n%d %d\n4095\n" % stack.shape[:0:-1]
    pack = gzip.compress if path.suffix == ".gz" else bytes
    path.write_bytes(pack(header + stack[0].astype(">u2").tobytes()))


def b16(path, stack, stamp=""):
    pixels = stack[0].astype("<u2")
    pixels.flat[: len(stamp) // 2] = np.frombuffer(bytes.fromhex(stamp), np.uint8).astype(int) << 2
    header = struct.pack("<4s4I", b"PCO-", 128 + pixels.nbytes, 128, *pixels.shape[::-1])
    path.write_bytes(header.ljust(128, b"\0") + pixels.tobytes())


def mraw(path, stack, bits=12, header=".cihx"):
    count, height, width = stack.shape
    packed = bytes.fromhex("".join(f"{value:03x}" for value in stack.flat))
    path.write_bytes(packed if bits == 12 else stack.astype("<u2").tobytes())
    text = (
        f"binary\0\xff<cih><imageDataInfo><resolution><width>{width}</width><height>{height}"
        f"</height></resolution><colorInfo><bit>{bits}</bit></colorInfo></imageDataInfo>"
        f"<frameInfo><totalFrame>{count}</totalFrame><skipFrame>5</skipFrame></frameInfo>"
        "<recordInfo><recordRate>1000</recordRate></recordInfo></cih>"
        if header == ".cihx"
        else f"Record Rate(fps) : 200\r\nTotal Frame : {count}\r\nImage Width : {width}\r\n"
        f"Image Height : {height}\r\nColor Bit : {bits}\r\n"
    )
    path.with_suffix(header).write_bytes(text.encode("latin-1"))


def im7(path, stack, attributes=None):
    count, height, width = stack.shape
    buffer = readim7.newBuffer([(0, height), (width, 0)], width, height, 1, -3, count)
    buffer.array[...] = stack
    readim7.WriteIM7(str(path), buffer, attributes or {"Note": "x"})


def cine(path, stack):
    """Unpacked grey frames, bottom row first, 10 µs apart by stamps that round to 1 µs."""
    (count, height, width), setup = stack.shape, bytearray(10428)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    struct.pack_into("<I", setup, 768, 96000)
    struct.pack_into("<I", setup, 800, 744)
    stamps = [(1 << 62) + round(round(n / 0.096) * 2**32 / 1e6) for n in range(count)]
    tags = struct.pack(f"<IHH{count}Q", 8 + 8 * count, 1002, 1, *stamps)
    tags += struct.pack(f"<IHH{count}I", 8 + 4 * count, 1003, 0, *[9] * count)
    table, size = 84 + len(setup) + len(tags), 2 * height * width
    starts = [table + 8 * count + n * (8 + size) for n in range(count)]
    head = struct.pack("<2s3HiIiI3IQ", b"CI", 44, 0, 1, 0, count, 0, count, 44, 84, table, 1 << 62)
    head += struct.pack("<IiiHHIIiiII", 40, width, height, 1, 16, 0, size, 0, 0, 0, 4096)
    images = (struct.pack("<II", 8, size) + frame[::-1].astype("<u2").tobytes() for frame in stack)
    path.write_bytes(head + setup + tags + struct.pack(f"<{count}Q", *starts) + b"".join(images))


def gif(path, stack):
    first, *rest = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest)


def deep_video(layout):
    def write(path, stack):
        with av.open(str(path), "w") as container:
            stream = container.add_stream("ffv1", 10)
            (stream.height, stream.width), stream.pix_fmt = stack.shape[1:], layout
            for pixels in stack:
                frame = av.VideoFrame(stream.width, stream.height, layout)
                for plane in frame.planes:
                    plane.update(
                        np.resize(
                            np.pad(pixels, [(0, 0), (0, frame.planes[0].line_size // 2 - 20)]),
                            plane.buffer_size // 2,
                        )
                        .astype("<u2")
                        .tobytes()
                    )
                container.mux(stream.encode(frame))
            container.mux(stream.encode())

    return write


FORMS = {
    "a.pgm": (pgm, TWELVE[:1]),
    "a.pgm.gz": (pgm, TWELVE[:1]),
    "a.b16": (b16, TWELVE[:1]),
    "a.mraw": (mraw, TWELVE),
    "b.mraw": (lambda path, stack: mraw(path, stack, 16, ".cih"), TWELVE),
    "a.im7": (im7, TWELVE[:2]),
    "a.cine": (cine, TWELVE),
    "a.gif": (gif, BYTES),
    "grey.mkv": (deep_video("gray12le"), TWELVE),
    "yuv.mkv": (deep_video("yuv420p12le"), TWELVE),
    "rgb.mkv": (deep_video("gbrp12le"), TWELVE),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_files_own_values(tmp_path, name):
    write, stack = FORMS[name]
    write(tmp_path / name, stack)
    for page in reversed(range(len(stack))):
        np.testing.assert_array_equal(read_image(tmp_path / name, page), stack[page])


@pytest.mark.parametrize("name", FORMS)
def test_the_limit_holds_before_decoding(tmp_path, monkeypatch, name):
    write, stack = FORMS[name]
    write(tmp_path / name, stack)
    with FrameReader() as reader:
        kind = type(reader._decoder(tmp_path / name))
    monkeypatch.setattr(kind, "page", lambda *_: pytest.fail("decoded"))
    monkeypatch.setattr(readim7, "get_Buffer_andAttributeList", lambda _: pytest.fail("decoded"))
    with pytest.raises(FileError, match="20 x 18 pixels is above the limit"):
        read_image(tmp_path / name, 0, max_megapixels=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FORMS)
def test_a_cut_file_is_never_misread(tmp_path, name):
    write, stack = FORMS[name]
    write(path := tmp_path / name, stack)
    whole = path.read_bytes()
    for length in (3, 30, len(whole) // 2, len(whole) - 400):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match=name):
            read_image(path, len(stack) - 1)


@pytest.mark.parametrize(("name", "module"), [("a.im7", "readim7"), ("a.cine", "pims")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys, name, module):
    FORMS[name][0](tmp_path / name, TWELVE[:2])
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["sequence", str(tmp_path), "-o", str(tmp_path / "out")]) == 2
    assert "needs the 'cameras' extra" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "period"), [("a.mraw", 5e-3), ("b.mraw", 5e-3), ("a.cine", 1 / 96e3)]
)
def test_a_cameras_film_gives_its_interval(tmp_path, name, period):
    FORMS[name][0](tmp_path / name, np.stack([scene(2 * n) for n in range(4)]))
    run = process(tmp_path, tmp_path / "out")
    np.testing.assert_allclose(run.interval, period, rtol=1e-6)
    np.testing.assert_allclose(mean_u(run), 2 / period, rtol=0.01)


def test_pco_stamps_in_the_first_pixels(tmp_path):
    for n, clock in enumerate(("235959999000", "235959999400", "235959999800")):
        b16(tmp_path / f"f{n}.b16", scene(2 * n)[None], f"0000000{n}20240229{clock}")
    run = process(tmp_path, tmp_path / "out", pairing="consecutive")
    np.testing.assert_allclose(run.interval, 4e-4, rtol=1e-3)


def test_davis_cameras_are_series_and_exposures_are_pairs(tmp_path):
    for n in range(2):
        stack = np.stack([scene(0, n), scene(2, n), scene(0, 9), scene(-1, 9)])
        stated = {
            f"CameraName{k}": f"{name}: Imager" for k, name in enumerate(["1A", "1B", "2A", "2B"])
        }
        stated |= {f"AcqTime{k}": f"{500 + 200 * (k % 2)} us" for k in range(4)}
        stated |= {f"AcqTimeSeries{k}": f"{70 + 250000 * n} us" for k in range(4)}
        im7(tmp_path / f"B0000{n + 1}.im7", stack, stated)
    with pytest.raises(FileError, match="b# camera1, b# camera2"):
        process(tmp_path, tmp_path / "out")
    run = process(tmp_path, tmp_path / "out", series="camera2")
    np.testing.assert_allclose(mean_u(run), -1 / 200e-6, rtol=0.01)
    np.testing.assert_allclose(run.time, [0, 0.25])
    words = ["estimate", str(tmp_path / "B00001.im7"), "--series", "camera1", "-o"]
    assert main([*words, str(tmp_path / "o.nc")]) == 0
    assert read_field(tmp_path / "o.nc").calibration.time_step == pytest.approx(200e-6)


@pytest.mark.parametrize("name", ["imagej.tif", "a.tif", "a.png", "a.gif"])
def test_a_false_colour_table_keeps_the_intensities(tmp_path, name):
    jet = colormaps["jet"](np.arange(256), bytes=True)[:, :3]
    if name == "imagej.tif":
        table = np.random.default_rng(0).integers(0, 2**16, (3, 256), np.uint16)
        tifffile.imwrite(tmp_path / name, BYTES[0], imagej=True, colormap=table)
    else:
        image = Image.fromarray(BYTES[0])
        image.putpalette(jet.tobytes())
        image.save(tmp_path / name, optimize=False)
    np.testing.assert_array_equal(read_image(tmp_path / name), BYTES[0])


@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
@pytest.mark.parametrize("hflip", [False, True])
def test_a_video_is_turned_anticlockwise_and_then_mirrored(tmp_path, degrees, hflip):
    film(tmp_path / "a.mp4", [scene()], turn={"degrees": degrees, "hflip": hflip})
    expected = np.rot90(scene(), degrees // 90)[:, :: -1 if hflip else 1]
    assert np.abs(read_image(tmp_path / "a.mp4") - expected).mean() < 3


def test_real_files_open(outside_data):
    if not (cameras := outside_data / "cameras").exists():
        pytest.skip("the outside data holds no cameras/")
    expected = {  # frames, rows, columns, and the first interval
        "Cam1_0001A.b16": (1, 1040, 1392, None),
        "ball_12bit.cihx": (15, 384, 384, 1 / 30000),
        "beam.mraw": (4, 80, 1024, 2500 / 50000),
        "chart1.cine": (1, 1080, 2048, None),
        "cine_781.cine": (15, 256, 256, 10 / 90000),
        "test_IMX.IM7": (1, 1024, 1376, None),
    }
    for name, (count, *size, period) in expected.items():
        with FrameReader() as reader:
            frames = reader.pages(cameras / name)
            image = reader.read(frames[-1])
        assert (len(frames), *image.shape) == (count, *size)
        smooth = np.corrcoef(image[:, 1:].ravel(), image[:, :-1].ravel())[0, 1] > 0.8
        assert smooth or name.endswith("b16")  # which is a dark frame
        assert period is None or frames[1].time - frames[0].time == pytest.approx(period)
    with av.open(str(cameras / "cine_781.cine")) as container:
        shown = next(container.decode(video=0)).to_ndarray() >> 4
    np.testing.assert_array_equal(read_image(cameras / "cine_781.cine", 0), shown)
