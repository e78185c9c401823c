"""Files that the programs themselves wrote."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import spearmanr

from torchfbm import io

# The program, the units, where y points, the shape of the values, and how many are invalid.
SAMPLES = {
    "davis/SOV2_01_100_davis.VC7": ("DaVis", "mm", "m/s", "up", (9204, 3), 879),
    "davis/SOV2_01_100_davis.txt": ("DaVis", "mm", "m/s", "up", (9204, 3), 879),
    "davis/SOV2_01_100_davis.dat": ("DaVis", "", "", "up", (9204, 3), 879),
    "davis/jet_B00001.VC7": ("DaVis", "mm", "m/s", "up", (16384, 2), 985),
    "davis/PTV_B00013.VC7": ("DaVis", "mm", "mm", "up", (1024, 2), 246),
    "insight/Run000001.T000.D000.P000.H001.L.vec": ("Insight", "mm", "m/s", "up", (3969, 2), 353),
    "openpiv/exp1_001_b.txt": ("OpenPIV", "", "", "down", (660, 2), 0),
    "openpiv/vortex.txt": ("OpenPIV", "", "", "up", (3717, 2), 2),
    "pivlab/pivlab_2017_excerpt.txt": ("PIVlab", "m", "m/s", "down", (24, 2), 13),
    "pivview/E00A1.nc": ("PIVview", "mm", "m/s", "up", (465, 2), 0),
    "pivview/avg.dat": ("PIVview", "mm", "m/s", "up", (465, 2), 0),
}


@pytest.fixture
def sample(outside_data):
    def sample(name, folder="vectors", **options):
        if not (outside_data / folder).is_dir():
            pytest.skip(f"the outside data have no {folder}/")
        return io.read_vectors(outside_data / folder / name, **options)

    return sample


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_is_described(sample, name):
    table = sample(name)
    described = (table.program, table.length_unit, table.velocity_unit, table.y_axis)
    assert (*described, table.values.shape, np.isnan(table.values).all(1).sum()) == SAMPLES[name]
    assert table.points.shape == (len(table.values), 2)


@pytest.mark.parametrize("name", [name for name in SAMPLES if "excerpt" not in name])
def test_v_has_the_sign_that_conserves_mass(sample, name):
    """Then du/dx and dv/dy tend to cancel."""
    table = sample(name)
    (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in table.points.T)
    flow = np.full((2, len(y), len(x)), np.nan)
    flow[:, row, column] = table.values.T[:2]
    along, across = np.gradient(flow[0], x, axis=1), np.gradient(flow[1], y, axis=0)
    assert spearmanr(along.ravel(), across.ravel(), nan_policy="omit").statistic < -0.05


def test_the_three_forms_of_one_davis_field_agree(sample):
    binary, text, tecplot = (sample(f"davis/SOV2_01_100_davis.{s}") for s in ("VC7", "txt", "dat"))
    assert_allclose(binary.values, tecplot.values, rtol=0, atol=4e-6)
    assert_allclose(binary.points, tecplot.points, rtol=0, atol=4e-6)
    # The text has six digits, so it is rounded by up to 5e-6 of each value.
    assert_allclose(binary.values, text.values, rtol=5e-6, atol=4e-6)
    assert_allclose(binary.points, text.points, rtol=5e-6, atol=4e-6)


def test_a_pivview_field_resembles_the_mean_of_its_series(sample):
    one, mean = sample("pivview/E00A1.nc"), sample("pivview/avg.dat")
    assert_allclose(one.points, mean.points, atol=1e-3)
    assert all(
        np.corrcoef(a, b)[0, 1] > 0.9 for a, b in zip(one.values.T, mean.values.T, strict=True)
    )


def test_simulations(sample):
    assert sample("cylinder/FluentSol.mat", "fields").values.shape == (19340, 2)
    table = sample("convection/PARTICLE_00541500.nc", "fields", columns="z,y,x,w,v,u")
    assert table.points.shape == table.values.shape == (64000, 3)


def test_vc7_agrees_with_readim7():
    extra = pytest.importorskip("readim7.extra")
    paths = sorted(Path(extra.get_sample_folder()).glob("*.VC7"))
    assert paths
    for path in paths:
        table, (buffer, _) = io.read_vectors(path), extra.get_Buffer_andAttributeList(str(path))
        planes = extra.buffer_as_array(buffer)[0].reshape(-1, len(table.points))
        assert_array_equal(table.flags, planes[0])
        count = table.values.shape[1]
        for node in np.flatnonzero(planes[0])[::50]:
            first = 1 + count * (min(int(planes[0, node]), 4) - 1)
            expected = planes[first : first + count, node] * buffer.scaleI.factor
            expected[1] *= np.sign(buffer.scaleY.factor)
            assert_allclose(table.values[node], expected, rtol=1e-4)
