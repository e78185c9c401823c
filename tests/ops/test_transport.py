import math

import pytest
import torch

from tests.helpers import randn, relative, seeded, uniform
from torchfbm.data.movies import CELL, turbulent_fluid
from torchfbm.ops.grids.torus import Torus, pixel_grid
from torchfbm.ops.interpolation.transport import AlongPaths, from_middle, induced, links, sources

TORUS = Torus((48, 64), (24, 32))


def test_sources_are_the_curl_and_the_divergence_and_induce_the_flow():
    x, y = 2 * pixel_grid(TORUS.shape, torch.float64, "cpu")
    a, b = 2 * math.pi / 64, 2 * math.pi / 24
    flow = torch.stack([(a * x).sin() + (b * y).sin(), (2 * a * x).cos()])[None]
    found = sources(flow, TORUS, 2)
    assert relative(found[0, 0], -2 * a * (2 * a * x).sin() - b * (b * y).cos()) < 1e-9
    assert relative(found[0, 1], a * (a * x).cos()) < 1e-9
    assert relative(induced(found, TORUS), flow) < 1e-9


@pytest.mark.parametrize(("before", "expected"), [(0.5, [-3.5, -2, 0, 3]), (0.0, [-3, -2, 0, 2])])
def test_paths_add_up_the_flows_between_their_times(before, expected):
    flows = torch.cat([uniform((8, 8), speed, 0) for speed in (1, 2, 2, 4)])
    paths = from_middle(links(flows, before))
    assert [path.forth[:, 0].mean().item() for path in paths] == pytest.approx(expected)
    assert [-path.back[:, 0].mean().item() for path in paths] == pytest.approx(expected)


@pytest.mark.parametrize("count", [1, 2])
def test_transpose_is_the_adjoint(count):
    paths = from_middle(links(0.3 * randn(3, 2, 24, 32) + 1.2, 0.5))
    transport, x, y = AlongPaths(paths, TORUS, count), *randn(2, 3, 2, 24, 32, seed=1)
    assert (transport.carry(x) * y).sum() == pytest.approx((x * transport.adjoint(y)).sum())


def test_a_carried_flow_is_the_one_that_the_fluids_equations_give():
    fluid, flows = turbulent_fluid((96, 96), 2.0, 96.0, seeded()), []
    for _ in range(5):
        flows.append(fluid.velocity)
        fluid.advance(1.0)
    flows = torch.cat(flows)
    torus = Torus(tuple(CELL * n for n in flows.shape[2:]), tuple(flows.shape[2:]))
    transport = AlongPaths(from_middle(links(flows / CELL, 0.5)), torus, 1)
    middle = flows[2].expand_as(flows)
    assert relative(transport.carry(middle), flows) < 0.3 * relative(middle, flows)
