"""What users of PIVlab and OpenPIV expect, from the command line and from Python."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile

import torchfbm
from tests.recordings import SIZE, frames, mean_u, pairs, save, scene, sequence, statistics
from torchfbm import open_run, process
from torchfbm.cli.parser import parse
from torchfbm.core.devices import DEVICES
from torchfbm.flow.presets import PRESETS
from torchfbm.io import FileError, read_field
from torchfbm.io.config import parse_yaml
from torchfbm.io.files import MAX_MEGAPIXELS
from torchfbm.io.pairing import PAIRINGS
from torchfbm.io.results import FORMATS
from torchfbm.sequence.options import Options


def close(expected):
    return pytest.approx(expected, abs=0.02)


def test_process_takes_the_commands_flags_with_their_defaults(root):
    flags = vars(parse(["sequence", "in", "-o", "out"]))
    assert flags.keys() - {"command", "source", "output", "config"} == set(Options.options())
    assert Options.among(flags) == Options()
    manual = "".join(page.read_text("utf-8") for page in root.glob("docs/*.md"))
    named = {flag.replace("-", "_") for flag in re.findall(r"--([a-z-]+)", manual)}
    assert {field.name for field in dataclasses.fields(Options)} <= named


@pytest.mark.slow
def test_process_gives_what_the_command_gives(capsys):
    frames()
    mask = np.indices(SIZE)[0] > 9
    np.save("mask.npy", mask)
    run = process(
        Path("in"), "python", pairing="consecutive", mask=mask, dt=0.5, roi=(8, 0, 60, 50)
    )
    assert capsys.readouterr().out == ""
    assert sequence("--pairing consecutive --mask mask.npy --dt 0.5 --roi 8,0,60,50") == 0
    assert run.identical(open_run("out"))
    assert mean_u(run) == close([4] * 3)


def test_process_warns_and_raises():
    pairs([2, 2])
    Path("in/r1_b.png").unlink()
    with pytest.warns(UserWarning, match="r1_a.png: its partner"):
        assert process("in", "out").sizes["time"] == 1
    with pytest.raises(TypeError, match="did you mean 'pixel_size'"):
        process("in", "out", pixelsize=1)
    with pytest.raises(FileError, match="no such file"):
        process("nowhere", "out")


def test_a_list_keeps_its_order():
    frames()
    run = process([f"in/f{n}.png" for n in (3, 2, 1)], "out", pairing="consecutive")
    assert (run.name.values.tolist(), mean_u(run)) == (["f3", "f2"], close([-2, -2]))


def test_a_range_and_a_gap():
    frames(range(7), speed=1)
    run = process("in", "out", first=2, last=6, gap=3, dt=0.1)
    assert run.name.values.tolist() == ["f1", "f2"]
    assert (run.time.values, run.interval.values) == (close([0.1, 0.2]), close([0.3, 0.3]))
    assert mean_u(run) / 10 == close([1, 1])
    assert read_field("out/f1.nc").flow[0].mean() == close(3)
    assert statistics().u.mean() / 10 == close(1)


def test_one_reference_frame():
    frames()
    assert mean_u(process("in", "number", reference_frame=2)) == close([2, 2, 2])
    assert read_field("number/f3.nc").flow[0].mean() == close(4)
    assert mean_u(process("in", "file", reference_frame="in/f0.png")) == close([2, 4, 6])


def test_two_patterns_and_the_time_between_pairs():
    for index in range(3):
        save(f"in/A/P_{index:04d}.png", scene(0, index))
        save(f"in/B/P_{1000 + index}.png", scene(2, index))
    run = process("in", "out", pattern_a="A/*.png", pattern_b="B/*.png", dt=1e-3, pair_period=0.25)
    assert mean_u(run) / 1000 == close([2] * 3)
    assert (run.time.values.tolist(), run.time.units) == ([0, 0.25, 0.5], "s")


@pytest.mark.parametrize("kind", ["nc", "mat", "txt"])
def test_a_region_keeps_the_frames_coordinates(kind):
    pairs([2])
    options = {"pixel_size": 0.5, "y_axis": "up", "format": kind}
    whole = process("in", "whole", **options)
    part = process("in", "part", roi=(20, 10, 48, 32), step=4, **options)
    assert part.x.values.tolist() == whole.x.values[22:68:4].tolist()
    assert part.y.values.tolist() == whole.y.values[12:42:4].tolist()
    assert statistics("part").y.equals(part.y)
    assert mean_u(part) == close([1])


def test_the_region_is_where_it_is_said_to_be():
    right = np.indices(SIZE)[1] >= 40
    save("in/a.png", scene())
    save("in/b.png", np.where(right, scene(2), scene(-1)))
    assert mean_u(process("in", "right", roi="44,0,36,64")) == close([2])


@pytest.mark.parametrize("form", ["folder", "stack", "pairs"])
def test_a_mask_for_each_frame(form):
    frames(form="in/f{}.png")
    masks = np.stack([np.indices(SIZE)[0] >= 4 + 4 * n for n in range(4)]).astype(np.uint8)
    for number, mask in enumerate(masks[1:] if form == "pairs" else masks, 8):
        save(f"in/mask{number}.png" if form != "stack" else f"other/{number}.png", mask)
    tifffile.imwrite("masks.tif", masks, photometric="minisblack")
    run = process(
        "in", "out", pairing="consecutive", masks="masks.tif" if form == "stack" else "in/mask*"
    )
    assert run.masked.sum("y").max("x").values.tolist() == [8, 12, 16]
    assert statistics()["count"].max("x").values[[5, 10, 14, 20]].tolist() == [0, 1, 2, 3]


def test_a_background_of_ones_own():
    glare = 3 * scene(seed=7).astype(np.float32)
    Path("in").mkdir()
    for side, shift in zip("ab", (0, 2), strict=True):
        np.save(f"in/{side}.npy", scene(shift) + glare)
    np.save("in/glare.npy", glare)
    assert mean_u(process("in", "out", background_image="in/glare.npy")) == close([2])
    assert mean_u(process("in/[ab].npy", "array", background_image=glare)) == close([2])
    frames = [torchfbm.io.read_image(f"in/{side}.npy") for side in "ab"]
    assert torchfbm.estimate(*frames).flow[0].mean() < 1


def test_the_flags_choices_and_limits_are_the_librarys():
    options = Options.options()
    known = {"preset": PRESETS, "format": FORMATS, "pairing": PAIRINGS, "device": DEVICES}
    assert {name: set(options[name].reader) for name in known} == {
        name: set(choices) for name, choices in known.items()
    }
    assert Options().max_megapixels == MAX_MEGAPIXELS


@pytest.mark.parametrize(
    ("name", "written", "words", "value"),
    [
        ("last", "010", "010", 10),
        ("last", "08", "08", 8),
        ("last", "1_000", "1000", 1000),
        ("series", "010", "010", "010"),
        ("series", "1.10", "1.10", "1.10"),
        ("series", "no", "no", "no"),
        ("series", "2024-01-31", "2024-01-31", "2024-01-31"),
        ("drop", "[0010, 0011.nc]", "0010 0011", ["0010", "0011"]),
        ("keep", "0007", "0007", "0007"),
        ("roi", "[010, 020, 030, 040]", "10,20,30,40", np.array([10, 20, 30, 40])),
        ("reference_frame", "010", "010", np.int64(10)),
        ("channel", "green", "2", "green"),
        ("dt", "2e-5", "2e-5", 2e-5),
        ("dt", "010", "10", 10),
        ("max_megapixels", ".inf", "inf", np.inf),
        ("warm_start", "Yes", "", 1),
    ],
)
def test_a_flag_a_config_and_python_mean_the_same(name, written, words, value):
    Path("c.yaml").write_text(f"{name}: {written}\n")
    command = ["sequence", "in", "-o", "out"]
    by_flag = parse([*command, f"--{name.replace('_', '-')}", *words.split()])
    assert vars(parse([*command, "--config", "c.yaml"])) | {"config": None} == vars(by_flag)
    assert Options.among(vars(by_flag)) == Options.of({name: value}) != Options()


@pytest.mark.parametrize(
    "lines",
    [
        "dt: 1:30",
        "dt: 0,5",
        "last: 0x10",
        "last: true",
        "preset: quick",
        "warm_start: maybe",
        "overwrite: [no]",
        "pattern_a: [ab]",
        "pixel-size: 1\npixel_size: 2",
    ],
)
def test_a_setting_in_doubt_is_refused_with_its_file(capsys, lines):
    Path("c.yaml").write_text(lines)
    assert sequence("--config c.yaml") == 2
    assert "error: c.yaml: " in capsys.readouterr().err


def test_numbers_in_other_configs_are_decimal():
    found = parse_yaml("[010, -08, 1_000, 1e-3, 1:30, '010', 0.5, yes, 0x10]")
    assert found == [10, -8, 1000, 0.001, "1:30", "010", 0.5, True, 16]


def test_a_config_holds_the_new_options():
    frames(form="data/in/f{}.png")
    Path("data/c.yaml").write_text(
        "roi: [0, 0, 48, 32]\nreference-frame: in/f0.png\ndrop: [f1, f2]\n"
    )
    assert sequence("--config data/c.yaml", "data/in") == 0
    assert (statistics().u.shape, statistics().u.mean()) == ((32, 48), close(6))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--first 9", "--first is 9, but the recording has 4 frames"),
        ("--first 3 --last 2", "--last must not come before"),
        ("--gap 4", "the chosen frames make no pair"),
        ("--reference-frame 5", "there are 4 frames"),
        ("--roi 1,2,3", "LEFT,TOP,WIDTH,HEIGHT"),
        ("--roi 60,0,32,32", "reaches past the frames, which are 80 x 64"),
        ("--roi 0,0,8,8", "at least 16 pixels"),
        ("--channel 2", "has 1 channel(s)"),
        ("--series cam9", "must fit one of its series: f#"),
        ("--masks two.npy", "holds 2 masks, but there are 4 frames and 3 pairs"),
        ("--background-image small.png", "small.png: is 20 x 20 pixels"),
        ("--drop f9", "no pair has this name"),
        ("--pair-period 2", "is for separate pairs"),
        ("--pattern-a f*", "give both"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(capsys, words, message):
    frames()
    np.save("two.npy", np.ones((2, *SIZE)))
    save("small.png", np.ones((20, 20)))
    assert sequence(f"--pairing consecutive {words}") == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_masks_for_pairs_fit_a_range_but_no_gap(capsys):
    frames()
    for number in range(3):
        save(f"masks/{number}.png", np.indices(SIZE)[0] >= 4 + 4 * number)
    run = process("in", "out", pairing="consecutive", masks="masks", first=2)
    assert run.masked.sum("y").max("x").values.tolist() == [8, 12]
    Path("masks/2.png").rename("masks/3.png")
    assert sequence("--pairing consecutive --masks masks", out="other") == 2
    assert "holds 3 masks, but there are 4 frames" in capsys.readouterr().err
