"""The projector between walls, on oblong cells and round obstacles."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import torch

from benchmarks.projector import channel_error, cylinder_error, sampled
from tests.helpers import randn, relative
from torchfbm import analysis, nn
from torchfbm.nn import obstacles

each_derivative = pytest.mark.parametrize("derivative", ["spectral", "central", "staggered"])
each_difference = pytest.mark.parametrize("derivative", ["central", "staggered"])
BOUNDARIES = ("open", "periodic", "wall")


def matrix_of(function, size):
    n = len(size) * math.prod(size)
    return function(torch.eye(n, dtype=torch.float64).reshape(n, len(size), *size)).flatten(1).T


@each_derivative
@pytest.mark.parametrize("size", [(6, 7), (5, 4, 6)])
def test_every_box_gives_an_orthogonal_projection_without_divergence(size, derivative):
    for boundary in itertools.product(BOUNDARIES, repeat=len(size)):
        box = {"spacing": (0.3, 0.1, 0.2)[: len(size)], "boundary": boundary}
        project = nn.LerayProjector(**box, derivative=derivative)
        matrix = matrix_of(project, size)
        torch.testing.assert_close(matrix, matrix.T, atol=1e-12, rtol=0)
        torch.testing.assert_close(matrix @ matrix, matrix, atol=1e-12, rtol=0)
        flow = randn(2, len(size), *size)
        assert analysis.divergence(flow, **box, derivative=derivative).abs().max() > 1
        assert analysis.divergence(project(flow), **box, derivative=derivative).abs().max() < 1e-11


@pytest.mark.parametrize("with_solid", [False, True])
def test_central_projection_against_the_null_space_of_numpy_s_gradient(with_solid):
    size, solid = (7, 9), torch.zeros(7, 9, dtype=torch.bool)
    solid[2:4, 3:6] = with_solid

    def constraints(flow):
        u, v = flow.numpy().transpose(1, 0, 2, 3)
        rows = [np.gradient(u, 0.3, axis=2) + np.gradient(v, 0.1, axis=1)]
        rows += [3 * v[:, 0] - v[:, 1], 3 * v[:, -1] - v[:, -2], flow.numpy()[..., solid]]
        return torch.from_numpy(np.hstack([row.reshape(len(u), -1) for row in rows]))

    basis = scipy.linalg.null_space(matrix_of(constraints, size))
    project = nn.LerayProjector(spacing=(0.3, 0.1), boundary=("open", "wall"), derivative="central")
    found = matrix_of(lambda flow: project(flow, solid if with_solid else None), size)
    np.testing.assert_allclose(found, basis @ basis.T, atol=1e-10)


@each_derivative
def test_a_manufactured_channel_flow_comes_back(derivative):
    assert channel_error(derivative) < 0.01


@each_derivative
def test_a_flow_in_a_closed_cavity_comes_back(derivative):
    def vortex(x, y, z):
        return (
            x.sin() * y.cos() * z.cos(),
            x.cos() * y.sin() * z.cos(),
            -2 * x.cos() * y.cos() * z.sin(),
        )

    def gradient(x, y, z):
        return y * z, x * z, x * y

    size, spacing = (24, 36, 30), (math.pi / 30, math.pi / 36, math.pi / 24)
    flow, extra = (sampled(f, size, spacing, derivative) for f in (vortex, gradient))
    project = nn.LerayProjector(spacing=spacing, boundary="wall", derivative=derivative)
    assert relative(project(flow + extra / 5), flow) < 0.01


@each_difference
def test_a_pure_strain_passes_open_borders_unchanged(derivative):
    strain = sampled(lambda x, y: (x - 40, 9 - y), (64, 96), (1.0, 0.5), derivative)
    torch.testing.assert_close(
        nn.LerayProjector(spacing=(1, 0.5), derivative=derivative)(strain), strain
    )


def test_the_central_head_passes_the_default_check():
    for options in ({}, {"boundary": "wall"}):
        head = nn.LerayHead(torch.nn.Identity(), derivative="central", **options)
        assert analysis.divergence(head(randn(1, 2, 64, 64))).abs().max() < 1e-11


@pytest.mark.parametrize(
    ("derivative", "radius"), [("spectral", 12), ("staggered", 12), ("central", 16)]
)
def test_potential_flow_round_a_cylinder(derivative, radius):
    assert cylinder_error(derivative, radius) < 0.05


@each_difference
@pytest.mark.parametrize("size", [(24, 30), (8, 9, 10)])
@pytest.mark.parametrize(("dtype", "limit"), [(torch.float64, 1e-10), (torch.float32, 3e-4)])
def test_any_obstacles_leave_no_divergence(derivative, size, dtype, limit):
    for seed, boundary in enumerate(BOUNDARIES):
        box = {"spacing": (1, 0.4, 2)[: len(size)], "boundary": boundary, "derivative": derivative}
        flow, project = randn(3, len(size), *size, seed=seed).to(dtype), nn.LerayProjector(**box)
        solid = randn(3, *size, seed=seed + 9) > torch.tensor([1.0, 2.0, 9.0]).view(
            3, *[1] * len(size)
        )
        found = project(flow.masked_fill(solid[:, None], torch.nan), solid)
        assert not found.movedim(1, 0)[:, solid].any()
        assert analysis.divergence(found, **box).abs().max() < limit
        torch.testing.assert_close(project(found, solid), found, atol=10 * limit, rtol=0)
        torch.testing.assert_close(found[2], project(flow)[2], atol=limit, rtol=0)


@each_derivative
@pytest.mark.parametrize("thickness", [1, 2, 3])
def test_a_plate_across_a_channel_stops_it(derivative, thickness):
    solid = torch.zeros(12, 20, dtype=torch.bool)
    solid[:, 9 : 9 + thickness] = True
    stream = torch.stack([torch.ones(12, 20), torch.zeros(12, 20)])[None]
    project = nn.LerayProjector(boundary=("periodic", "wall"), derivative=derivative)
    assert project(stream, solid).abs().max() < 1e-4


@each_derivative
def test_gradients_round_obstacles_match_finite_differences(derivative):
    solid, flow = randn(6, 8, seed=3) > 1, randn(2, 2, 6, 8).requires_grad_()
    project = nn.LerayProjector(boundary=("open", "wall"), spacing=(2, 1), derivative=derivative)
    options = {"inputs": (flow, solid), "fast_mode": True}
    assert torch.autograd.gradcheck(project, **options, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(project, **options)


@pytest.mark.parametrize("scale", [1e-25, 0, 1e25])
def test_the_solve_takes_any_unit(scale):
    project, solid = nn.LerayProjector(derivative="central"), randn(12, 12, seed=1) > 1.5
    flow = randn(1, 2, 12, 12).float()
    expected = scale * project(flow, solid)
    torch.testing.assert_close(project(scale * flow, solid), expected, atol=1e-4 * scale, rtol=0)


def test_a_spectral_projector_without_obstacles_ignores_the_mask():
    project, flow = nn.LerayProjector(boundary=("open", "wall")), randn(1, 2, 9, 12)
    torch.testing.assert_close(project(flow, torch.zeros(9, 12)), project(flow))


def test_an_unfinished_solve_warns(monkeypatch):
    monkeypatch.setattr(obstacles, "MOST_ITERATIONS", 2)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        nn.LerayProjector(derivative="central")(randn(1, 2, 12, 12), randn(12, 12) > 1)


@pytest.mark.parametrize(
    ("options", "solid", "message"),
    [
        ({"boundary": "walls"}, None, "boundary must be one of"),
        ({"boundary": "wall", "periodic": True}, None, "contradicts"),
        ({"boundary": ("periodic", "wall"), "periodic": (False, True)}, None, "contradicts"),
        ({"boundary": ("wall",) * 3}, None, "has 3 entries"),
        ({"derivative": "upwind"}, None, "derivative must be one of"),
        ({"derivative": "central"}, None, "takes 4 to 4096 cells"),
        ({}, torch.zeros(8, 3), r"solid must have shape \(3, 8\)"),
        ({}, torch.full((3, 8), 0.5), "solid must be True or 1"),
    ],
)
def test_bad_options_are_named(options, solid, message):
    with pytest.raises(ValueError, match=message):
        nn.LerayProjector(**options)(torch.zeros(1, 2, 3, 8), solid)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("derivative", "spacing", "solid"),
    [
        ("staggered", None, torch.arange(80).expand(48, 80) == 0),
        ("spectral", None, torch.arange(80).expand(48, 80) == 0),
        ("central", (4, 1), randn(48, 80) > 0.8),
        ("staggered", (1000, 1), randn(48, 80) > 2),
    ],
)
def test_float32_stops_at_its_round_off(derivative, spacing, solid):
    stream = torch.stack([torch.ones(48, 80), torch.zeros(48, 80)])[None]
    project = nn.LerayProjector(
        spacing=spacing, boundary=("periodic", "wall"), derivative=derivative
    )
    assert (project(stream, solid) - project(stream.double(), solid)).norm() < 0.01 * stream.norm()


def test_a_nan_stays_in_its_sample():
    flow, solid = randn(2, 2, 12, 12), randn(12, 12) > 1.5
    project = nn.LerayProjector(derivative="central")
    expected = project(flow[1:], solid)
    flow[0] = torch.nan
    found = project(flow, solid.numpy())
    assert found[0, :, ~solid].isnan().all()
    torch.testing.assert_close(found[1:], expected)
