"""What videos and TIFF stacks state of their frames and times."""

import re
import warnings
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile

from tests.recordings import film
from torchfbm.io import FileError, read_image
from torchfbm.io.decoders import video
from torchfbm.io.pairing import Selection, find_pairs
from torchfbm.io.spacing import steady


def greys(count):
    return [np.full((32, 32), 4 * number, np.uint8) for number in range(count)]


def timeline(path, **choices):
    return find_pairs([path], Selection(pairing="consecutive", **choices))


def spans(found):
    return [pair.span for pair in found.pairs]


@pytest.mark.parametrize("seed", range(40))
def test_rounded_stamps_give_back_the_clock_and_its_lost_frames(seed):
    rng = np.random.default_rng(seed)
    rate = [24, 30000 / 1001, 240, 480, 700, 960, 1000, 500][seed % 8]
    kept = np.delete(np.arange(200), rng.choice(np.arange(50, 190), seed % 3, replace=False))
    stamps = np.rint(kept / rate * 1000 + rng.uniform(0, 1)) / 1000
    times = np.array(steady(stamps.tolist(), rate, 1e-3))
    np.testing.assert_allclose((times - times[0]) * rate, kept, atol=1e-6)


def test_uneven_stamps_are_kept():
    stamps = [0, 0.005, 0.1, 0.105, 0.2, 0.205]
    np.testing.assert_allclose(steady(stamps, 10, 1e-6), stamps, atol=2e-6)


@pytest.mark.parametrize(
    ("name", "codec", "rate"),
    [
        *(("a.mkv", "ffv1", rate) for rate in (480, 960, 999, 1000, 2000)),
        ("a.flv", "flv", 960),
        ("a.wmv", "wmv2", 700),
        ("a.wmv", "wmv2", 120),
        ("a.ts", "libx264", 1000),
        ("a.mp4", "libx264", 960),
        ("a.mp4", "libx264", 1000),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot tell a lost frame")
def test_a_fast_film_is_evenly_spaced(tmp_path, name, codec, rate):
    film(tmp_path / name, greys(60), rate=rate, codec=codec)
    found = timeline(tmp_path / name)
    assert (spans(found), found.period) == ([1] * 59, pytest.approx(1 / rate, rel=2e-3))


@pytest.mark.parametrize(("name", "rate"), [("a.mkv", 960), ("a.mp4", 1000), ("a.avi", 30)])
@pytest.mark.filterwarnings("ignore:.*cannot tell a lost frame")
def test_a_lost_frame_shows_on_a_coarse_clock(tmp_path, name, rate):
    stamps = [*range(40), *range(41, 60)]
    film(tmp_path / name, greys(59), stamps, rate, "mpeg4")
    assert spans(timeline(tmp_path / name)) == np.diff(stamps).tolist()


@pytest.mark.parametrize("name", ["a.avi", "a.mkv"])
def test_evenly_spread_losses_show_if_the_rate_is_stated(tmp_path, name):
    stamps = np.delete(np.arange(60), [10, 30, 50])
    film(tmp_path / name, greys(57), stamps.tolist(), 1000, "mpeg4")
    assert spans(timeline(tmp_path / name)) == np.diff(stamps).tolist()


def test_milliseconds_without_a_rate_are_said_to_be_coarse(tmp_path):
    film(tmp_path / "a.mp4", greys(60), [round(n / 0.7) for n in range(60)], 1000)
    with pytest.warns(UserWarning, match="cannot tell a lost frame from rounding"):
        found = timeline(tmp_path / "a.mp4")
    assert (spans(found), found.period) == ([1] * 59, pytest.approx(1 / 700, rel=2e-3))


@pytest.mark.parametrize(("rate", "clock"), [(240, 600), (58.9, 600), (232, 2400), (120, 1000)])
def test_a_film_that_has_been_on_a_coarse_clock(tmp_path, rate, clock):
    film(tmp_path / "a.mov", greys(60), [round(n * clock / rate) for n in range(60)], clock)
    found = timeline(tmp_path / "a.mov")
    assert (spans(found), found.period) == ([1] * 59, pytest.approx(1 / rate, rel=2e-3))


@pytest.mark.parametrize("name", ["a.avi", "a.mkv"])
@pytest.mark.parametrize("lost", [0, 3, 15])
def test_a_damaged_frame_keeps_its_place(tmp_path, name, lost):
    with av.open(str(path := tmp_path / name), "w") as out:
        stream = out.add_stream("mjpeg", 25, width=32, height=32, pix_fmt="yuvj420p")
        for number, pixels in enumerate(greys(20)):
            (packet,) = stream.encode(av.VideoFrame.from_ndarray(pixels, "gray"))
            packet.update(bytes(packet.size) if number == lost else bytes(packet))
            out.mux(packet)
    assert read_image(path, 19).mean() == pytest.approx(76, abs=1)
    with pytest.raises(FileError, match="damaged"):
        read_image(path, lost)


def write(path, codec, aspect=None, **options):
    with av.open(str(path), "w") as out:
        stream = out.add_stream(codec, 25, options=options)
        stream.width = stream.height = 32
        if aspect:
            stream.codec_context.sample_aspect_ratio = aspect
        for pixels in greys(24):
            out.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "gray")))
        out.mux(stream.encode())


