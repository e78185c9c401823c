"""`torchfbm reconstruct` on one flow. Where only files matter, a linear fit does the solving."""

from pathlib import Path

import numpy as np
import pytest
import xarray

import torchfbm
from tests.meshes import (
    CURL,
    SHAPES,
    fit_linear_flows,
    incompressible,
    linear,
    linear_field,
    nodes,
    reconstruct,
    tracks,
    write_table,
)
from torchfbm.cli import parser
from torchfbm.cli.main import main
from torchfbm.io import Calibration, FlowField, files, read_field, write_field

GRID = nodes(2).reshape(-1, 2)


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def calls(monkeypatch):
    return fit_linear_flows(monkeypatch)


def assert_linear(path, components=2, atol=1e-4, flow=linear):
    field = read_field(path)
    points = np.stack(np.meshgrid(*field.coordinates()[::-1], indexing="ij")[::-1], -1)
    np.testing.assert_allclose(np.moveaxis(field.flow, 0, -1), flow(points, components), atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "words"), [("stereo", "--uncertainty"), ("volume", "")])
def test_tracks_give_their_flow_which_is_drawn_and_exported(shape, words):
    axes, points = SHAPES[shape][0], tracks(80, SHAPES[shape][0])
    noise = np.random.default_rng(1).normal(0, 0.01, (80, 3))
    write_table("a.csv", points, incompressible(points, 3) + noise)
    assert reconstruct(f"a.csv -o a.nc {words}") == 0
    assert_linear("a.nc", 3, 0.05, incompressible)
    result = xarray.load_dataset("a.nc")
    vorticity = result["vorticity" if axes == 2 else "vorticity_z"]
    assert (vorticity.median(), vorticity.units) == (pytest.approx(1000 * CURL[2], rel=0.01), "1/s")
    assert not words or 1e-4 < result.w_std.median() < 0.02
    assert main(["plot", "a.nc"]) == main(["export", "a.nc", "-o", "a.vtk"]) == 0


@pytest.mark.slow
def test_a_spurious_vector_is_named_by_its_row(capsys):
    values = incompressible(GRID, 2) + np.random.default_rng(0).normal(0, 0.01, GRID.shape)
    values[150] += 3
    write_table("a.csv", GRID, values, valid=np.arange(360) >= 7)
    assert reconstruct("a.csv -o a.mat") == 0
    output, errors = capsys.readouterr()
    assert "352 used, 1 left out as spurious, 7 invalid" in output
    assert errors.count("input_spurious") == 1
    assert np.flatnonzero(read_field("a.mat").inputs["spurious"]).tolist() == [150]
    assert_linear("a.mat", 2, 0.05, incompressible)


@pytest.mark.slow
def test_a_flipped_v_is_told_its_flag(capsys):
    x, y = (points := tracks(150)).T * [[0.3], [0.6]]
    write_table("a.csv", points, np.c_[2 * np.sin(x) * np.cos(y), np.cos(x) * np.sin(y)])
    for words, warned in (("-o a.nc", True), ("-o b.nc --flip-v", False)):
        assert reconstruct(f"a.csv {words}") == 0
        assert ("--flip-v" in capsys.readouterr().err) == warned


@pytest.mark.slow
def test_a_result_from_python_is_written_as_it_is():
    points = tracks()
    values = incompressible(points, 3) + np.random.default_rng(1).normal(0, 0.01, (60, 3))
    data = torchfbm.terms.Vectors(points, values)
    result = torchfbm.reconstruct(data, (12, 23), spacing=(0.5, 1), origin=(-0.5, -0.25))
    write_field("a.nc", result, length_unit="cm")
    back = read_field("a.nc")
    np.testing.assert_allclose(back.flow, result.flow, rtol=1e-6)
    np.testing.assert_array_equal(back.inputs["spurious"], result.outliers)
    assert (back.settings["noise"], back.calibration.length) == (result.noise, "cm")
    assert_linear("a.nc", 3, 0.05, incompressible)


@pytest.mark.parametrize("kind", ["nc", "mat", "txt"])
def test_a_grid_keeps_its_nodes_and_units(calls, capsys, kind):
    write_table("a.csv", GRID[::-1], linear(GRID[::-1], 2))
    assert reconstruct(f"a.csv -o b.{kind} --y-axis up") == 0
    assert read_field(f"b.{kind}").calibration == linear_field().calibration
    assert_linear(f"b.{kind}")
    assert "grid: 20 x 18 nodes, 0.5 x 0.25 mm apart" in capsys.readouterr().out


@pytest.mark.parametrize("y_axis", ["up", "down"])
def test_a_result_from_images_keeps_its_axes_and_its_mask(calls, y_axis):
    y, x = np.indices((12, 16))
    flow = np.where((x < 4) & (y < 3), np.nan, np.stack([-0.1 * y, 0.1 * x]))
    units = Calibration(pixel_size=2, time_step=0.5, length_unit="mm", y_axis=y_axis)
    write_field("a.nc", FlowField(flow=flow, calibration=units, measured=x != 9))
    assert reconstruct("a.nc -o b.nc") == 0
    old, new = (xarray.load_dataset(name).sortby("y") for name in ("a.nc", "b.nc"))
    for name in ("x", "y", "u", "v", "vorticity", "masked"):
        np.testing.assert_allclose(new[name], old[name], atol=5e-3)
        assert new[name].units == old[name].units
    assert new.y_axis == y_axis


