"""Generated names are paired rightly, or refused with flags that then pair them rightly."""

import random
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from tests.recordings import mean_u, pairs, save
from torchfbm import process
from torchfbm.data import PairFolder
from torchfbm.experiments.dataset.cases import find_cases
from torchfbm.io import FileError
from torchfbm.io.listing import list_files
from torchfbm.io.pairing import Selection, find_pairs

pytestmark = pytest.mark.filterwarnings("ignore")

SERIES = [
    [""],
    ["lab"],
    ["A"],
    ["new\nline"],
    ["bébé (a)"],
    ["a", "b"],
    ["A", "B"],
    ["a", "b", "c"],
]
SERIES += [["cam1", "cam2"], ["camA", "camB"], ["runA", "runB"], ["left", "right"], ["jet", "wake"]]
SERIES += [["data", "datb"], ["Re100", "Re200"]]
FORMS = ["{s}_{n}_{m}", "{s}-{n}{m}", "{s}_{m}_{n}", "{n}_{m}_{s}", "{s} {n}.{m}", "{n}_{s}_{m}"]
MARKS = [("a", "b"), ("A", "B"), ("frameA", "frameB"), ("img1", "img2")]


def numbers(rng, count):
    start, step, digits = rng.choice([0, 1, 8, 98]), rng.choice([1, 1, 5]), rng.choice([1, 4])
    return [f"{start + step * k:0{digits}d}" for k in range(count)]


def double_pulsed(rng):
    """Each file's name, with its series, its number and its side."""
    series, marks = rng.choice(SERIES), rng.choice(MARKS)
    form = rng.choice([FORMS[0], FORMS[-1]] if "img1" in marks else FORMS)
    counted = numbers(rng, rng.choice([1, 3, 4, 7, 12]))
    files = {
        form.format(s=name, n=number, m=mark).strip("_- ") + ".npy": (name, number, side)
        for name in series
        for number in counted
        for side, mark in enumerate(marks)
    }
    lost = rng.sample(sorted(files), rng.choice([0, 0, 1, 2])) if len(counted) > 3 else []
    return {name: role for name, role in files.items() if name not in lost}


def write(folder, names):
    for name in names:
        np.save(folder / name, np.zeros((5, 5)))


def named(found):
    return [(pair.first.path.name, pair.second.path.name) for pair in found]


def following_the_advice(folder, files, **choices):
    """The timeline, once each flag that an error names is given."""
    for _ in range(3):
        try:
            return find_pairs(list_files([folder]), Selection(**choices)), choices
        except FileError as error:
            advice = str(error)
        if series := re.search(r'--series "(.*)"', advice, re.DOTALL):
            choices["series"] = series[1]
        elif "--pairing consecutive" in advice:
            choices["pairing"] = "consecutive"
        else:
            assert "--pattern-b" in advice
            choices["seconds"] = frozenset(folder / name for name in files if files[name][2])
    pytest.fail(f"no flag settles it: {advice}")


@pytest.mark.parametrize("seed", range(150))
def test_a_and_b_pair_alike_in_recordings_datasets_and_benchmarks(tmp_path, seed):
    write(tmp_path, files := double_pulsed(rng := random.Random(seed)))
    by_role = {role: name for name, role in files.items()}
    true = {(a, by_role.get((s, n, 1))) for a, (s, n, side) in files.items() if not side}
    true = {pair for pair in true if pair[1]}
    found, choices = following_the_advice(tmp_path, files, series=rng.choice([None, "all"]))
    taken = {files[first][0] for first, _ in named(found.pairs)}
    wanted = {p for p in true if choices["series"] in (None, "all") or files[p[0]][0] in taken}
    assert sorted(named(found.pairs)) == sorted(wanted)
    lone = [name for name in files if files[name][0] in taken and not any(name in p for p in true)]
    assert len(found.problems) == len(lone)
    if "seconds" in choices:
        with pytest.raises(FileError, match="several of its letters"):
            find_cases(tmp_path)
        return
    cases = find_cases(tmp_path)
    assert {(c.first.name, c.second.name) for c in cases if c.first and c.second} == true
    if len(files) == 2 * len(true):
        assert set(named(PairFolder(tmp_path).pairs)) == true


@pytest.mark.parametrize("seed", range(100))
def test_counted_frames_pair_with_their_neighbours(tmp_path, seed):
    rng = random.Random(seed)
    exposures = ("a", "A", "data", "runA")  # two series that differ in A and B alone are pairs
    series = rng.choice([s for s in SERIES if len(s) == 1 or s[0] not in exposures])
    forms = ["{s}_{n}", "{s}_img{n}", "{n}_{s}"]
    form, counted = rng.choice(forms), numbers(rng, rng.randint(3, 12))
    films = [[form.format(s=s, n=n).strip("_") + ".npy" for n in counted] for s in series]
    write(tmp_path, sum(films, []))
    found, _ = following_the_advice(tmp_path, {})
    assert named(found.pairs) in [list(pairwise(film)) for film in films]
    assert not any(pair.gap for pair in found.pairs)


def test_a_series_is_chosen_by_name_though_its_number_looks_like_the_counter(tmp_path):
    write(tmp_path, [f"run{run:03d}_{frame}.npy" for run in range(9) for frame in range(3)])
    found = find_pairs(list_files([tmp_path]), Selection(series="run004", pairing="consecutive"))
    assert named(found.pairs) == list(pairwise(f"run004_{frame}.npy" for frame in range(3)))


def test_patterns_do_not_join_a_series_that_lacks_its_b_to_another(tmp_path):
    write(tmp_path, [f"cam{name}.npy" for name in ("1_1_A", "1_2_A", "2_1_A", "2_1_B")])
    wanted = Selection(seconds=frozenset(tmp_path.glob("*_B.npy")), series="cam1")
    with pytest.raises(FileError, match="narrow --pattern-a"):
        find_pairs(list_files([tmp_path]), wanted)


def test_letters_that_may_be_wells_are_pointed_out(tmp_path):
    write(tmp_path, [f"plate_{well}1_t{time}.npy" for well in "AB" for time in range(3)])
    with pytest.warns(UserWarning, match="taken for exposures; if they are series"):
        find_pairs(list_files([tmp_path]), Selection())
    found = find_pairs(list_files([tmp_path]), Selection(series="B1", pairing="consecutive"))
    assert named(found.pairs)[0] == ("plate_B1_t0.npy", "plate_B1_t1.npy")


def test_a_third_image_hides_no_pair_from_a_benchmark(tmp_path):
    write(tmp_path, ["x_img1.npy", "x_img2.npy", "x_img3.npy"])
    assert [case.second.name for case in find_cases(tmp_path)] == ["x_img2.npy"]


def test_a_gap_does_not_join_different_pairs_unasked(tmp_path):
    write(tmp_path, [f"r{number}_{side}.npy" for number in range(3) for side in "ab"])
    with pytest.raises(FileError, match="--gap would pair .* --pairing consecutive"):
        find_pairs(list_files([tmp_path]), Selection(gap=2))
    found = find_pairs(list_files([tmp_path]), Selection(gap=2, pairing="consecutive"))
    assert named(found.pairs)[0] == ("r0_a.npy", "r1_a.npy")


def test_each_a_and_each_b_may_have_a_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pairs([1, 2])
    for number in range(4):
        save(f"masks/{number}.png", np.indices((64, 80))[0] >= 4 + 4 * number)
    run = process(Path("in"), "out", masks="masks", series="all")
    assert run.masked.sum("y").max("x").values.tolist() == [8, 16]
    assert mean_u(run) == pytest.approx([1, 2], abs=0.02)
