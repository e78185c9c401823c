"""Camera makers' formats and the others that carry more than pixels."""

import gzip
import struct
import sys
import zlib

import av
import numpy as np
import pytest
import readim7
import tifffile
from imagecodecs import lz4_encode
from matplotlib import colormaps
from PIL import Image

from tests.recordings import film, mean_u, scene
from torchfbm import process
from torchfbm.cli.main import main
from torchfbm.io import FileError, read_field, read_image
from torchfbm.io.images import FrameReader
from torchfbm.io.pairing import Selection, find_pairs

TWELVE = np.random.default_rng(0).integers(0, 4096, (3, 18, 20), np.uint16)
BYTES = (TWELVE >> 4).astype(np.uint8)


def pgm(path, stack):
    header = b"P5\n# 1 2 a comment\n%d %d\n4095\n" % stack.shape[:0:-1]
    pack = gzip.compress if path.suffix == ".gz" else bytes
    path.write_bytes(pack(header + stack[0].astype(">u2").tobytes()))


def b16(path, stack, stamp="", colour=0):
    pixels = stack[0].astype("<u2")
    pixels.flat[: len(stamp) // 2] = np.frombuffer(bytes.fromhex(stamp), np.uint8).astype(int) << 2
    header = struct.pack(
        "<4s6i", b"PCO-", 128 + pixels.nbytes, 128, *pixels.shape[::-1], -1, colour
    )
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


def old_im7(path, stack):
    """Packed as DaVis 7 did."""
    count, height, width = stack.shape
    buffer = readim7.newBuffer([(0, height), (width, 0)], width, height, 1, -4, count)._mappable
    readim7.WriteIM7(str(path), buffer | {"is_float": False, "array": stack}, {"Note": "x"})


def new_im7(path, stack, layout=-4, packing=20, records=(), mask=None):
    """`records` are attributes: a kind and its bytes."""
    data, (count, height, width) = stack.tobytes(), stack.shape
    if packing:
        data = lz4_encode(data, header=False) if packing == 20 else zlib.compress(data)
        data = struct.pack("<q" if packing == 20 else "<i", len(data)) + data
    fields = 0, packing, layout, 0, width, height, 1, count, 0, 1, mask is not None
    raw, table = struct.pack("<4h4i3h226x", *fields) + data, [0] * 32
    table[0] = len(raw)
    raw += b"".join(struct.pack("<2i", kind, len(b)) + b for kind, b in (*records, (0, b"")))
    table[2] = len(raw)
    path.write_bytes(raw if mask is None else raw + mask.tobytes() + struct.pack("<32Q", *table))


def cine(path, stack, period=1 / 96e3, outer_clock=False, ten_bits=False):
    """Grey frames whose stamps round to 1 µs. The camera is set to 96,000 frames a second."""
    (count, height, width), setup = stack.shape, bytearray(10428)
    setup[17] = outer_clock
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    struct.pack_into("<I", setup, 768, 96000)
    struct.pack_into("<I", setup, 800, 744)
    stamps = [(1 << 62) + round(round(n * period * 1e6) * 2**32 / 1e6) for n in range(count)]
    tags = struct.pack(f"<IHH{count}Q", 8 + 8 * count, 1002, 1, *stamps)
    tags += struct.pack(f"<IHH{count}I", 8 + 4 * count, 1003, 0, *[9] * count)
    frames = [frame[::-1].astype("<u2").tobytes() for frame in stack]
    if ten_bits:
        bits = ("".join(f"{value:010b}" for value in frame.flat) for frame in stack)
        frames = [int(text, 2).to_bytes(len(text) // 8) for text in bits]
    table, size = 84 + len(setup) + len(tags), len(frames[0])
    starts = [table + 8 * count + n * (8 + size) for n in range(count)]
    head = struct.pack("<2s3HiIiI3IQ", b"CI", 44, 0, 1, 0, count, 0, count, 44, 84, table, 1 << 62)
    head += struct.pack(
        "<IiiHHIIiiII", 40, width, height, 1, 16, 256 * ten_bits, size, 0, 0, 0, 4096
    )
    images = (struct.pack("<II", 8, size) + frame for frame in frames)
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
    "old.im7": (old_im7, TWELVE[:2]),
    "lz4.im7": (new_im7, TWELVE[:2]),
    "bytes.im7": (lambda path, stack: new_im7(path, stack, -2, 2), BYTES[:2]),
    "doubles.im7": (lambda path, stack: new_im7(path, stack, -5, 0), TWELVE[:2] / 7),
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
        kind = type(reader.decoder(tmp_path / name))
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
    for length in (3, 30, len(whole) // 2, max(len(whole) - 400, 0)):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match=name):
            read_image(path, len(stack) - 1)


@pytest.mark.parametrize(("name", "module"), [("a.im7", "readim7"), ("a.cine", "pims")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys, name, module):
    (old_im7 if name == "a.im7" else cine)(tmp_path / name, TWELVE[:2])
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


@pytest.mark.parametrize(
    ("count", "period", "outer_clock"), [(3, 1e-5, True), (200, 10.3e-6, True), (50, 1e-4, False)]
)
def test_a_cines_stamps_overrule_its_setting(tmp_path, count, period, outer_clock):
    cine(tmp_path / "a.cine", np.zeros((count, 4, 4), int), period, outer_clock)
    found = find_pairs([tmp_path / "a.cine"], Selection())
    assert found.period == pytest.approx(period, rel=1e-3)
    assert {pair.span for pair in found.pairs} == {1}


def test_ten_bit_codes_become_linear(tmp_path):
    light = np.linspace(0, 1, 64).reshape(1, 8, 8)
    signal = np.where(light < 0.018, 4.5 * light, 1.099 * light**0.45 - 0.099)  # Rec. 709
    cine(tmp_path / "a.cine", np.rint(64 + 950 * signal).astype(int), ten_bits=True)
    np.testing.assert_allclose(read_image(tmp_path / "a.cine"), 64 + 4000 * light[0], atol=5)


def test_a_background_of_codes_is_made_again_for_linear_frames(tmp_path, monkeypatch):
    stack = np.stack([64 + 4 * scene(2 * n).astype(int) for n in range(5)])
    cine(tmp_path / "a.cine", stack, ten_bits=True)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("torchfbm.io.decoders.cameras._linearised", np.asarray)
        earlier_release.setattr("torchfbm.io.runs.READERS", None)
        process(tmp_path / "a.cine", tmp_path / "out", background="mean")
    with pytest.warns(UserWarning, match="made again"):
        process(tmp_path / "a.cine", tmp_path / "out", background="mean")
    frames = [read_image(tmp_path / "a.cine", page) for page in range(5)]
    np.testing.assert_allclose(
        np.load(tmp_path / "out/background.npy")[0], np.mean(frames, 0), 1e-5
    )


MOSAIC = np.tile(np.array([[200, 1000], [1000, 100]], np.uint16), (1, 8, 10))


@pytest.mark.parametrize("name", ["a.b16", "a.im7", "a.tif"])
def test_a_stated_bayer_pattern_is_averaged_away(tmp_path, name):
    path = tmp_path / name
    if name == "a.tif":
        tifffile.imwrite(path, MOSAIC[0], photometric="cfa")
    elif name == "a.b16":
        b16(path, MOSAIC, colour=1)
    else:
        new_im7(path, MOSAIC, records=[(6, b"RGBFrame0=1")])
    np.testing.assert_array_equal(read_image(path), (200 + 2 * 1000 + 100) / 4)


@pytest.mark.parametrize("gains", [[[0.4, 1], [1, 0.2]], [[1, 1], [1, 1]]])
def test_a_bayer_pattern_that_no_header_states_is_named(tmp_path, recwarn, gains):
    np.save(tmp_path / "a.npy", [scene(2 * n) * np.tile(gains, (32, 40)) for n in range(2)])
    process(tmp_path / "a.npy", tmp_path / "out", preset="fast")
    assert any("raw Bayer pattern" in str(each.message) for each in recwarn) == (gains[0][0] < 1)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.jpg", "a.bmp"])
def test_pixels_that_are_not_square_are_named(tmp_path, name):
    Image.fromarray(BYTES[0]).save(tmp_path / name, dpi=(100, 200))
    with pytest.warns(UserWarning, match="2 times as wide as high.* resample"):
        read_image(tmp_path / name)


@pytest.mark.parametrize("packing", [0, 2, 20])
@pytest.mark.parametrize("stamped", [True, False])
def test_a_current_davis_file_gives_its_pulse_interval_and_its_mask(tmp_path, packing, stamped):
    stack = np.stack([scene(0), scene(2)]).astype(np.uint16)
    records = [(13, b"Acq.Time%d\0\0\0" % n + struct.pack("<d", 500 + 200 * n)) for n in (0, 1)]
    records += [(6, b"AcqTimeSeries%d=2782542 \xb5s" % n) for n in (0, 1)] * stamped
    new_im7(tmp_path / "a.im7", stack, -4, packing, records, mask=np.indices(stack.shape)[1] >= 6)
    run = process(tmp_path / "a.im7", tmp_path / "out")
    np.testing.assert_allclose(mean_u(run), 2 / 200e-6, rtol=0.01)
    assert run.masked.sum("y").max() == 6


def test_an_im7_of_an_unknown_layout_is_refused(tmp_path):
    new_im7(tmp_path / "a.im7", TWELVE.astype("<f4"), layout=-6)
    with pytest.raises(FileError, match="no plain grey images"):
        read_image(tmp_path / "a.im7", 0)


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
