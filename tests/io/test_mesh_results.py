"""Result files of flows that were found from vectors."""

import pickle
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.io
import xarray

from tests.meshes import CURL, GRADIENT, SHAPES, UNITS, linear, linear_field, nodes
from torchfbm.cli.main import main
from torchfbm.io import FileError, FlowField, read_field, read_flo, to_pivpy, write_field
from torchfbm.io.mesh import Mesh

each_shape = pytest.mark.parametrize("shape", SHAPES)


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@each_shape
@pytest.mark.parametrize("kind", ["nc", "mat"])
@pytest.mark.parametrize("units", [UNITS, {}, {"length": "µm", "y_axis": "down"}])
def test_all_comes_back(shape, kind, units):
    field = linear_field(shape, units)
    field.flow[..., 2, 3] = np.nan
    inputs = {"x": np.array([0.1, 7.0]), "spurious": np.array([True, False])}
    field = replace(
        field,
        std=np.abs(field.flow) / 7,
        measured=field.flow[0] < -8,
        inputs=inputs | {"flags": np.array([5, -1])},
        settings={"noise": 0.5},
        time=0.25,
        clock="",
    )
    write_field(f"a.{kind}", field)
    back = read_field(f"a.{kind}")
    for name in ("flow", "std", "measured"):
        np.testing.assert_array_equal(getattr(back, name), getattr(field, name))
    np.testing.assert_equal(back.inputs, field.inputs)
    for name in ("calibration", "settings", "time", "clock"):
        assert getattr(back, name) == getattr(field, name)


@each_shape
def test_other_programs_find_each_vector_at_its_place(shape):
    axes, components = SHAPES[shape]
    write_field("a.nc", linear_field(shape))
    write_field("a.mat", linear_field(shape))
    dataset, matrices = xarray.load_dataset("a.nc"), scipy.io.loadmat("a.mat")
    assert (dataset.format_version, dataset.x.units, dataset.u.units) == (3, "mm", "m/s")
    spread = {name: dataset[name].broadcast_like(dataset.u).values for name in dataset.variables}
    for arrays in (spread, matrices):
        points = np.stack([arrays[name] for name in "xyz"[:axes]], -1)
        np.testing.assert_allclose(points, nodes(axes))
        values = np.stack([arrays[name] for name in "uvw"[:components]], -1)
        np.testing.assert_allclose(values, linear(points, components), atol=1e-6)


@pytest.mark.parametrize("y_axis", ["up", "down", None])
@pytest.mark.parametrize(
    ("length", "speed", "unit", "factor"),
    [
        ("mm", "m/s", "1/s", 1000),
        ("m", "mm/ms", "1/ms", 1e-3),
        ("µm", "cm s-1", "1/s", 1e4),
        ("px", "pixel/frame", "1/frame", 1),
        ("D", "D/T", "1/T", 1),
        ("px", "m/s", "(m/s)/px", 1),
        ("km", "knots", "knots/km", 1),
        ("", "m/s", "", 1),
        ("mm", "", "", 1),
    ],
)
def test_gradients_have_their_sign_and_unit(length, speed, unit, factor, y_axis):
    field = linear_field("stereo", {"length": length, "speed": speed, "y_axis": y_axis})
    field = replace(field, vorticity_std=np.ones(field.masked.shape))
    variables = field.variables(divergence=True)
    for name, value in {"vorticity": CURL[2], "divergence": 0.4, "vorticity_std": 1}.items():
        np.testing.assert_allclose(variables[name][0], factor * value, rtol=1e-4)
        assert variables[name][1] == unit
    write_field("a.nc", field)
    np.testing.assert_allclose(read_field("a.nc").vorticity_std, 1, rtol=1e-6)


def test_a_thinned_volume_keeps_its_places_and_its_curl():
    write_field("a.nc", linear_field("volume"), step=2)
    dataset = xarray.load_dataset("a.nc")
    np.testing.assert_allclose(dataset.z, [4, 8])
    np.testing.assert_allclose(dataset.w, linear(nodes(3), 3)[1::2, 1::2, 1::2, 2], atol=1e-6)
    for axis, value in zip("xyz", CURL, strict=True):
        np.testing.assert_allclose(dataset[f"vorticity_{axis}"], 1000 * value, rtol=1e-4)


def test_a_volume_of_many_chunks_reads_back():
    flow = np.random.default_rng(0).normal(size=(3, 67, 3, 130)).astype(np.float32)
    write_field("a.nc", FlowField(flow=flow, calibration=Mesh(origin=(0,) * 3, spacing=(1,) * 3)))
    np.testing.assert_array_equal(read_field("a.nc").flow, flow)
    with pytest.raises(FileError, match="above the limit"):
        read_field("a.nc", max_megapixels=0.02)