@pytest.mark.parametrize("name", ["a.ts", "a.h264"])
def test_a_stream_that_starts_between_key_frames(tmp_path, name):
    write(path := tmp_path / name, "libx264", g="8", bf="0", sc_threshold="0")
    with av.open(str(path)) as source:
        starts = [packet.pos for packet in source.demux(video=0) if packet.size]
    path.write_bytes(path.read_bytes()[: starts[0]] + path.read_bytes()[starts[3] :])
    assert len(timeline(path).frames) == 16
    levels = [read_image(path, page).mean() for page in range(16)]
    assert levels == pytest.approx(4 * np.arange(8, 24), abs=1.5)


def test_a_frame_that_the_decoder_drops_shifts_no_other(tmp_path, monkeypatch):
    film(path := tmp_path / "a.mkv", greys(20), codec="ffv1")
    whole = video._decoded
    monkeypatch.setattr(video, "_decoded", lambda c: (f for n, f in enumerate(whole(c)) if n != 12))
    assert read_image(path, 13).mean() == pytest.approx(52, abs=1)
    with pytest.raises(FileError, match="damaged or missing"):
        read_image(path, 12)


def field_coded(path, count):
    """H.264 of one macroblock a field, each field a picture of its own, stored as it is."""

    def golomb(*numbers):
        return "".join(f"{n + 1:b}".zfill(2 * (n + 1).bit_length() - 1) for n in numbers)

    def unit(kind, bits):
        body = int(bits := (bits + "1").ljust(len(bits) // 8 * 8 + 8, "0"), 2).to_bytes(
            len(bits) // 8
        )
        return b"\0\0\0\1" + bytes([kind]) + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", body)

    sequence = unit(0x67, f"{0x4D001E:024b}" + golomb(0, 0, 0, 4, 2) + "0" + golomb(0, 0) + "00100")
    picture = unit(0x68, "1100111000111100")
    with av.open(str(path), "w", "mpegts") as out:
        stream = out.add_stream("h264", rate=25, width=16, height=32)
        for k in range(2 * count):
            head = golomb(0, 7, 0) + f"{k // 2:04b}1{k % 2}" + "1" * (k == 0) + f"{k:08b}"
            head += "0" * (1 + (k == 0)) + golomb(0, 1, 25)
            bits = head + "0" * (-len(head) % 8) + f"{16 + 20 * (k // 2):08b}" * 384
            start = unit(0x09, "000") + (sequence + picture) * (k == 0)
            packet = av.Packet(start + unit(0x61 if k else 0x65, bits))
            packet.stream, packet.time_base, packet.pts, packet.dts = stream, Fraction(1, 50), k, k
            out.mux(packet)


@pytest.mark.parametrize("count", [3, 11])
def test_two_coded_fields_are_one_frame(tmp_path, count):
    field_coded(tmp_path / "a.mts", count)
    with pytest.warns(UserWarning, match="interlaced.* yadif"):
        found = timeline(tmp_path / "a.mts")
    assert (spans(found), found.period) == ([1] * (count - 1), pytest.approx(0.04))


def test_full_range_video_keeps_all_its_levels(tmp_path):
    ramp = np.tile(np.arange(256, dtype=np.uint8), (16, 1))
    frame = av.VideoFrame.from_ndarray(np.vstack([ramp, np.full((8, 256), 128, "u1")]), "yuv420p")
    with av.open(str(tmp_path / "a.mkv"), "w") as out:
        stream = out.add_stream("ffv1", 25, width=256, height=16)
        frame.color_range = stream.codec_context.color_range = 2
        out.mux(stream.encode(frame) + stream.encode())
    np.testing.assert_array_equal(read_image(tmp_path / "a.mkv"), ramp)


def test_wide_pixels_are_named_once_for_all_files(tmp_path):
    for number in range(3):
        write(tmp_path / f"{number}.mp4", "libx264", Fraction(4, 3))
    with warnings.catch_warnings(record=True, action="always") as caught:
        find_pairs(sorted(tmp_path.iterdir()), Selection(pairing="consecutive"))
    assert sum("1.333 times as wide" in str(each.message) for each in caught) == 1


STACK = np.full((6, 8, 8), 200, np.uint8)


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        (r"\u00B5s", 1e-6),
        (r"\u03BCsec", 1e-6),
        ("ms", 1e-3),
        ("seconds", 1),
        ("hr", 3600),
        ("a", 0),
    ],
)
def test_imagejs_units_of_time(tmp_path, unit, seconds):
    stated = {"axes": "TYX", "finterval": 2, "tunit": unit}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata=stated)
    assert (timeline(tmp_path / "a.tif").period or 0) == pytest.approx(2 * seconds)


