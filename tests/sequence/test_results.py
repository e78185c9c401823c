"""A run as one dataset: opening it, changing it without solving, and handing it on."""

import json
import shutil
from pathlib import Path

import matplotlib
import meshio
import numpy as np
import pivpy.pivpy  # noqa: F401  # for the .piv accessor
import pytest
import xarray
from matplotlib import pyplot
from scipy.io import whosmat

from tests.recordings import SIZE, frames, mean_u, pairs, save, scene, sequence, statistics
from torchfbm import open_run, process
from torchfbm.cli.main import main
from torchfbm.io import FileError, read_field, to_pivpy
from torchfbm.sequence.folder import RunFolder
from torchfbm.sequence.view import View

pytestmark = pytest.mark.slow

KINDS = ["nc", "mat", "txt", "flo"]


def close(expected):
    return pytest.approx(expected, rel=0.01)


@pytest.fixture
def no_solving(monkeypatch):
    return lambda: monkeypatch.setattr(View, "solve", lambda *a, **k: pytest.fail("solved again"))


@pytest.fixture
def half_blank():
    """Two pairs, whose second is black from column 40 on."""
    pairs([1, 3])
    for side, shift in zip("ab", (0, 3), strict=True):
        save(f"in/r1_{side}.png", scene(shift, 1) * (np.arange(SIZE[1]) < 40))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_the_dataset_and_the_statistics_agree_and_hold_no_guess(half_blank, kind):
    run, mean = process("in", "out", format=kind), statistics()
    assert run.u.dims == ("time", "y", "x")
    assert run.u[1, :, 50:].isnull().all()
    np.testing.assert_allclose(run.u.mean("time"), mean.u, atol=1e-5)
    np.testing.assert_allclose(run.u.var("time"), mean.uu, atol=1e-5)
    np.testing.assert_array_equal(run.measured.sum("time"), mean["count"])
    assert open_run("out", guesses=True).u.notnull().all() == (kind != "flo")


def test_a_run_is_read_pair_by_pair_and_only_when_used(monkeypatch):
    pairs([1, 2, 3])
    assert sequence("--uncertainty") == 0
    read, stored = [], RunFolder.stored
    monkeypatch.setattr(RunFolder, "stored", lambda s, e: read.append(e.name) or stored(s, e))
    run = open_run("out")
    assert read == ["r0"]
    monkeypatch.chdir("in")
    assert run.isel(time=2).compute().u.mean() == close(3)
    assert read == ["r0", "r2"]
    assert "u_std" in run


def test_files_carry_their_time_and_join_in_xarray():
    frames()
    run = process("in", "out", pairing="consecutive", dt=0.5)
    joined = xarray.concat([xarray.load_dataset(f"out/f{n}.nc") for n in range(3)], "time")
    assert joined.time.values.tolist() == [0, 0.5, 1]
    np.testing.assert_allclose(joined.u, run.u, rtol=1e-6)
    run.to_netcdf("all.nc", engine="h5netcdf")
    assert xarray.load_dataset("all.nc").u.equals(run.u)


def test_an_unfinished_run_opens_and_another_folder_does_not():
    pairs([1, 2])
    process("in", "out")
    Path("out/r0.nc").unlink()
    assert open_run("out").name.values.tolist() == ["r1"]
    with pytest.raises(FileError, match="is not a folder of 'torchfbm sequence'"):
        open_run("in")


