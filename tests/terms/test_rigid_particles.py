import pytest
import torch

from tests.helpers import error, randn, relative, seeded
from torchfbm import estimate, terms
from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.ops.interpolation.warp import Aligned
from torchfbm.terms.rigid_particles import remove_strain, strain_response

SIGMA = 3.0


def strained_spot(ndim):
    """A rigid Gaussian spot at the centre of a linear, incompressible flow, in aligned frames."""
    x = pixel_grid((33,) * ndim, torch.float64, "cpu")[None] - 16
    jacobian = 0.03 * randn(ndim, ndim)
    jacobian -= jacobian.trace() / ndim * torch.eye(ndim)
    flow = torch.einsum("ij,bj...->bi...", jacobian, x)
    frames = [
        100 * torch.exp(-(x + side * flow).square().sum(1, keepdim=True) / (2 * SIGMA**2))
        for side in (-0.5, 0.5)
    ]
    return Aligned(*frames, torch.ones_like(frames[0]), flow), x


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_response_is_exact_on_a_quadratic_scene(ndim):
    x = pixel_grid((7,) * ndim, torch.float64, "cpu")[None]
    jacobian, form = randn(ndim, ndim), randn(ndim, ndim, seed=1)
    scene = torch.einsum("ij,bi...,bj...->b...", form, x, x)[:, None]
    response = strain_response(scene, torch.einsum("ij,bj...->bi...", jacobian, x), False)
    inner = response[(..., *[slice(1, -1)] * ndim)]
    torch.testing.assert_close(inner, (jacobian * (form + form.T)).sum().expand_as(inner))


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_rigid_spot_leaves_its_variance_times_the_response(ndim):
    (frame0, frame1, _, flow), _ = strained_spot(ndim)
    scene = (frame0 + frame1) / 2
    expected = -(SIGMA**2) * strain_response(scene, flow, False)
    assert relative(expected, frame1 - frame0) < 0.06


def test_the_fit_removes_a_rigid_spots_difference_and_spares_others():
    aligned, x = strained_spot(2)
    scene, difference = (aligned.frame0 + aligned.frame1) / 2, aligned.frame1 - aligned.frame0
    moved = scene * x[:, :1]  # what a shift along x leaves
    rest = scene, aligned.flow, aligned.valid, False
    assert remove_strain(difference, *rest).norm() < 0.06 * difference.norm()
    assert relative(remove_strain(moved, *rest), moved) < 1e-6


def test_it_lowers_the_error_on_large_particles():
    truth = turbulent_flow((96, 96), 1.5, peak=5, inner=16, generator=seeded())
    frames = particle_pair(truth, diameter=5, density=0.03, generator=seeded())[:2]
    plain = estimate(*frames, data=terms.FrameDifference(photometric=False))
    assert error(estimate(*frames).flow, truth) < 0.8 * error(plain.flow, truth)