@pytest.mark.parametrize(("unit", "seconds"), [("h", 3600), ("ns", 1e-9), ("&#181;s", 1e-6)])
def test_omes_units_of_time(tmp_path, unit, seconds):
    stated = {"axes": "TYX", "TimeIncrement": 2, "TimeIncrementUnit": "ms"}
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, ome=True, metadata=stated)
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('"ms"', f'"{unit}"'))
    assert timeline(path).period == pytest.approx(2 * seconds)


def test_a_stack_that_was_stopped_early_keeps_its_channels(tmp_path):
    stated = {"axes": "TCYX", "TimeIncrement": 0.5}
    tifffile.imwrite(
        path := tmp_path / "a.tif", STACK.reshape(3, 2, 8, 8), ome=True, metadata=stated
    )
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="3"', 'SizeT="9"'))
    with pytest.raises(FileError, match="--channel"):
        timeline(path)
    found = timeline(path, channel=2)
    assert ([frame.page for frame in found.frames], found.period) == ([1, 3, 5], 0.5)


def test_a_renamed_stack_keeps_its_channels_and_a_longer_one_is_named(tmp_path):
    block = '<TiffData><UUID FileName="old.ome.tif">urn:uuid:1</UUID></TiffData>'
    pixels = 'DimensionOrder="XYCZT" SizeC="2" SizeZ="1" SizeT="3"'
    text = f"<OME><Image><Pixels {pixels}>{block}</Pixels></Image></OME>"
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, description=text, metadata=None)
    assert [frame.page for frame in timeline(path, channel=1).frames] == [0, 2, 4]
    tifffile.tiffcomment(path, text.replace('SizeT="3"', 'SizeT="2"'))
    with pytest.warns(UserWarning, match="channels do not fit its pages"):
        timeline(path)


def test_older_tifffiles_name_the_axes_first(tmp_path):
    text = '{"axes": "TCYX", "shape": [3, 2, 8, 8]}'
    tifffile.imwrite(tmp_path / "a.tif", STACK, description=text, metadata=None)
    assert [frame.page for frame in timeline(tmp_path / "a.tif", channel=2).frames] == [1, 3, 5]


def test_omes_stamps_of_double_pulses_are_kept(tmp_path):
    stated = {"axes": "TYX", "Plane": {"DeltaT": [0, 0.04, 0.1, 0.14, 0.2, 0.24]}}
    tifffile.imwrite(tmp_path / "a.tif", STACK, ome=True, metadata=stated)
    found = find_pairs([tmp_path / "a.tif"], Selection(pairing="pairs"))
    assert found.period == pytest.approx(0.04)


def test_a_stack_whose_other_channel_is_in_another_file(tmp_path):
    planes = "".join(
        f'<TiffData FirstC="{c}" FirstT="{t}" IFD="{t}"><UUID>urn:uuid:{c}</UUID></TiffData>'
        for t in range(6)
        for c in range(2)
    )
    pixels = 'DimensionOrder="XYCZT" SizeC="2" SizeZ="1" SizeT="6" TimeIncrement="0.5"'
    text = f'<OME UUID="urn:uuid:1"><Image><Pixels {pixels}>{planes}</Pixels></Image></OME>'
    tifffile.imwrite(tmp_path / "a.tif", STACK, description=text, metadata=None)
    found = timeline(tmp_path / "a.tif")
    assert (spans(found), found.period) == ([1] * 5, 0.5)


@pytest.mark.parametrize(("description", "level"), [("ImageJ=1.54f\n", 200), ("", 55)])
def test_imagejs_inverting_table_is_for_display_alone(tmp_path, description, level):
    options = {"photometric": "miniswhite", "description": description, "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], **options)
    assert read_image(tmp_path / "a.tif")[0, 0] == level