@pytest.mark.parametrize("speed", ["", 'not measured; {"format_version": 1}'])
def test_text_holds_a_plane_far_from_the_origin(speed):
    mesh = Mesh(origin=(5e6, -4e6), spacing=(0.01, 0.03), length="m", speed=speed)
    field = replace(linear_field(), calibration=mesh, measured=nodes(2)[..., 0] > 0)
    write_field("a.txt", field)
    back = read_field("a.txt")
    assert back.calibration == mesh
    np.testing.assert_allclose(back.flow, field.flow, rtol=1e-7)
    np.testing.assert_array_equal(back.measured, field.measured)
    np.testing.assert_allclose(np.loadtxt("a.txt")[1, :2] - mesh.origin, [0.01, 0], atol=1e-8)
    with pytest.raises(FileError, match="above the limit"):
        read_field("a.txt", max_megapixels=1e-4)


def test_flo_holds_a_flow_on_pixels():
    field = replace(linear_field(), calibration=Mesh(origin=(0, 0), spacing=(1, 1), length="px"))
    write_field("a.flo", field)
    np.testing.assert_array_equal(read_flo("a.flo"), field.flow)
    for change in ({"y_axis": "up"}, {"velocity_unit": "px/s"}, {"length_unit": "m"}, {"step": 2}):
        with pytest.raises(FileError, match="on every pixel"):
            write_field("b.flo", field, **change)


@pytest.mark.parametrize("kind", ["txt", "flo"])
@pytest.mark.parametrize(("shape", "cause"), [("stereo", "three components"), ("volume", "volume")])
def test_a_format_without_room_is_refused(kind, shape, cause):
    with pytest.raises(FileError, match=cause):
        write_field(f"a.{kind}", linear_field(shape))
    assert not list(Path().iterdir())


def test_units_are_named_only_for_a_flow_without_pixels():
    write_field("a.nc", linear_field(units={}), length_unit="mm", velocity_unit="m/s", y_axis="up")
    assert read_field("a.nc").calibration == linear_field().calibration
    with pytest.raises(ValueError, match="for a result of reconstruct"):
        write_field("b.nc", np.ones((2, 4, 4)), length_unit="mm")
    with pytest.raises(ValueError, match="one line"):
        write_field("b.txt", linear_field(), length_unit="mm\n1 2 3")


@pytest.mark.parametrize("change", [{"x": slice(2, None)}, {"y": slice(None, None, -1)}])
def test_a_file_that_another_program_cropped_or_turned_is_refused(change):
    write_field("a.nc", linear_field())
    xarray.load_dataset("a.nc").isel(change).drop_encoding().to_netcdf("b.nc", engine="h5netcdf")
    with pytest.raises(FileError, match="changed after"):
        read_field("b.nc")


def test_a_pickled_field_without_inputs_is_written():
    field = FlowField(flow=np.ones((2, 4, 4)))
    del vars(field)["inputs"]
    write_field("a.nc", pickle.loads(pickle.dumps(field)))
    assert xarray.load_dataset("a.nc").format_version == 2


@each_shape
@pytest.mark.parametrize("y_axis", ["up", "down"])
def test_vtk_has_each_vector_at_its_place(shape, y_axis):
    axes, components = SHAPES[shape]
    write_field("a.nc", linear_field(shape), y_axis=y_axis)
    assert main(["export", "a.nc", "-o", "a.vtk"]) == 0
    mesh = meshio.read("a.vtk")
    points, data = mesh.points[:, :axes], mesh.point_data
    np.testing.assert_allclose(points, nodes(axes).reshape(-1, axes), atol=1e-6)
    expected = np.pad(linear(points, components), ((0, 0), (0, 3 - components)))
    np.testing.assert_allclose(data["velocity"], expected, atol=1e-5)
    curl = np.array(CURL if axes == 3 else CURL[2])
    np.testing.assert_allclose(data["vorticity"] / curl, 1000, rtol=1e-4)
    np.testing.assert_allclose(data["divergence"], 1000 * GRADIENT[:axes, :axes].trace(), rtol=1e-4)


def test_pivpy_takes_planes():
    write_field("a.nc", linear_field("stereo", inputs={"spurious": np.ones(3, bool)}))
    converted = to_pivpy(xarray.load_dataset("a.nc"))
    assert converted.w.dims == ("y", "x", "t")
    np.testing.assert_allclose(converted.w[..., 0], linear(nodes(2), 3)[..., 2], atol=1e-6)
    write_field("b.nc", linear_field("volume"))
    with pytest.raises(ValueError, match="takes planes"):
        to_pivpy(xarray.load_dataset("b.nc"))
    assert to_pivpy(xarray.load_dataset("b.nc").isel(z=1)).u.shape == (18, 20, 1)
