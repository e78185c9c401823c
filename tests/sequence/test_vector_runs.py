"""`torchfbm reconstruct` on many flows. A linear fit does the solving, so all values are exact."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest
from PIL import Image

from tests.meshes import (
    CURL,
    SHAPES,
    fit_linear_flows,
    linear,
    linear_field,
    nodes,
    reconstruct,
    tracks,
    write_table,
)
from tests.recordings import pairs, sequence, statistics
from torchfbm import open_run
from torchfbm.cli.main import main
from torchfbm.io import read_field, to_pivpy, write_field

GRID = nodes(2).reshape(-1, 2)


@pytest.fixture(autouse=True)
def calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return fit_linear_flows(monkeypatch)


def files(numbers=(1, 2, 3), form="in/B{}.csv", points=GRID, components=2, **options):
    """The flow of each file is its number times the linear one."""
    for number in numbers:
        write_table(form.format(number), points, number * linear(points, components), **options)


def strengths(folder="out"):
    return (open_run(folder).vorticity.mean(("y", "x")).values / (1000 * CURL[2])).round(3).tolist()


@pytest.mark.parametrize(
    ("shape", "kind"), [("plane", "nc"), ("plane", "txt"), ("stereo", "mat"), ("volume", "nc")]
)
def test_a_folder_is_one_dataset_with_its_statistics(shape, kind):
    axes, components = SHAPES[shape]
    numbers = np.array([8, 9, 10, 12])
    for number in numbers:
        files([number], points=tracks(40, axes, number), components=components)
    assert reconstruct(f"in -o out --format {kind} --period 0.5") == 0
    run, mean, names = open_run("out"), statistics(), "uvw"[:components]
    assert run.u.dims == ("time", *"zyx"[-axes:])
    assert (run.time.values.tolist(), run.time.units) == ([0, 0.5, 1, 2], "s")
    assert (run.x.units, run.u.units, mean.uv.units) == ("mm", "m/s", "(m/s)^2")
    assert run.name.values.tolist() == ["B8", "B9", "B10", "B12"]
    points = np.stack([mean[axis].broadcast_like(mean.u) for axis in "xyz"[:axes]], -1)
    flow = dict(zip(names, np.moveaxis(linear(points, components), -1, 0), strict=True))
    for a in names:
        np.testing.assert_allclose(run[a], np.multiply.outer(numbers, flow[a]), atol=1e-4)
        np.testing.assert_allclose(mean[a], numbers.mean() * flow[a], atol=1e-4)
        for b in names[names.index(a) :]:
            np.testing.assert_allclose(mean[a + b], numbers.var() * flow[a] * flow[b], atol=2e-3)
    curl = mean["vorticity" if axes == 2 else "vorticity_z"]
    np.testing.assert_allclose(curl, 1000 * CURL[2] * numbers.mean(), rtol=1e-4)
    assert (mean["count"] == 4).all()
    assert json.loads(Path("out/run.json").read_text())["format_version"] == 3
    run.to_netcdf("all.nc")


@pytest.mark.slow
def test_a_run_of_volumes_is_drawn_and_exported():
    files([1, 2], points=tracks(40, 3), components=3)
    assert reconstruct("in -o out") == 0
    assert main(["plot", "out", "--slice", "x"]) == main(["plot", "out/statistics.nc"]) == 0
    assert Image.open("out/animation.gif").n_frames == 2
    assert main(["export", "out", "-o", "vtk"]) == 0
    mesh = meshio.read("vtk/B2.vtk")
    np.testing.assert_allclose(mesh.point_data["velocity"], 2 * linear(mesh.points, 3), atol=1e-4)
    assert "vw" in meshio.read("vtk/statistics.vtk").point_data


def test_a_tables_times_become_the_runs():
    times = np.random.default_rng(0).choice([0.5, 0.25, 2], 90)
    write_table("a.csv", tracks(90), times[:, None] * linear(tracks(90), 2), t=times)
    assert reconstruct("a.csv -o out --time-unit ms") == 0
    run = open_run("out")
    assert run.time.values.tolist() == strengths() == [0.25, 0.5, 2]
    assert (run.time.units, run.name.values[2]) == ("ms", "a_0002")
    assert to_pivpy(run).u.dims == ("y", "x", "t")


@pytest.mark.parametrize(("clock", "unit"), [("t [ms]", "ms"), ("frame", "frame"), ("t", "")])
def test_a_tables_unit_of_time_is_kept(clock, unit):
    rows = [(n, t, x + t, y) for n, (x, y) in enumerate(tracks(20)) for t in range(3)]
    np.savetxt("a.csv", rows, delimiter=",", header=f"track,{clock},x,y", comments="")
    assert reconstruct("a.csv -o out") == 0
    assert open_run("out").time.units == unit


@pytest.mark.parametrize("kind", ["nc", "mat", "txt"])
def test_a_runs_unit_of_time_is_kept_when_it_is_solved_again(kind, capsys):
    files()
    assert reconstruct(f"in -o out --period 2 --time-unit µs --format {kind}") == 0
    assert reconstruct("out -o again") == reconstruct(f"out/B2.{kind} -o one.nc") == 0
    time, one = open_run("again").time, read_field("one.nc")
    assert (time.values.tolist(), time.units, one.time, one.clock) == ([0, 2, 4], "µs", 2, "µs")
    assert reconstruct("out -o again --time-unit s") == 0
    assert "--time-unit s replaces the file's µs" in capsys.readouterr().err
    assert open_run("again").time.units == "s"


def test_times_in_different_units_are_not_mixed(capsys):
    for number, unit in ((1, "s"), (2, "ms")):
        files([number], **{f"t [{unit}]": np.full(len(GRID), number)})
    assert reconstruct("in -o out") == 0
    assert "times are in ms and s, and are ignored" in capsys.readouterr().err
    assert open_run("out").time.units == "file"


def test_a_track_that_skips_a_frame_makes_no_flow_of_its_own(capsys):
    rows = [
        (track, 0.1 * frame, x + 0.2 * frame, y)
        for track, (x, y) in enumerate(tracks(20))
        for frame in range(6)
        if (track, frame) not in ((0, 2), (1, 2), (1, 3))
    ]
    np.savetxt("a.csv", rows, delimiter=",", header="track,t,x,y", comments="")
    assert reconstruct("a.csv -o out") == 0
    assert "1 vectors are left out" in capsys.readouterr().err
    np.testing.assert_allclose(open_run("out").time, 0.05 + 0.1 * np.arange(5))
    np.testing.assert_allclose(statistics().u, 2, rtol=1e-5)


def test_only_what_is_missing_is_solved_and_times_may_change(calls, capsys):
    files([2, 3])
    assert reconstruct("in -o out") == 0
    kept = Path("out/B3.nc").read_bytes()
    Path("out/B2.nc").unlink()
    files([4])
    assert reconstruct("in -o out") == 0
    assert "resuming: 1 are done already" in capsys.readouterr().out
    assert (len(calls), strengths(), Path("out/B3.nc").read_bytes()) == (4, [2, 3, 4], kept)
    assert reconstruct("in -o out --period 2 --time-unit ms") == 0
    field = read_field("out/B4.nc")
    assert (len(calls), field.time, field.clock, len(field.inputs["x"])) == (4, 4, "ms", 360)


def test_a_resumed_run_keeps_its_grid(capsys):
    files([1], points=tracks())
    assert reconstruct("in -o out") == 0
    x = open_run("out").x.values
    files([2], points=np.r_[tracks(), [[30, 5]]])
    files([3], points=tracks() + 50)
    assert reconstruct("in -o out") == 1
    errors = capsys.readouterr().err
    assert "B2: 1 vectors lie beyond the run's grid" in errors
    assert "B3.csv: has no valid vector on the run's grid" in errors
    assert strengths() == [1, 2]
    np.testing.assert_array_equal(open_run("out").x, x)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda: Path("in/B1.csv").write_text("x,y,u,v\n1,2,3\n"), "cannot read it"),
        (lambda: files([1], valid=np.zeros(360)), "none of its 360 vectors is valid"),
        (lambda: files([1], units=("m", "m/s")), "has lengths in m, but the run has lengths in mm"),
        (lambda: files([1], units=("mm", "")), "has velocities in no stated unit"),
        (lambda: files([1], components=3), "has 3 components"),
        (lambda: files([1], points=2 * GRID), "has a grid of 1 x 0.5, but"),
    ],
)
def test_a_bad_or_foreign_file_is_skipped_until_it_is_mended(capsys, spoil, cause):
    files()
    spoil()
    assert reconstruct("in -o out") == 1
    assert f"skipped {Path('in/B1.csv')}: {cause}" in capsys.readouterr().err
    assert (strengths(), open_run("out").time.values.tolist()) == ([2, 3], [1, 2])
    files([1])
    assert reconstruct("in -o out") == 0
    assert (strengths(), statistics()["count"].max()) == ([1, 2, 3], 3)


def test_a_run_that_solved_nothing_takes_other_settings(monkeypatch, capsys):
    def refuse(*data, **options):
        raise ValueError("no good")

    files([1])
    with monkeypatch.context() as patch:
        patch.setattr("torchfbm.sequence.vector_solve.reconstruct", refuse)
        assert reconstruct("in -o out") == 2
    assert "B1.csv: no good" in capsys.readouterr().err
    assert reconstruct("in -o out --refine 2") == 0


def test_later_files_do_not_outvote_the_runs_units():
    files([1])
    assert reconstruct("in -o out") == 0
    files([2, 3], units=("m", "m/s"))
    assert reconstruct("in -o out") == 1
    assert strengths() == [1]


def test_other_settings_or_vectors_need_overwrite(capsys):
    files()
    assert reconstruct("in -o out") == 0
    for words in ("--flip-v", "--refine 2", "--window 1", "--length-unit m", "--format mat"):
        assert reconstruct(f"in -o out {words}") == 2
        assert "holds results for" in capsys.readouterr().err
    files([5], form="in/B2.csv")
    assert reconstruct("in -o out") == 2
    assert "its result B2 is from other vectors" in capsys.readouterr().err
    assert strengths() == [1, 2, 3]
    assert reconstruct("in -o out --overwrite --refine 2") == 0
    assert strengths() == [1, 5, 3]


@pytest.mark.parametrize(
    "spoil",
    [lambda path: path.write_text("?"), lambda path: write_field(path, linear_field(units={}))],
    ids=["damaged", "foreign"],
)
def test_a_spoilt_result_is_named_and_left_out(capsys, spoil):
    files()
    assert reconstruct("in -o out") == 0
    spoil(Path("out/B2.nc"))
    assert reconstruct("in -o out") == 1
    assert "remove it to solve it again" in capsys.readouterr().err
    assert (strengths(), statistics()["count"].max()) == ([1, 3], 2)


def test_a_moving_mask_lowers_the_count():
    Path("in").mkdir()
    for number, edge in enumerate((-2.2, -1.2)):
        rows = np.c_[GRID, linear(GRID, 2), np.zeros(360), GRID[:, 0] < edge]
        np.savetxt(f"in/{number}.txt", rows, delimiter="\t", header="x\ty\tu\tv\tflags\tmask")
    assert reconstruct("in -o out") == 0
    mean = statistics().isel(y=0, x=slice(5))
    assert mean["count"].values.tolist() == [0, 0, 1, 1, 2]
    assert mean.masked.values.tolist() == [1, 1, 0, 0, 0]


def test_names_give_the_order_unless_a_list_does():
    files([0.5, 0.25, 0.75])
    assert (
        reconstruct("in -o out") == reconstruct("in/B0.5.csv in/B0.75.csv in/B0.25.csv -o b") == 0
    )
    assert (strengths(), strengths("b")) == ([0.25, 0.5, 0.75], [0.5, 0.75, 0.25])


def test_two_cameras_are_not_joined_unasked(capsys):
    files([1, 2], "in/cam1_{}.csv")
    files([3, 4], "in/cam2_{}.csv")
    assert reconstruct("in -o out") == 2
    assert "several series" in capsys.readouterr().err
    assert reconstruct("in -o out --series cam2") == reconstruct("in -o both --series all") == 0
    assert (strengths(), strengths("both")) == ([3, 4], [1, 2, 3, 4])


def test_a_recordings_results_are_vectors_but_its_folder_is_its_own(capsys):
    pairs([1, 3])
    assert sequence("--step 8 --preset fast") == reconstruct("out -o again") == 0
    np.testing.assert_allclose(open_run("again").u.mean(("y", "x")), [1, 3], atol=0.05)
    assert reconstruct("again -o out") == sequence(out="again") == 2
    errors = capsys.readouterr().err
    assert "another kind of run" in errors
    assert "results from vectors, not from frames" in errors


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in -o in --overwrite", "use another folder"),
        ("in other -o out", "would both be written to b1.nc"),
        ("statistics.csv -o out", "the statistics and"),
        ("in -o out --time-unit ms", "needs --period"),
        ("in -o out --series C", "no file has this text"),
        ("in -o out --spacing 1e-5", "above the limit"),
        ("in -o out --max-megabytes 1e-3", "nor can the other 2 be used"),
        ("in/*.vc7 -o out", "holds no files of vectors"),
        ("other -o out --format txt", "cannot hold three components"),
    ],
)
def test_refusals_leave_no_folder(calls, capsys, words, message):
    files()
    files([1], "other/B1.csv", components=3 if "txt" in words else 2)
    files([1], "statistics.csv")
    assert reconstruct(words) == 2
    assert message in capsys.readouterr().err
    assert not calls
    assert not Path("out").exists()
