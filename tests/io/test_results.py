import numpy as np
import pytest
import scipy.io
import xarray

import torchfbm
from tests.helpers import seeded
from torchfbm.data import turbulent_flow
from torchfbm.io import Calibration, FlowField, read_field, read_flo, write_field

ROUGH = turbulent_flow((256, 256), 1.0, peak=8, inner=8, generator=seeded())[0].numpy()


@pytest.mark.parametrize("scale", [1e-3, 1, 20])
@pytest.mark.parametrize("units", [{}, {"pixel_size": 3.1e-5, "time_step": 1e-3, "y_axis": "up"}])
def test_netcdf_loses_under_a_thousandth_of_a_pixel(tmp_path, scale, units):
    field = FlowField(flow=scale * ROUGH, std=np.abs(ROUGH) / 100, calibration=Calibration(**units))
    write_field(tmp_path / "a.nc", field)
    stored, back = xarray.load_dataset(tmp_path / "a.nc"), read_field(tmp_path / "a.nc")
    assert np.hypot(*(back.flow - field.flow)).max() < 1e-3 * min(scale * 10, 1)
    assert np.abs(back.std - field.std).max() < 5e-4
    assert list(stored) == ["u", "v", "vorticity", "u_std", "v_std", "masked", "measured"]
    assert stored.u.dtype == stored.u.encoding["dtype"] == np.float32
    lost = np.abs(stored.vorticity - field.variables()["vorticity"][0]).max()
    assert lost * units.get("time_step", 1) < 5e-4


@pytest.mark.parametrize("pixel_size", [None, 0.99, 0.7])
def test_netcdf_takes_under_five_bytes_a_pixel(tmp_path, pixel_size):
    field = FlowField(flow=ROUGH, calibration=Calibration(pixel_size=pixel_size))
    write_field(tmp_path / "a.nc", field)
    assert (tmp_path / "a.nc").stat().st_size <= 5 * 256**2


def test_netcdf_of_many_chunks_reads_back(tmp_path):
    flow = np.random.default_rng(0).integers(-999, 999, (2, 1031, 520)) / 64
    flow[:, 600, 300] = np.nan
    write_field(tmp_path / "a.nc", FlowField(flow=flow, time=1.5, flag="gap"))
    stored = xarray.load_dataset(tmp_path / "a.nc")
    assert (stored.flag, stored.time) == ("gap", 1.5)
    np.testing.assert_array_equal(stored.v, flow[1])


def test_step_thins_every_format(tmp_path):
    field = FlowField(flow=ROUGH[:, :50, :70], calibration=Calibration(pixel_size=2, y_axis="up"))
    for kind in ("nc", "mat", "txt", "flo"):
        write_field(tmp_path / f"a.{kind}", field, step=4)
    for kind in ("nc", "mat", "flo"):
        thinned = read_field(tmp_path / f"a.{kind}").flow
        np.testing.assert_allclose(thinned, ROUGH[:, 2:50:4, 2:70:4], atol=5e-4)
    x, y = np.meshgrid(2 * np.arange(2, 70, 4), 2 * (49 - np.arange(2, 50, 4)))
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "a.txt")[:, :2].T, [x.ravel(), y.ravel()])
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["y"], y)
    np.testing.assert_array_equal(xarray.load_dataset(tmp_path / "a.nc").y, y[:, 0])


def test_derivatives_of_a_thinned_linear_flow():
    y, x = np.indices((20, 30))
    units = Calibration(pixel_size=3, time_step=0.5, y_axis="up")
    flow = np.stack([0.1 * x + 0.2 * y, 0.7 * x + 0.3 * y])
    variables = FlowField(flow=flow, calibration=units).thinned(3).variables(divergence=True)
    np.testing.assert_allclose(variables["vorticity"][0], -(0.7 - 0.2) / 0.5, rtol=1e-6)
    np.testing.assert_allclose(variables["divergence"][0], (0.1 + 0.3) / 0.5, rtol=1e-6)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("kind", ["nc", "mat", "flo"])
def test_an_estimate_is_written_as_it_is(tmp_path, pair, batched, kind):
    result = torchfbm.estimate(*(f if batched else f[0, 0] for f in pair[:2]), preset="fast")
    write_field(tmp_path / f"a.{kind}", result)
    back = read_field(tmp_path / f"a.{kind}")
    np.testing.assert_allclose(back.flow, result.flow.squeeze(), atol=5e-4)
    assert kind == "flo" or back.settings["hurst"] == float(result.hurst)
    with pytest.raises(ValueError, match="one pair"):
        write_field(tmp_path / "b.nc", result.flow.expand(3, -1, -1, -1))


def test_flo_marks_guesses_as_unknown_but_not_walls(tmp_path):
    column = np.indices((4, 6))[1]
    flow = np.where(column == 0, 0, np.ones((2, 4, 6)))
    write_field(tmp_path / "a.flo", FlowField(flow=flow, measured=column > 2, walls=column == 0))
    np.testing.assert_array_equal(read_flo(tmp_path / "a.flo")[0, 0], [0, np.nan, np.nan, 1, 1, 1])
