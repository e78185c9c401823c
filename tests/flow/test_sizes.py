"""Accuracy under each of the schedules that a frame's size selects."""

import functools

import pytest

from tests.helpers import error, seeded
from torchfbm import estimate
from torchfbm.data import particle_pair, turbulent_flow

# For each size, the errors in pixels of release 0ab1771: accurate and fast, on dense particles and
# on sparse ones.
RELEASED = {
    (56, 800): {"accurate": (0.0391, 0.0805), "fast": (0.0470, 0.1267)},
    (192, 200): {"accurate": (0.0386, 0.0915), "fast": (0.0506, 0.1221)},
    (256, 320): {"accurate": (0.0408, 0.0939), "fast": (0.0520, 0.1245)},
    (608, 640): {"accurate": (0.0337, 0.0649), "fast": (0.0384, 0.0833)},
}


@functools.cache
def pair_of(size, density):
    truth = turbulent_flow(size, 1.0, peak=4, outer=200, inner=16, generator=seeded(1))
    return particle_pair(truth, density=density, noise=0.02, generator=seeded(2))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("size", RELEASED, ids=str)
@pytest.mark.parametrize("preset", ["accurate", "fast"])
def test_each_schedule_is_no_worse_than_the_releases(preset, size, sparse):
    frame0, frame1, truth = pair_of(size, 0.012 if sparse else 0.05)
    result = estimate(frame0, frame1, preset=preset, uncertainty=True)
    assert result.converged
    assert result.measured.all()
    assert error(result.flow, truth) < 1.03 * RELEASED[size][preset][sparse]
    assert ((result.flow - truth).abs() < 1.96 * result.std).float().mean() > 0.9