def test_a_mask_holds_on_a_finer_grid_and_flags_are_kept(calls, capsys):
    masked, failed = GRID[:, 0] < -1.1, np.arange(360) == 50
    values = np.where((masked | failed)[:, None], 99, linear(GRID, 2))
    header = "x\ty\tu\tv\tflags\tmask"  # as OpenPIV writes it
    np.savetxt("a.txt", np.c_[GRID, values, failed, masked], delimiter="\t", header=header)
    assert reconstruct("a.txt -o a.nc --refine 3") == 0
    result = xarray.load_dataset("a.nc")
    np.testing.assert_array_equal(result.masked, (result.x < -1.25).broadcast_like(result.u))
    np.testing.assert_array_equal(result.u.isnull(), result.masked)
    np.testing.assert_array_equal(result.input_flags, failed)
    np.testing.assert_array_equal(result.input_valid, ~(masked | failed))
    np.testing.assert_array_equal(result.input_y, GRID[:, 1])
    assert "287 used, 0 left out as spurious, 1 invalid, 72 masked" in capsys.readouterr().out


def test_options_reach_the_solver_from_flags_and_a_config(calls):
    np.savetxt("a.txt", np.c_[GRID[:, ::-1], linear(GRID, 2) * [1, -1]])
    Path("rig.yaml").write_text(
        "columns: [y, x, u, v]\nspacing: [1, 0.5]\nflip_v: true\nwindow: 2\nstd: 1e-2\nhurst: 2\n"
    )
    words = "--hurst 1 --divergent-share 0 --keep-spurious --length-unit m --velocity-unit m/h"
    assert reconstruct(f"a.txt -o a.nc --config rig.yaml {words}") == 0
    ((call,), field) = calls, read_field("a.nc")
    assert call["prior"].given == {"hurst": 1, "divergent_share": 0}
    assert (float(call["data"].std), call["validate"]) == (pytest.approx(0.01), False)
    assert np.all(np.asarray(call["data"].window) == 2)
    assert (field.calibration.spacing, field.calibration.rate) == ((1, 0.5), "1/h")
    assert_linear("a.nc")


def test_a_files_error_bars_are_used_and_its_units_are_not_replaced_in_silence(calls, capsys):
    std = np.where(np.arange(360) < 4, 0, 0.25)
    write_table("a.csv", GRID, linear(GRID, 2), u_std=std, v_std=std)
    assert reconstruct("a.csv -o a.nc --length-unit m") == 0
    np.testing.assert_allclose(calls[0]["data"].std, 0.25)
    assert capsys.readouterr().err.splitlines() == [
        "torchfbm: warning: --length-unit m replaces the file's mm, and converts no number",
        "torchfbm: warning: 4 vectors have no error bar, and get the median of the others",
    ]


def test_an_ensemble_pools_files_and_times(calls):
    for seed in range(2):
        points = tracks(seed=seed)
        write_table(f"in/{seed}.csv", points, linear(points, 2), t=np.arange(60))
    write_table("in/2.csv", points, 0 * points, ("m", "m/s"))
    assert reconstruct("in -o a.nc --ensemble") == 1
    assert len(calls[0]["data"].points) == 120
    assert read_field("a.nc").cells[0] == pytest.approx(10 / 120**0.5 / 2.5, rel=0.05)
    assert_linear("a.nc")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.csv -o old.nc", "pass --overwrite"),
        ("old.nc -o old.nc --overwrite", "is an input"),
        ("a.csv -o a.h5", "extension must be one of"),
        ("a.csv -o b.flo", "on every pixel"),
        ("a.csv -o b.txt --uncertainty", "cannot hold --uncertainty"),
        ("a.csv -o b.nc --format mat", "--format is for a folder"),
        ("a.csv -o b.nc --period 2", "--period is the time between"),
        ("a.csv -o b.nc --spacing 1e-4", "above the limit of 2000000"),
        ("a.csv -o b.nc --max-nodes 359", "20 x 18 nodes"),
        ("a.csv -o b.nc --max-megabytes 0.001", "--max-megabytes"),
        ("a.csv -o b.nc --spacing 1,1,1", "the points have 2 axes"),
        ("a.csv -o b.nc --spacing 0", "--spacing must be a number above 0"),
        ("a.csv -o b.nc --spacing 1 --refine 2", "choose either"),
        ("a.csv -o b.nc --window nan", "--window must be a number above 0"),
        ("a.csv -o b.nc --hurst 7", "hurst"),
        ("a.csv old.nc -o b.nc", "several files"),
        ("missing.csv -o b.nc", "no such file"),
        ("old.nc -o b.txt", "cannot hold three components"),
        ("times.csv -o b.nc", "holds 2 times; give -o a folder"),
        ("unsorted.csv -o b.nc", "fewer than 3 vectors"),
        ("void.csv -o b.nc", "none of its 360 vectors is valid"),
        ("flat.csv -o b.nc", "have no w"),
    ],
)
def test_refusals_come_before_any_solve(calls, capsys, words, message):
    values = linear(GRID, 2)
    write_table("a.csv", GRID, values)
    write_table("times.csv", GRID, values, t=np.arange(360) // 180)
    write_table("unsorted.csv", GRID, values, t=np.arange(360))
    write_table("void.csv", GRID, values, valid=np.zeros(360))
    write_table("flat.csv", tracks(360, 3), values)
    write_field("old.nc", linear_field("stereo"))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert reconstruct(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not calls
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("distinct", [3, 360])
def test_a_temperature_that_was_taken_as_the_time_is_told_its_remedy(calls, capsys, distinct):
    write_table("a.csv", GRID, linear(GRID, 2), T=293 + np.arange(360) % distinct)
    assert reconstruct("a.csv -o a.nc") == 2
    assert "'T' was taken as the time; if it is not, skip it with '-'" in capsys.readouterr().err
    assert reconstruct("a.csv -o a.nc --columns x,y,u,v,-") == 0
    assert_linear("a.nc")


def test_the_size_limit_is_the_readers():
    assert parser.parse(["reconstruct", "a", "-o", "b"]).max_megabytes == files.MAX_MEGABYTES