@pytest.mark.parametrize("kind", KINDS[:3])
def test_new_units_need_no_solve(no_solving, kind):
    frames((0, 1, 2, 4))
    words = f"--pairing consecutive --format {kind} --step 2"
    units = " --pixel-size 0.3 --length-unit mm --dt 0.1 --y-axis up"
    assert sequence(words + units, out="fresh") == sequence(words + " --y-axis down") == 0
    no_solving()
    assert sequence(words + units) == 0
    xarray.testing.assert_allclose(open_run("out"), open_run("fresh"), atol=0.01)
    xarray.testing.assert_allclose(statistics(), statistics("fresh"), atol=0.01)
    assert (statistics().u.units, statistics().u.mean()) == ("mm/s", close(6))
    if kind == "txt":
        assert np.loadtxt("out/f2.txt")[:, 2].mean() == close(6)
    else:
        assert read_field(f"out/f2.{kind}").calibration.time_step == close(0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_dropping_a_pair_needs_no_solve(no_solving, capsys, kind):
    pairs([1, 2, 6])
    words = f"--format {kind}"
    assert sequence(words) == 0
    no_solving()
    assert sequence(f"{words} --drop r2") == 0
    assert (statistics().u.mean(), statistics().uu.mean()) == (close(1.5), close(0.25))
    assert open_run("out").flag.values.tolist() == ["", "", "dropped"]
    assert sequence(words) == 0
    assert statistics().u.mean() == close(3)
    for path in Path("in").glob("r0*"):
        path.unlink()
    assert sequence(words) == 0
    assert "the results r0 are not of the frames now chosen" in capsys.readouterr().err
    assert statistics().u.mean() == close(4)
    assert Path(f"out/r0.{kind}").exists()


def test_a_pair_writes_its_own_file_and_nothing_else(monkeypatch):
    pairs([1, 2, 3])
    seen, solve = [], View.solve

    def watching(*args, **options):
        seen.append({path.name: path.stat().st_mtime_ns for path in Path("out").iterdir()})
        return solve(*args, **options)

    monkeypatch.setattr(View, "solve", watching)
    assert sequence() == 0
    assert {name for name, _ in seen[2].items() - seen[1].items()} == {"r1.nc"}


def test_a_damaged_result_is_named(capsys):
    pairs([1, 2])
    assert sequence() == 0
    Path("out/r0.nc").write_bytes(b"lost")
    assert sequence() == 1
    assert "remove it to solve that pair again" in capsys.readouterr().err
    assert statistics().u.mean() == close(2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("y_axis", ["up", "down"])
def test_paraview_gets_each_vector_at_its_place(half_blank, y_axis):
    options = {"pixel_size": 0.5, "pair_period": 0.1, "y_axis": y_axis, "roi": (4, 8, 70, 50)}
    run = process("in", "out", step=2, **options)
    assert main(["export", "out", "-o", "vtk"]) == 0
    series = json.loads(Path("vtk/flow.vtk.series").read_text())["files"]
    assert series == [{"name": "r0.vtk", "time": 0}, {"name": "r1.vtk", "time": 0.1}]
    for name, expected in (("r1", run.isel(time=1).compute()), ("statistics", statistics())):
        mesh = meshio.read(f"vtk/{name}.vtk")
        x, y = (xarray.DataArray(column) for column in mesh.points.T[:2])
        there = expected.sel(x=x, y=y)
        np.testing.assert_allclose(mesh.point_data["velocity"][:, :2].T, [there.u, there.v], 1e-5)
        np.testing.assert_allclose(mesh.point_data["vorticity"].ravel(), there.vorticity, 1e-5)
        assert len(x) == expected.u.size
    assert main(["export", "out", "-o", "vtk"]) == 2
    assert main(["export", "out/r0.nc", "-o", "one.vtk"]) == 0
    assert Path("one.vtk").read_bytes() == Path("vtk/r0.vtk").read_bytes()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("source", ["nc", "txt", "file"])
def test_pivpy_draws_and_keeps_the_good_vectors(half_blank, source):
    matplotlib.use("agg")
    kind = "txt" if source == "txt" else "nc"
    run = process("in", "out", format=kind, step=4, pixel_size=2, length_unit="mm", dt=0.5)
    data = to_pivpy(xarray.load_dataset("out/r1.nc") if source == "file" else run.isel(time=[1]))
    assert (data.u.units, data.x.units, data.delta_t) == ("mm/s", "mm", 0.5)
    good = data.chc > 0
    assert 0.4 < good.mean() < 0.6
    assert data.piv.clean().u.where(good).mean() == close(12)
    axes = data.piv.quiver()[1]
    assert (np.abs(axes.collections[0].U - 12) < 1).sum() >= 0.9 * good.sum()
    assert "mm" in axes.get_xlabel()
    pyplot.close("all")


@pytest.fixture
def released(root):
    shutil.copytree(root / "tests/released/07b7784", ".", dirs_exist_ok=True)


def test_a_released_run_opens_as_it_is(released):
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    run = open_run("run")
    assert (run.name.values.tolist(), run.time.units) == (["0", "1", "2"], "pair")
    for index in range(3):
        stored = xarray.load_dataset(f"run/{index}.nc")
        for name in stored.variables:
            np.testing.assert_allclose(run.isel(time=index)[name], stored[name], atol=1e-6)
    assert before == {path: path.read_bytes() for path in Path("run").iterdir()}


def test_a_released_run_takes_new_units_and_a_new_format(released):
    before = mean_u(open_run("run"))
    assert sequence("--config sequence.yaml --pixel-size 2 --drop 1", "frames", "run") == 0
    assert json.loads(Path("run/run.json").read_text())["format_version"] == 2
    assert mean_u(open_run("run"))[:3] == close(4 * before)
    assert (read_field("run/2.nc").time, statistics("run")["count"].max()) == (2, 3)


def edited_run(edit):
    pairs([1, 2])
    options = {"format": "txt", "pixel_size": 0.002, "dt": 0.5, "step": 4}
    before = process("in", "out", **options).compute()
    lines = Path("out/r1.txt").read_bytes().splitlines(keepends=True)
    Path("out/r1.txt").write_bytes(b"".join(edit(lines)))
    return before, options


@pytest.mark.parametrize(
    "edit",
    [
        lambda lines: [b"# checked\n", *lines],
        lambda lines: [b"\xef\xbb\xbf# 5 \xb5m\r\n\r\n", *lines, b"\n# end"],
        lambda lines: [lines[0], lines[1].rstrip() + b" mine\n", *lines[2:]],
        lambda lines: [*lines[:2], *sorted(lines[2:])],
    ],
)
def test_an_edited_text_result_is_read_as_it_was_meant(edit):
    before, options = edited_run(edit)
    assert open_run("out").identical(before)
    assert process("in", "out", **options).identical(before)
    assert statistics().u.mean() == pytest.approx(1.5 * 0.002 / 0.5, rel=0.02)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda lines: lines[2:], "is missing or changed"),
        (lambda lines: [lines[0], lines[1].replace(b"in m/s", b"in mm/s"), *lines[2:]], "changed"),
        (lambda lines: [lines[0].replace(b"u\tv", b"v\tu"), *lines[1:]], "changed"),
        (lambda lines: [*lines[:5], *lines[6:]], "do not fill a grid"),
        (lambda lines: [*lines[:5], lines[4], *lines[6:]], "do not fill a grid"),
    ],
)
def test_a_text_result_that_lost_its_units_or_lines_is_refused(edit, cause):
    edited_run(edit)
    with pytest.raises(FileError, match=f"r1.txt: .*{cause}"):
        open_run("out").compute()


def test_matlab_gets_logical_flags_and_double_scalars():
    pairs([1])
    process("in", "out", format="mat", step=2, walls=np.indices(SIZE)[0] < 4)
    classes = {name: kind for name, _, kind in whosmat("out/r0.mat")}
    assert {classes[name] for name in ("masked", "measured", "walls")} == {"logical"}
    assert {classes[name] for name in ("grid_step", "format_version", "time")} == {"double"}
    assert set(classes.values()) == {"logical", "double", "single", "char"}
