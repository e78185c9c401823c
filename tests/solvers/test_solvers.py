import pytest
import torch

from tests.helpers import randn
from torchfbm.solvers import lbfgs, lbfgs_by_scales
from torchfbm.solvers.gauss_newton import gauss_newton_step
from torchfbm.solvers.quadratic import Quadratic


def test_gauss_newton_step_against_a_dense_solve():
    factor, point, gradient = randn(3, 12, 12), randn(3, 12, seed=1), randn(3, 12, seed=2)
    curvature, precision = factor @ factor.mT, randn(12, seed=3).exp()
    precision[:2] = torch.inf
    shift = torch.full((3, 1), 12.0).double()
    model = Quadratic(
        point, gradient, shift, lambda x: (curvature @ x[..., None])[..., 0] - shift * x
    )
    solution = gauss_newton_step(model, lambda x: x / (precision + shift), 100, 1e-10)
    right = (curvature @ point[..., None])[..., 0] - gradient
    expected = torch.linalg.solve(curvature[:, 2:, 2:] + precision[2:].diag(), right[:, 2:])
    torch.testing.assert_close(solution.value[:, 2:], expected)
    assert not solution.value[:, :2].any()
    assert solution.converged.all()
    assert solution.iterations < 30
    assert not gauss_newton_step(model, lambda x: x / (precision + shift), 2, 1e-10).converged.any()


def test_lbfgs_finds_the_end_of_rosenbrocks_valley():
    solution = lbfgs(
        lambda x: 1 + (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, -torch.ones(2).double()
    )
    assert solution.converged
    assert solution.value.tolist() == pytest.approx([1, 1], abs=1e-4)


def test_coarse_scales_stay_free_and_fine_ones_can_be_held():
    factor, right = randn(8, 6), randn(8, seed=1)
    scales, start = torch.tensor([0, 1, 2, 2, 3, 3]), torch.zeros(6).double()

    def objective(x):
        return (factor @ x - right).square().sum()

    for finest, count in ((None, 6), (2, 4)):
        value = lbfgs_by_scales(objective, start, scales, finest=finest).value
        expected = torch.linalg.lstsq(factor[:, :count], right).solution
        torch.testing.assert_close(value[:count], expected, atol=1e-4, rtol=0)
        assert not value[count:].any()


@pytest.mark.parametrize(
    "objective", [lambda x: 1e-9 * (x - 1).square().sum(), lambda x: (x - x.log()).sum()]
)
def test_lbfgs_with_a_tiny_objective_or_a_bounded_domain(objective):
    start = torch.tensor([50.0, 30.0]).double()
    assert lbfgs(objective, start).value.tolist() == pytest.approx([1, 1], abs=1e-3)
    assert lbfgs(objective, start, max_iterations=1).iterations == 1
