"""Vectors from DaVis's binaries, NetCDF, MATLAB and our own results."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import xarray as xr
from imagecodecs import lz4_encode
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from torchfbm import io
from torchfbm.io.mesh import Mesh

NAN = np.nan
CHOICES = [0, 1, 2, 3, 4, 5]


def deflated(data):
    packed = zlib.compress(data)
    return struct.pack("<i", len(packed)) + packed


def vc7(layout=3, choices=CHOICES, packing=0, slope=-0.5, mask=None, size=(3, 2, 1, 1), data=None):
    """Six vectors, 8 px apart. Plane k holds the number k, except for the plane of choices."""
    planes = np.arange({1: 9, 2: 2, 3: 10, 4: 3, 5: 14}[layout], dtype="<f4").repeat(6)
    planes[:6] = choices
    data = planes.tobytes() if data is None else data
    raw = struct.pack("<4h4i3h226x", 0, packing, layout, 0, *size, 0, 8, mask is not None)
    lz4 = struct.pack("<q", len(block := lz4_encode(data, header=False))) + block
    raw += lz4 if packing == 20 else deflated(data) if packing else data
    offsets = [len(raw)] + [0] * 31
    attributes = [
        (1, b"0.333333 1\0[mm]\0\0"),
        (2, f"{slope} 10\0[mm]\0\0".encode()),
        (4, b"2 0\0m/s\0velocity\0"),
        (6, b"FrameScaleX0=0.25\n1\n[mm]\n"),
        (0, b""),
    ]
    raw += b"".join(struct.pack("<2i", kind, len(text)) + text for kind, text in attributes)
    if mask is None:
        return raw
    offsets[5 if packing else 2] = len(raw)
    raw += struct.pack("<i", 2) + deflated(bytes(mask)) if packing else bytes(mask)
    return raw + struct.pack("<32Q", *offsets)


@pytest.fixture
def read(tmp_path):
    def read(raw, suffix=".VC7", **options):
        (tmp_path / f"a{suffix}").write_bytes(raw)
        return io.read_vectors(tmp_path / f"a{suffix}", **options)

    return read


@pytest.mark.parametrize("packing", [0, 2, 20])
@pytest.mark.parametrize("layout", [1, 3])
def test_the_choice_picks_the_planes(read, layout, packing):
    table = read(vc7(layout, packing=packing))
    assert table.points.tolist() == [[x, y] for y in (8, 4) for x in (2, 4, 6)]
    assert_array_equal(table.values.T, [[NAN, 2, 6, 10, 14, NAN], [NAN, -4, -8, -12, -16, NAN]])
    assert (table.length_unit, table.velocity_unit, table.y_axis) == ("mm", "m/s", "up")
    assert (table.flags.tolist(), table.masked, table.program) == (CHOICES, None, "DaVis")


def test_other_layouts_and_axes(read):
    assert read(vc7(5)).values[2].tolist() == [8, -10, 12]
    assert read(vc7(4)).values[2].tolist() == [4, -2, 4]
    table = read(vc7(2, slope=0.5))
    assert (table.values[2].tolist(), table.y_axis, table.flags) == ([4, 2], "down", None)
    assert np.isnan(read(vc7(2, data=bytes(48))).values).all()


def test_a_field_that_was_smoothed_as_a_whole_is_kept(read):
    assert_array_equal(read(vc7(choices=[0, 5, 5, 5, 5, 5])).values[:, 0], [NAN, *[14] * 5])


@pytest.mark.parametrize("packing", [0, 2])
def test_the_mask_hides_vectors(read, packing):
    table = read(vc7(packing=packing, mask=[1, 0, 1, 1, 1, 1]))
    assert np.flatnonzero(table.masked).tolist() == [1]
    assert_array_equal(table.values[:3, 0], [NAN, NAN, 6])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"size": (2**30, 2**30, 1, 1)}, "above the limit"),
        ({"size": (300, 200, 1, 1)}, "truncated"),
        ({"size": (-3, -2, 1, 1)}, "not a field of vectors"),
        ({"size": (3, 1, 1, 2)}, "2 frames"),
        ({"packing": 2, "data": bytes(10**6)}, "do not unpack to the 240 bytes"),
        ({"packing": 1}, "packing, number 1"),
        ({"choices": [0, 1, 2, 3, 4, 9]}, "choice codes"),
        ({"slope": 0}, "scales are missing or damaged"),
    ],
    ids=range(8),
)
def test_a_bad_vc7_is_refused(read, options, cause):
    with pytest.raises(io.FileError, match=cause):
        read(vc7(**options))


def test_columns_are_only_for_tables(read):
    with pytest.raises(io.FileError, match="leave out columns="):
        read(vc7(), columns="x,y,u,v")


def pivview():
    grid = ("data_array_depth", "data_array_height", "data_array_width")
    vectors = np.arange(16, dtype=np.float32).reshape(1, 2, 4, 2)
    notes = {"units": "m/s", "coord_units": "mm", "coord_min": [1, 5, 0], "coord_max": [4, 7, 0]}
    flags = np.array([1, 0, 3, 5, 9, 33, 65, 129], np.uint8).view(np.int8).reshape(1, 2, 4)
    variables = {
        "piv_data": ((*grid, "vec_dims"), vectors * 9),
        "piv_flags": (grid, flags),
        "velocity": ((*grid, "vec_dims"), vectors, notes),
    }
    dataset = xr.Dataset(variables, attrs={"image_coordinates": "Image(0,0) is lower-left"})
    return bytes(dataset.to_netcdf(engine="scipy"))


def test_pivview(read):
    table = read(pivview(), ".nc")
    assert table.points.tolist() == [[x, y] for y in (5, 7) for x in (1, 2, 3, 4)]
    assert_array_equal(table.values[:, 1], [1, NAN, NAN, NAN, NAN, NAN, 13, NAN])
    assert table.flags.tolist() == [1, 0, 3, 5, 9, 33, 65, 129]
    assert np.flatnonzero(table.masked).tolist() == [1, 2]
    assert (table.length_unit, table.velocity_unit, table.y_axis) == ("mm", "m/s", "up")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_variables_are_matched_by_their_dimensions(tmp_path, engine):
    dataset = xr.Dataset(coords={"x": ("x", [1.0, 2], {"units": "cm"}), "y": [3.0, 4]})
    dataset["u"] = (dataset.x * dataset.y**2).expand_dims(time=2).assign_attrs(units="m s-1")
    dataset["v"] = (dataset.y - dataset.x).drop_attrs(deep=False).expand_dims(time=2)
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine)
    table = io.read_vectors(tmp_path / "a.nc")
    x, y = table.points.T
    assert_array_equal(table.values.T, [x * y**2, y - x])
    assert table.time.tolist() == [0] * 4 + [1] * 4
    assert (table.length_unit, table.velocity_unit) == ("cm", "m/s")


def test_a_lone_matrix_needs_names(tmp_path):
    matrix = np.arange(21.0).reshape(3, 7)
    xr.Dataset({"a": (("n", "k"), matrix), "b": 1.0}).to_netcdf(tmp_path / "a.nc", engine="scipy")
    savemat(tmp_path / "a.mat", {"a": matrix, "b": 1.0})
    for path in tmp_path.iterdir():
        with pytest.raises(io.FileError, match="7 columns have no names"):
            io.read_vectors(path)
        table = io.read_vectors(path, columns="z,y,x,w,v,u,T [K]")
        assert_array_equal(np.hstack([table.values, table.points]), matrix[:, 5::-1])
        assert table.time is None


def test_matlab_variables(tmp_path):
    x, y = np.meshgrid([1.0, 2], [3.0, 4])
    arrays = {"x": x, "y": y, "vx": x * y, "vy": -y, "note": "text", "cell": {"a": 1}}
    savemat(tmp_path / "a.mat", arrays, do_compression=True)
    table = io.read_vectors(tmp_path / "a.mat")
    assert_array_equal(table.values.T, [table.points.prod(1), -table.points[:, 1]])
    savemat(tmp_path / "a.mat", arrays | {"x": x[0], "y": y[:, 0]})
    with pytest.raises(io.FileError, match=r"vx has the shape \(2, 2\), but x has \(2,\)"):
        io.read_vectors(tmp_path / "a.mat")


def test_the_limit_holds_for_what_a_file_unpacks_to(tmp_path):
    savemat(tmp_path / "a.mat", {"nested": {"x": np.zeros(10**6)}}, do_compression=True)
    with h5py.File(tmp_path / "huge.nc", "w") as file:
        file.create_dataset("x", (10**12,), "f8", chunks=(100,))
    x, y = np.arange(1000.0), np.arange(1000.0)
    spread = xr.Dataset({"u": (("y", "x"), np.zeros((1000, 1000), np.int8))}, {"x": x, "y": y})
    spread.assign(v=spread.u).to_netcdf(tmp_path / "spread.nc", engine="scipy")
    for path in tmp_path.iterdir():
        with pytest.raises(io.FileError, match="above the limit of 3 MB"):
            io.read_vectors(path, max_megabytes=3)


def test_a_netcdf_header_cannot_claim_more_than_the_file_holds(read):
    width = b"data_array_width"
    raw = pivview().replace(width + struct.pack(">i", 4), width + struct.pack(">i", 2**30))
    with pytest.raises(io.FileError, match="less than its header declares"):
        read(raw, ".nc")


def test_the_last_table_of_a_vc7_must_lead_to_its_attributes(read):
    raw = vc7(mask=[1] * 6)
    body, (_, *others) = raw[:-256], struct.unpack("<32Q", raw[-256:])
    with pytest.raises(io.FileError, match="its last table is missing"):
        read(body + struct.pack("<32Q", len(body) - 3, *others))  # a place in the mask


def test_a_truncated_binary_is_refused_wherever_it_ends(read, root):
    wholes = [(".vc7", vc7()), (".vc7", vc7(packing=2, mask=[1] * 6)), (".nc", pivview())]
    for suffix in (".nc", ".mat", ".flo"):
        wholes.append((suffix, (root / f"tests/released/0ab1771/result{suffix}").read_bytes()))
    for suffix, raw in wholes:
        for end in np.linspace(0, len(raw) - 5, 40, dtype=int):
            with pytest.raises(io.FileError):
                read(raw[:end], suffix)


@pytest.mark.parametrize("y_axis", ["up", "down"])
@pytest.mark.parametrize("suffix", [".nc", ".mat", ".txt"])
def test_our_results_give_their_measured_vectors(tmp_path, suffix, y_axis):
    flow = np.stack(np.meshgrid(np.arange(4.0), -np.arange(3.0)))
    flow[:, 0, 1] = NAN
    measured = np.arange(12).reshape(3, 4) != 2
    units = io.Calibration(pixel_size=2, time_step=0.5, length_unit="mm", y_axis=y_axis)
    field = io.FlowField(flow=flow, std=0 * flow + 1, measured=measured, calibration=units, time=3)
    io.write_field(tmp_path / f"a{suffix}", field)
    table = io.read_vectors(tmp_path / f"a{suffix}")
    expected = (table.points - [0, 4 * (y_axis == "up")]) * [2, -2]
    expected[1:3] = NAN
    assert_allclose(table.values, expected)
    assert np.flatnonzero(table.masked).tolist() == [1]
    assert np.flatnonzero(table.flags).tolist() == [1, 2]
    assert (table.length_unit, table.velocity_unit, table.y_axis) == ("mm", "mm/s", y_axis)
    assert (table.program, table.time.tolist()) == ("torchfbm", [3] * 12)
    if suffix != ".txt":
        assert_allclose(table.std, 4 + 0 * expected)


@pytest.mark.parametrize(
    ("suffix", "axes", "components"), [(".nc", 3, 3), (".mat", 3, 3), (".nc", 2, 3), (".txt", 2, 2)]
)
def test_our_results_from_vectors(tmp_path, suffix, axes, components):
    lines = [1 + 2 * np.arange(n) for n in (4.0, 3.0, 2.0)][:axes]
    nodes = np.meshgrid(*lines[::-1], indexing="ij")[::-1]
    flow = np.stack([*nodes, nodes[0]][:components])
    mesh = Mesh(origin=(1,) * axes, spacing=(2,) * axes)
    io.write_field(tmp_path / f"a{suffix}", io.FlowField(flow=flow, std=flow, calibration=mesh))
    table = io.read_vectors(tmp_path / f"a{suffix}")
    assert table.values.shape == (flow[0].size, components)
    assert_allclose(table.values[:, :axes], table.points)
    assert (table.length_unit, table.velocity_unit, table.y_axis) == ("", "", None)
    if suffix != ".txt":
        assert_allclose(table.std, table.values)


@pytest.mark.parametrize("release", ["07b7784", "0ab1771"])
def test_released_results_agree(root, release):
    folder = root / "tests/released" / release
    nc, mat, txt, flo = (
        io.read_vectors(folder / f"result.{s}") for s in ["nc", "mat", "txt", "flo"]
    )
    assert_array_equal(nc.points, mat.points)
    assert_allclose(nc.values, mat.values, atol=2e-3 * np.nanmax(abs(mat.values)))
    assert (txt.y_axis, flo.y_axis, flo.velocity_unit) == ("up", "down", "px/frame")
    assert_allclose(txt.values * [1, -1], flo.values, rtol=1e-6)
    assert_array_equal(txt.points[:, 1], 23 - flo.points[:, 1])


def test_released_particles(root, read):
    path = root / "tests/released/0ab1771/particles.csv"
    table, stored = io.read_vectors(path), np.loadtxt(path, delimiter=",", skiprows=2)
    assert_array_equal(np.hstack([table.points, table.values, table.std]), stored[:, :6])
    assert (table.length_unit, table.velocity_unit, table.y_axis) == ("mm", "mm/s", "up")
    head = b"".join(path.read_bytes().splitlines(keepends=True)[:2])
    assert read(head, ".csv").values.shape == (0, 2)
    with pytest.raises(io.FileError, match="format 2; upgrade"):
        read(head.replace(b"format 1", b"format 2"), ".csv")
