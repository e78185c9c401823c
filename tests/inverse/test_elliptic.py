import math

import pytest
import torch

from tests.helpers import randn, relative
from torchfbm import nn
from torchfbm.experiments.elliptic import SOLVER, ground_truth
from torchfbm.inverse import EllipticSolver, estimate_permeability, observe
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.solvers import fista


def manufactured_error(height, width):
    """u = x + y/2 and p = sin(2x) exp(y), with two Dirichlet and two flux edges."""
    columns, rows = pixel_grid((height, width), torch.float64, "cpu") + 0.5
    x, y = columns / width, rows / height
    exact = torch.sin(2 * x) * y.exp()
    source = -(x + 1.5 * y).exp() * (2 * torch.cos(2 * x) - 2.5 * torch.sin(2 * x))
    across, along = x[0], y[:, 0]
    solver = EllipticSolver(
        {"x0": 0.0, "y1": torch.sin(2 * across) * math.e},
        {
            "x1": 2 * math.cos(2) * (1 + 1.5 * along).exp(),
            "y0": -across.exp() * torch.sin(2 * across),
        },
    )
    return (solver((x + y / 2)[None, None], source) - exact).abs().max().item()


def test_second_order_convergence():
    coarse, fine = manufactured_error(24, 32), manufactured_error(48, 64)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_the_adjoint_is_the_exact_gradient():
    inputs = randn(2, 1, 4, 5), randn(2, 1, 4, 5, seed=1), randn(4, seed=2)

    def solve(u, source, edge):
        return EllipticSolver({"x0": edge}, {"y1": 0.3})(u, source)

    assert torch.autograd.gradcheck(solve, [x.requires_grad_() for x in inputs])
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(solve(*inputs).sum(), inputs, create_graph=True)


def test_observing_a_plane():
    x, y = (pixel_grid((8, 8), torch.float32, "cpu") + 0.5) / 8
    values = observe((x + 10 * y)[None, None], torch.tensor([[0.3, 0.7], [0.9, 0.1]]))
    torch.testing.assert_close(values, torch.tensor([[7.3, 1.9]]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [nn.BesovPrior(1.5, 2), nn.BesovPrior(0.5, 1), nn.TrigonometricPrior(1, 2, 2)]
)
def test_the_map_estimate_is_what_fista_finds(prior):
    truth, source = ground_truth(16)
    points = torch.cartesian_prod(*[torch.linspace(0.2, 0.8, 3)] * 2)
    readings = observe(SOLVER(truth / 8, source), points)[0]
    solution = estimate_permeability(
        readings, points, source, SOLVER, prior, noise=4, resolution=4, tolerance=1e-8
    )
    side = 4 + isinstance(prior, nn.TrigonometricPrior)
    slow = fista(
        lambda xi: (
            ((observe(SOLVER(prior.synthesize(xi, (16, 16)), source), points) - readings) / 4)
            .square()
            .sum()
            / 2
        ),
        lambda xi, step: (
            torch.nn.functional.softshrink(xi, step) if prior.p == 1 else xi / (1 + step)
        ),
        torch.zeros(1, 1, side, side).double(),
        step=1e-3,
        tolerance=1e-5,
    )
    assert solution.converged
    assert relative(solution.value, prior.synthesize(slow.value, (16, 16))) < 0.01


def test_problems_outside_the_model():
    with pytest.raises(ValueError, match="dirichlet must name an edge"):
        EllipticSolver({}, {"x0": 1.0})
    with pytest.raises(ValueError, match="each edge must be one of 'x0'"):
        EllipticSolver({"left": 0.0})
    with pytest.raises(ValueError, match=r"unit square, but \[1.5, 0.5\]"):
        observe(torch.zeros(1, 1, 4, 4), torch.tensor([[0.5, 0.5], [1.5, 0.5]]))
    with pytest.raises(ValueError, match="is it the logarithm"):
        SOLVER(torch.full((1, 1, 4, 4), 1e3), 1.0)
