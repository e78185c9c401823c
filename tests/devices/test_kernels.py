"""No solve uses a kernel that CUDA refuses in torch's deterministic mode.

The list is that of `torch.use_deterministic_algorithms` in torch 2.6, which is the longest.
"""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchfbm
from tests.helpers import seeded
from torchfbm.core.reductions import binned, kth_smallest, median
from torchfbm.data import particle_pair, turbulent_flow, turbulent_movie
from torchfbm.models import load_network
from torchfbm.terms import Vectors

REFUSED = ("kthvalue", "histc", "put", "max_unpool", "fractional_max_pool", "grid_sampler_2d_back")
REFUSED += ("grid_sampler_3d_back", "median.dim", "nanmedian.dim")
REFUSED_GRADIENTS = ("upsample_lin", "upsample_bi", "upsample_tri", "reflection_pad", "_adaptive")
REFUSED_GRADIENTS += ("avg_pool3d", "max_pool3d", "replication_pad1d", "replication_pad3d")


class Refusals(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.__name__
        if (
            name.startswith(REFUSED)
            or (name.startswith(REFUSED_GRADIENTS) and "backward" in name)
            or (name.startswith("bincount") and len(args) > 1 and args[1] is not None)
            or (name.startswith("cumsum") and args[0].is_floating_point())
            or (name.startswith("scatter_reduce") and "prod" in args[4:])
        ):
            self.found.add(name)
        return operation(*args, **(kwargs or {}))


@pytest.fixture
def deterministic():
    yield lambda: torch.use_deterministic_algorithms(True)
    torch.use_deterministic_algorithms(False)


FLOW = turbulent_flow((72, 88), 1.2, peak=3, inner=14, generator=seeded(1))
PAIR = particle_pair(FLOW, density=0.07, noise=0.01, generator=seeded(2))[:2]
MOVIE = turbulent_movie((48, 48), 4, peak=2, generator=seeded())[0]
TOP = torch.arange(72)[:, None].expand(72, 88) < 8
VOLUME = torch.rand(1, 1, 20, 20, 20, generator=seeded())
POINTS = 30 * torch.rand(200, 2, generator=seeded())
SOLVES = {
    **{
        preset: lambda preset=preset: torchfbm.estimate(*PAIR, preset=preset, uncertainty=True)
        for preset in ("fast", "accurate", "best")
    },
    "regions": lambda: torchfbm.estimate(*PAIR, walls=TOP, mask=~TOP.flip(0), reference="first"),
    "periodic": lambda: torchfbm.estimate(*PAIR, periodic=True),
    "learned": lambda: torchfbm.estimate(*PAIR, prior=load_network("prior2").prior),
    "volume": lambda: torchfbm.estimate(VOLUME, VOLUME.roll(1, -1), volume=True),
    "sequence": lambda: torchfbm.estimate_sequence(MOVIE, acceleration=True, uncertainty=True),
    "ensemble": lambda: torchfbm.estimate_ensemble(MOVIE[:-1], MOVIE[1:], uncertainty=True),
    "vectors": lambda: torchfbm.reconstruct(
        Vectors(POINTS, (POINTS.flip(1) / 5).sin()), (32, 32), uncertainty=True
    ),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_in_deterministic_mode(deterministic, name):
    usual = SOLVES[name]().flow
    deterministic()
    torchfbm.clear_cache()
    with Refusals() as refusals:
        flow = SOLVES[name]().flow
    assert refusals.found == set()
    torch.testing.assert_close(flow, usual, atol=1e-3, rtol=0)


def test_the_refused_kernels_are_noticed():
    values, bins = torch.rand(5), torch.arange(5)
    with Refusals() as refusals:
        values.median(), values.sort(), bins.bincount(), bins.cumsum(0)
        assert not refusals.found
        values.nanmedian(0), values.kthvalue(2), bins.bincount(values), values.cumsum(0)
    assert len(refusals.found) == 4


@pytest.mark.parametrize("length", [1, 2, 7, 8, 5000])
def test_the_replacements_give_what_torch_gives(length):
    values = torch.randn(3, 40, length, generator=seeded(length))
    bins = torch.randint(6, (length,), generator=seeded())
    torch.testing.assert_close(binned(values, bins, 7)[1, 2], bins.bincount(values[1, 2], 7))
    for rank in {1, (length + 1) // 2, length}:
        assert kth_smallest(values, rank).equal(values.kthvalue(rank).values)
    values[values > 0.3] = torch.nan
    for some in (values, values[0, :2]):
        torch.testing.assert_close(
            median(some), some.nanmedian(-1).values, equal_nan=True, rtol=0, atol=0
        )
