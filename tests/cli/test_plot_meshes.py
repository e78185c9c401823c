"""Figures of flows that were found from vectors."""

from dataclasses import replace

import numpy as np
import pytest

from tests.helpers import seeded
from tests.meshes import CURL, GRADIENT, UNITS, linear, linear_field
from torchfbm import sample_fbm
from torchfbm.cli.main import main
from torchfbm.io import FlowField, write_field
from torchfbm.io.mesh import Mesh
from torchfbm.plot.field import draw_field
from torchfbm.plot.profile import sample_line
from torchfbm.plot.slices import plane_of
from torchfbm.plot.spectrum import find_spectrum


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def colour_at(axes, x, y):
    """The value that a map shows at a point of its axes."""
    (left, right, bottom, top), values = axes.images[0].get_extent(), axes.images[0].get_array()
    rows, columns = values.shape
    return values[
        int((y - top) / (bottom - top) * rows), int((x - left) / (right - left) * columns)
    ]


@pytest.mark.parametrize("y_axis", ["up", "down", None])
def test_y_points_as_the_result_says(y_axis):
    figure = draw_field(linear_field("stereo", UNITS | {"y_axis": y_axis}))
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == ["Velocity", "Through the plane", "Vorticity", "Energy spectrum"]
    assert [bool(axes.yaxis_inverted()) for axes in figure.axes[:3]] == [y_axis == "down"] * 3
    assert colour_at(figure.axes[1], 1, 11) == pytest.approx(-0.9 + 0.6 * 11)
    turn = "clockwise" if y_axis == "down" else "anticlockwise"
    assert figure.axes[2].images[0].colorbar.ax.get_ylabel() == f"1/s, {turn} positive"


@pytest.mark.parametrize(
    ("cut", "place", "shown"),
    [(None, 6, (0, 1, 2)), (("y", 11.05), 11, (0, 2, 1)), (("x", None), 2, (2, 1, 0))],
)
def test_a_slice_shows_the_volume_at_its_place(cut, place, shown):
    plane = plane_of(linear_field("volume"), cut)
    figure = draw_field(plane, show=["velocity", "normal", "vorticity", "divergence"])
    (right, upright, normal), (velocity, through, curl, divergence) = shown, figure.axes
    assert figure.get_suptitle() == f"{'xyz'[normal]} = {place} mm"
    assert velocity.get_xlabel()[0] + velocity.get_ylabel()[0] == "xyz"[right] + "xyz"[upright]
    arrows = velocity.collections[0]
    points = np.full((len(arrows.X), 3), float(place))
    points[:, right], points[:, upright] = arrows.X, arrows.Y
    expected = linear(points, 3)
    np.testing.assert_allclose([arrows.U, arrows.V], expected.T[[right, upright]], atol=1e-5)
    at = arrows.X[1], arrows.Y[1]
    assert colour_at(through, *at) == pytest.approx(expected[1, normal], abs=1e-5)
    assert colour_at(curl, *at) == pytest.approx(1000 * CURL[normal], rel=1e-4)
    assert colour_at(divergence, *at) == pytest.approx(1000 * GRADIENT.trace(), rel=1e-4)


def test_a_profile_has_all_components():
    distance, values = sample_line(plane_of(linear_field("volume"), ("y", 12)), (0, 3, 3, 7))
    points = np.stack([0.6 * distance, 12 + 0 * distance, 3 + 0.8 * distance], -1)
    np.testing.assert_allclose([values[name] for name in "uvw"], linear(points, 3).T, atol=1e-5)


def test_a_slow_flow_on_long_cells_gets_its_slope():
    flow = sample_fbm(256, 1.0, generator=seeded())[0, :, ::2]
    field = FlowField(flow=1e-4 * flow, calibration=Mesh(origin=(0, 0), spacing=(0.1, 0.2)))
    assert find_spectrum(field).line[0] == pytest.approx(-3, abs=0.2)


def test_spurious_vectors_are_marked_and_unknown_units_left_out():
    inputs = {"x": np.array([0, 1]), "y": np.array([11, 12]), "spurious": np.array([False, True])}
    (axes,) = draw_field(replace(linear_field(units={}), inputs=inputs), show=["velocity"]).axes
    assert axes.lines[0].get_xydata().tolist() == [[1, 12]]
    assert axes.get_xlabel() == "x"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("plane.nc --slice z", "is a plane"),
        ("plane.nc --show normal", "no component normal"),
        ("plane.nc --image a.png", "place in --image is not known"),
        ("plane.nc --show uncertainty", "reconstruct it with --uncertainty"),
        ("volume.nc --slice z=20", "z from 2 to 10 mm, got 20"),
        ("volume.nc --slice z=nan", "z from 2 to 10 mm"),
        ("volume.nc --slice 3", "must be x, y or z"),
        ("volume.nc --slice y --profile 0,-1,1,1", "z from 2 to 10 mm"),
        ("volume.nc --show resolution", "only planes"),
    ],
)
def test_refusals(capsys, words, message):
    for shape in ("plane", "volume"):
        write_field(f"{shape}.nc", linear_field(shape))
    assert main(["plot", *words.split()]) == 2
    assert message in capsys.readouterr().err
