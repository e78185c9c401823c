"""Ordinary recordings that could give a wrong number without a word."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import shift as moved

from tests.helpers import seeded
from tests.recordings import SIZE, film, frames, mean_u, pairs, save, scene, sequence, statistics
from torchfbm import open_run
from torchfbm.cli.main import main
from torchfbm.data import texture
from torchfbm.io import read_field, read_flo

pytestmark = pytest.mark.slow

CHAIN = "--pairing consecutive"


def close(expected, tolerance=0.01):
    return pytest.approx(expected, rel=tolerance, nan_ok=True)


@pytest.mark.parametrize("kind", ["nc", "mat", "txt", "flo"])
def test_repeats_are_named_marked_and_left_out(capsys, kind):
    film("in.mp4", [scene(shift) for shift in (0, 0, 2, 4, 4, 4, 6)])
    assert sequence(f"--format {kind}", "in.mp4") == 0
    assert "in_000001, in_000004, in_000005: left out" in capsys.readouterr().err
    run, speed = open_run("out"), 2 if kind == "flo" else 60
    assert run.flag.values.tolist() == ["repeat", "", "", "repeat", "repeat", ""]
    assert mean_u(run) == close([np.nan, speed, speed, np.nan, np.nan, speed])
    assert (statistics().u.mean(), statistics()["count"].max()) == (close(speed), 3)
    if kind == "txt":
        assert '"flag": "repeat"' in Path("out/in_000001.txt").read_text()
    elif kind != "flo":
        assert read_field(f"out/in_000001.{kind}").flag == "repeat"


def test_a_noisy_fluid_at_rest_is_no_repeat():
    rng = np.random.default_rng(0)
    for index, shift in enumerate((0, 0, 0, 0, 2, 4)):
        save(f"in/f{index}.png", scene(shift) + rng.integers(0, 3, SIZE))
    assert sequence(CHAIN) == 0
    assert open_run("out").counted.all()


@pytest.mark.parametrize(
    ("shifts", "flags"),
    [((0, 0, 2, 4, 6, 8), ["repeat", "repeat", "", ""]), ((0, 0, 4, 4, 8, 8), ["", "", "", ""])],
)
def test_a_repeat_between_the_frames_of_a_pair_counts_unless_all_have_one(shifts, flags):
    np.save("in.npy", np.stack([scene(shift) for shift in shifts]))
    assert sequence("--gap 2", "in.npy") == 0
    assert open_run("out").flag.values.tolist() == flags
    assert statistics().u.mean() == close(2)


@pytest.mark.parametrize(
    ("name", "codec"), [("in.mp4", "libx264"), ("in.mkv", "libx264"), ("in.avi", "mpeg4")]
)
@pytest.mark.parametrize(("words", "period"), [("", 1 / 30), ("--dt 0.5", 0.5)])
def test_each_pair_of_a_video_has_its_own_interval(name, codec, words, period):
    stamps = (0, 1, 2, 4, 5, 6, 9)
    film(name, [scene(2 * stamp) for stamp in stamps], stamps, codec=codec)
    assert sequence(words, name) == 0
    run = open_run("out")
    assert run.time.values == close(period * np.array(stamps[:-1]), 1e-9)
    assert run.interval.values == close(period * np.diff(stamps), 1e-9)
    assert mean_u(run) == close([2 / period] * 6)
    assert (run.u.units, statistics().u.mean()) == ("px/s", close(2 / period))
    gap = read_field("out/in_000003.nc")
    assert (gap.flag, gap.flow[0].mean(), gap.time) == ("gap", close(4), close(2 * period))


def test_a_rotated_video_is_read_as_a_player_shows_it():
    film("in.mp4", [scene(0), scene(2)], turn={"degrees": -90})
    assert main(["estimate", "in.mp4", "-o", "o.nc"]) == 0
    field = read_field("o.nc")
    assert field.flow.shape[1:] == SIZE[::-1]
    assert field.flow.mean((1, 2)) == pytest.approx([0, 2], abs=0.02)
    assert field.calibration.time_step == close(1 / 30, 1e-6)


@pytest.mark.parametrize(
    ("name", "options", "kept", "status"),
    [
        ("in.mkv", {}, 0.8, 1),
        ("in.avi", {"codec": "mpeg4"}, 0.8, 1),
        ("in.mp4", {"movflags": "faststart"}, 0.8, 1),
        ("in.mp4", {}, 0.8, 2),
        ("in.mkv", {}, 0.2, 2),
    ],
)
def test_a_cut_video_is_said_to_be_cut(capsys, name, options, kept, status):
    noise = np.random.default_rng(0).integers(0, 20, (8, *SIZE), np.uint8)
    film(name, [scene(2 * index) + noise[index] for index in range(8)], **options)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(kept * len(whole))])
    assert sequence(source=name) == status
    assert "cut short" in capsys.readouterr().err
    if status == 1:
        assert statistics().u.mean() == close(60, 0.02)


@pytest.mark.parametrize("writer", ["imagej", "ome", "shaped"])
def test_channels_are_not_times(capsys, writer):
    stack = np.stack([[scene(2 * t), scene(-t, seed=1)] for t in range(3)])
    tifffile.imwrite("in.tif", stack, metadata={"axes": "TCYX"}, **{writer: True})
    assert sequence(CHAIN, "in.tif") == 2
    assert "holds channels 1, 2; choose one with --channel" in capsys.readouterr().err
    for channel, speed in ((1, 2), (2, -1)):
        assert sequence(f"{CHAIN} --channel {channel}", "in.tif", f"out{channel}") == 0
        assert mean_u(open_run(f"out{channel}")) == close([speed] * 2)
    assert sequence(f"{CHAIN} --channel 3", "in.tif") == 2


def test_files_of_two_channels_are_not_pairs(capsys):
    Path("in").mkdir()
    for t in range(3):
        both = np.stack([scene(2 * t), scene(2 * t) // 2])
        tifffile.imwrite(f"in/t{t}.tif", both, imagej=True, metadata={"axes": "CYX"})
    assert sequence() == 2
    assert "--channel" in capsys.readouterr().err
    assert sequence(f"{CHAIN} --channel 1") == 0
    assert mean_u(open_run("out")) == close([2, 2])


def test_planes_are_series_and_a_stack_gives_its_interval(capsys):
    stack = np.stack([[scene(2 * t), scene(-t, seed=1)] for t in range(3)])
    metadata = {"axes": "TZYX", "finterval": 4, "tunit": "ms"}
    tifffile.imwrite("in.tif", stack, imagej=True, metadata=metadata)
    assert sequence(CHAIN, "in.tif") == 2
    assert "several series (in z1, in z2)" in capsys.readouterr().err
    assert sequence(f"{CHAIN} --series z2", "in.tif") == 0
    assert mean_u(open_run("out")) == close([-250] * 2)


def test_a_colour_can_be_chosen():
    for t in range(2):
        save(f"in/f{t}.png", np.dstack([scene(2 * t), scene(-t, seed=1), scene(seed=2)]))
    assert sequence("--channel green") == 0
    assert mean_u(open_run("out")) == close([-1])


def test_a_missing_frame_is_named_and_biases_nothing(capsys):
    frames((1, 2, 3, 5, 6), "in/f{:03d}_cam1.png")
    assert sequence(CHAIN) == 0
    assert "f003_cam1: left out of the statistics, as frames are missing" in capsys.readouterr().err
    run = open_run("out")
    assert (mean_u(run), run.u.units) == (close([2] * 4), "px/frame")
    assert run.time.values.tolist() == [0, 1, 2, 4]
    assert statistics().uu.max() < 1e-3


def test_a_lone_frame_stops_nothing(capsys):
    pairs([2, 2, 2])
    Path("in/r1_b.png").unlink()
    assert sequence() == 1
    assert "r1_a.png: its partner, the second frame, is missing" in capsys.readouterr().err
    assert open_run("out").time.values.tolist() == [0, 2]


@pytest.mark.parametrize("stranger", ["particles", "black", "smooth"])
def test_frames_that_do_not_match_are_left_out(capsys, stranger):
    pairs([2, 2, 2])
    save("in/r1_b.png", scene(seed=9) * (stranger == "particles"))
    if stranger == "smooth":  # a flow can be bent until such frames match
        for seed, side in enumerate("ab"):
            save(f"in/r1_{side}.png", 255 * texture(SIZE, 1, 2, seeded(seed))[0, 0].numpy())
    assert sequence() == 0
    assert "r1: left out of the statistics, as the frames do not match" in capsys.readouterr().err
    assert read_field("out/r1.nc").flag == "mismatch"
    assert mean_u(open_run("out")) == close([2, np.nan, 2])
    assert statistics()["count"].max() == 2


@pytest.mark.parametrize("words", ["", "--background min"])
def test_nans_are_masked_frame_by_frame(words):
    Path("in").mkdir()
    for t in range(6):
        frame = scene(2 * t).astype(np.float32)
        frame[: 4 + 2 * t] = np.nan
        np.save(f"in/f{t}.npy", frame)
    assert sequence(f"{CHAIN} {words}") == 0
    run = open_run("out")
    assert run.masked.sum("y").max("x").values.tolist()[1:] == [8, 10, 12, 14]
    assert mean_u(run) == close([2] * 5, 0.02)
    assert main(["estimate", "in/f0.npy", "in/f1.npy", "-o", "o.flo"]) == 0
    assert np.isnan(read_flo("o.flo")[:, :6]).all()


def test_a_background_from_fewer_pairs_is_named_until_it_is_refreshed(capsys):
    pairs([2] * 3)
    assert sequence("--background mean") == sequence("--background mean") == 0
    assert "background" not in capsys.readouterr().err
    pairs([2] * 6)
    for _ in range(2):
        assert sequence("--background mean") == 0
        assert "made from 3 pairs, not from these 6" in capsys.readouterr().err
    assert (
        sequence("--background mean --overwrite") == sequence("--background mean", out="new") == 0
    )
    assert "background" not in capsys.readouterr().err
    np.testing.assert_array_equal(open_run("out").u, open_run("new").u)


def test_the_mean_has_no_false_vorticity_where_the_count_changes():
    for index in range(4):
        for side, shift in zip("ab", (0, 1 + index), strict=True):
            frame = scene(shift, index, (128, 128))
            frame[36:92, 36:92] *= index < 3
            save(f"in/r{index}_{side}.png", frame)
    assert sequence() == 0
    mean = statistics()
    assert np.unique(mean["count"]).tolist() == [3, 4]
    assert abs(mean.vorticity).max() < 0.03 < 0.2 < abs(mean.u.differentiate("y")).max()


@pytest.mark.parametrize("words", ["estimate in/r0_a.png in/r0_b.png -o o.nc", "sequence in -o o"])
def test_an_inverted_mask_is_suspected(capsys, words):
    left = np.indices(SIZE)[1] < 40
    for side, shift in zip("ab", (0, 2), strict=True):
        save(f"in/r0_{side}.png", scene(shift) * left)
    save("mask.png", 255 * ~left)
    main([*words.split(), "--mask", "mask.png"])
    assert "pass --invert-mask" in capsys.readouterr().err
    assert main([*words.split(), "--mask", "mask.png", "--invert-mask", "--overwrite"]) == 0
    assert "invert" not in capsys.readouterr().err


def test_a_name_that_the_console_cannot_show(monkeypatch):
    pairs([2], "实验/r{}_{}.png")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert sequence("--format txt", "实验", "结果") == 0
    assert mean_u(open_run("结果")) == close([2])


@pytest.mark.parametrize("times", [(0, 1, 2, 2, 4, 5), (0, 1, 1, 1, 4, 5)])
def test_a_copy_that_stands_for_a_lost_frame_makes_a_gap(times):
    film("in.mp4", [scene(2 * time) for time in times])
    for _ in range(2):
        assert sequence(source="in.mp4") == 0
        run = open_run("out")
        assert (run.flag[3], mean_u(run)[3]) == ("gap", close(60))
        assert statistics().u.mean() == close(60)


@pytest.mark.parametrize("words", ["--gap 3", "--reference-frame 1"])
def test_repeats_are_named_under_any_pairing(capsys, words):
    film("in.mp4", [scene(4 * (index // 2)) for index in range(7)])
    sequence(words, "in.mp4")
    assert "3 of 7 frames repeat" in capsys.readouterr().err


def test_a_flow_that_turns_round_is_no_repeat():
    shifts = 3 * np.cos(2 * np.pi * (np.arange(-5, 6) - 0.45) / 24)
    film(
        "in.mp4",
        [moved(scene().astype(float), (0, s)).clip(0, 255).astype(np.uint8) for s in shifts],
    )
    assert sequence("--preset fast", "in.mp4") == 0
    assert open_run("out").counted.all()


def test_a_flagged_pair_can_be_kept():
    np.save("in.npy", np.stack([scene(0), scene(0), scene(2)]))
    assert sequence(CHAIN, "in.npy") == sequence(f"{CHAIN} --keep in_000001", "in.npy") == 0
    assert statistics().u.mean() == close(1)
    assert sequence(CHAIN, "in.npy") == 0
    assert statistics().u.mean() == close(2)


def test_ome_stamps_show_a_lost_frame():
    times = [0, 0.021, 0.04, 0.079, 0.1]
    metadata = {"axes": "TYX", "TimeIncrement": 0.02, "Plane": {"DeltaT": times}}
    stack = np.stack([scene(2 * round(time / 0.02)) for time in times])
    tifffile.imwrite("in.ome.tif", stack, metadata=metadata, photometric="minisblack")
    assert sequence(CHAIN, "in.ome.tif") == 0
    assert mean_u(open_run("out")) == close([100] * 4)


def test_uneven_delays_and_several_films_are_pointed_out(capsys):
    first, *rest = (Image.fromarray(scene(2 * n)) for n in range(4))
    first.save("in.gif", save_all=True, append_images=rest, duration=[50, 100, 50, 50])
    assert sequence(source="in.gif") == 0
    assert "in.gif: its delays differ" in capsys.readouterr().err
    Path("in").mkdir()
    for part in (0, 1):
        film(f"in/part{part}.mp4", [scene(6 * part + 2 * n) for n in range(3)])
    assert sequence(CHAIN, out="joined") == 0
    assert "taken for parts of one recording" in capsys.readouterr().err
    assert mean_u(open_run("joined")) == close([60] * 5)


@pytest.mark.parametrize(("name", "speed"), [("in.mts", 60), ("in.flv", 60), ("in.h264", 2)])
def test_other_containers_and_a_bare_stream_which_has_no_stamps(name, speed):
    film(name, [scene(2 * n) for n in range(4)])
    assert sequence(source=name) == 0
    assert mean_u(open_run("out")) == close([speed] * 3)


@pytest.mark.parametrize(("factor", "status"), [(257, 2), (1 / 16, 0)])
def test_a_background_of_another_depth_is_named(capsys, factor, status):
    glare = scene(seed=7).astype(float)
    np.save("in.npy", np.stack([scene(0), scene(2)]) + glare)
    np.save("glare.npy", factor * glare)
    assert sequence("--background-image glare.npy", "in.npy") == status
    assert "the frames' own bit depth" in capsys.readouterr().err
