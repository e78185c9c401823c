import math

import pytest
import torch

from tests.helpers import relative, seeded
from torchfbm.data import turbulent_movie
from torchfbm.data.movies import film, turbulent_fluid
from torchfbm.data.navier_stokes import NavierStokes
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.ops.interpolation.warp import warp

K = 2 * math.pi / 32


def taylor_green(x, y):
    return torch.stack([(K * x).sin() * (K * y).cos(), -(K * x).cos() * (K * y).sin()])[None]


@pytest.mark.parametrize(("cell", "drift"), [(1, (0, 0)), (2, (1.5, -0.5))])
def test_a_taylor_green_vortex_decays_and_drifts_as_its_closed_form_says(cell, drift):
    viscosity, time = 0.8, 12.0
    x, y = (pixel_grid((32 // cell, 64 // cell), torch.float64, "cpu") + 0.5) * cell
    mean = torch.tensor(drift).view(2, 1, 1)
    fluid = NavierStokes(2 * taylor_green(x, y) + mean, viscosity, cell)
    fluid.advance(time)
    moved = taylor_green(x - drift[0] * time, y - drift[1] * time)
    assert (
        relative(fluid.velocity - mean, 2 * math.exp(-2 * viscosity * K**2 * time) * moved) < 1e-4
    )


def test_tracers_keep_to_the_vortexs_streamlines():
    x, y = pixel_grid((32, 32), torch.float64, "cpu")
    start = 32 * torch.rand(1, 2, 1, 50, generator=seeded(), dtype=torch.float64)
    end = NavierStokes(2 * taylor_green(x, y), 0.1).advance(10.0, start)
    assert (end - start).norm(dim=1).mean() > 5
    assert ((K * end).sin().prod(1) - (K * start).sin().prod(1)).abs().max() < 1e-4


def test_without_viscosity_turbulence_changes_but_keeps_its_energy():
    start = turbulent_fluid((64, 64), 3.0, 48.0, seeded()).velocity.double()
    fluid = NavierStokes(start, 0.0, 2)
    fluid.advance(10.0)
    assert relative(fluid.velocity, start) > 0.3
    assert fluid.velocity.norm() / start.norm() == pytest.approx(1, abs=1e-4)


def test_the_flow_sits_at_the_middle_of_each_path():
    rate, length = 0.3, 80  # the fluid round a frame of 64 pixels repeats after this

    def advance(time, points):  # a shear, in a stream across it
        x, y = points.split(1, 1)
        return torch.cat([x + 8 * rate * time * (2 * math.pi * y / length).sin(), y + 4 * time], 1)

    flow = film(advance, (64, 64), [0, 1], generator=seeded()).flow[0]
    start = torch.arange(64.0)[:, None] - 2
    assert (flow[0] - 8 * rate * (2 * math.pi * start / length).sin()).abs().max() < 1e-3


@pytest.mark.parametrize(("tracer", "left"), [("dye", 0.03), ("particles", 0.2)])
def test_the_true_flow_carries_each_frame_to_the_next(tracer, left):
    options = {"tracer": tracer, "diameter": 4, "peak": 2}
    frames, flow = turbulent_movie((64, 96), [0, 1, 3], generator=seeded(), **options)
    assert flow.shape == (2, 2, 64, 96)
    assert flow[1].norm() / flow[0].norm() == pytest.approx(2, abs=0.1)
    first, second = frames[:-1, None], frames[1:, None]
    difference = (warp(second, flow / 2) - warp(first, -flow / 2))[..., 4:-4, 4:-4]
    assert difference.std() < left * (second - first).std()
    assert torch.equal(
        frames, turbulent_movie((64, 96), [0, 1, 3], generator=seeded(), **options)[0]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"times": 1}, "2 frames"), ({"times": [0, 2, 1]}, "times"), ({"tracer": "smoke"}, "tracer")],
)
def test_bad_settings_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        turbulent_movie((32, 32), **options)
