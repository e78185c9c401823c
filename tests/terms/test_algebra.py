"""Terms as losses, and their sums, multiples and compositions."""

import numpy as np
import pytest
import torch

from tests.helpers import error, lattice, randn, seeded
from torchfbm import estimate, nn
from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.flow.presets import PRESETS
from torchfbm.images.frames import Frames
from torchfbm.ops.grids.flow_grid import FlowGrid
from torchfbm.priors import FractionalBrownian
from torchfbm.solvers.loop import Status, solve_map
from torchfbm.solvers.schedule import Stage
from torchfbm.terms import FrameDifference, RigidSpots, Term, Vectors
from torchfbm.terms.binding import Binding

# What two cameras at ±35° see of a vector (u, v, w).
CAMERAS = torch.tensor([[[0.82, 0, side * 0.57], [0, 1, 0]] for side in (1, -1)])


def seen_by(matrix, field):
    return torch.einsum("ij,bj...->bi...", matrix.to(field), field)


def test_three_components_on_a_plane_from_two_cameras():
    in_plane, other = (
        turbulent_flow((96, 112), 1.2, peak=1, inner=20, generator=seeded(k)) for k in (1, 2)
    )
    truth, terms = torch.cat([in_plane, other[:, :1]], 1), []
    for k, matrix in enumerate(CAMERAS):
        pair = particle_pair(seen_by(matrix, truth), noise=0.01, generator=seeded(k))
        frames = Frames(*pair[:2], reference="midpoint", periodic=False)
        grid = frames.grid(2)
        terms.append(FrameDifference().bind(Binding(frames, grid, 3)) @ matrix)
    start, schedule = torch.zeros(1, 3, *grid.torus.shape), PRESETS["accurate"].schedule
    found = solve_map(sum(terms), FractionalBrownian(), start, grid, schedule)
    assert found.status is Status.CONVERGED
    errors = (grid.to_pixels(found.mean) - truth).square().mean((0, 2, 3)).sqrt()
    assert (errors < 0.12 * truth.std((0, 2, 3))).all()
    one_camera = solve_map(terms[0], FractionalBrownian(), start, grid, schedule).mean
    assert error(grid.to_pixels(one_camera), truth) > 3 * errors.norm()


def test_three_components_from_vectors_are_what_a_dense_solve_gives():
    grid, points = FlowGrid.around((9, 11), True), randn(2, 60, 2).sigmoid() * torch.tensor([10, 8])
    given = [Vectors(at, randn(60, 2, seed=k), 0.5) for k, at in enumerate(points, 1)]
    prior, start = (
        FractionalBrownian(hurst=0.5, weight=2.0, divergent_share=0.3),
        randn(1, 3, 9, 11),
    )

    def cost(x):
        data = given[0] @ CAMERAS[0] + given[1] @ CAMERAS[1]
        return data(x, periodic=True) + prior(x, periodic=True)

    hessian = torch.autograd.functional.hessian(cost, start).reshape(297, 297)
    slope = torch.autograd.functional.jacobian(cost, 0 * start).flatten()
    bound = [term._on(grid, start, True) for term in given]
    for term in bound:
        term.informs = True
    data = bound[0] @ CAMERAS[0] + bound[1] @ CAMERAS[1]
    found = solve_map(data, prior, start, grid, [Stage(iterations=200)]).mean
    torch.testing.assert_close(found.flatten(), torch.linalg.solve(hessian, -slope))


def test_a_call_gives_the_sum_of_the_costs(pair):
    frames, flow = pair[:2], pair.flow.clone().requires_grad_()
    difference, probe = FrameDifference(), Vectors([[3.5, 2.0]], [[1.0]], 0.5)
    total = np.float64(2) * difference + probe @ [[0.6, 0.8]] * 3
    options = {"reference": "first", "mask": torch.arange(112).expand(96, -1) > 20}
    expected = 2 * difference(*frames, flow, **options) + 3 * probe(
        seen_by(torch.tensor([[0.6, 0.8]]), flow)
    )
    torch.testing.assert_close(total(*frames, flow=flow, **options), expected)
    with pytest.raises(TypeError, match="no term of the sum takes refrence"):
        total(*frames, flow, refrence="first")


def test_a_factor_and_a_matrix_can_be_learnt():
    factor, matrix = torch.nn.Parameter(torch.tensor(2.0)), torch.nn.Parameter(torch.eye(2))
    term = factor * Vectors([[3.5, 2.0]], [[1.0, 2.0]], 1) @ matrix + Vectors([[0, 0]], [[1, 1]], 1)
    assert set(term.parameters()) == {factor, matrix}
    term(torch.ones(1, 2, 5, 5)).backward()
    assert factor.grad.item() == pytest.approx(1 / 50)
    torch.testing.assert_close(matrix.grad, torch.tensor([[0, 0], [-2, -2]]) / 25)


@pytest.mark.parametrize(
    ("misuse", "kind", "message"),
    [
        (lambda t: 0 * t, ValueError, "factor must be one number above 0"),
        (lambda t: t * float("nan"), ValueError, "factor must be one number above 0"),
        (lambda t: t @ [1, 0], ValueError, "composed with a matrix"),
        (lambda t: t + FractionalBrownian(), TypeError, "only terms add, and Fract"),
        (lambda t: nn.DFDLoss() + t, TypeError, "only terms add, and DFDLoss"),
        (lambda t: t @ [[0, 0]], ValueError, "finite numbers that are not all 0"),
        (
            lambda t: estimate(*randn(2, 16, 16), data=2 * t @ -np.eye(2)),
            ValueError,
            "no matrix here",
        ),
        (lambda t: t + 1, TypeError, "unsupported operand"),
        (lambda t: t * t, TypeError, "unsupported operand"),
        (lambda t: (t @ CAMERAS[0])(*randn(3, 1, 2, 16, 16)), ValueError, "has 2 components, so"),
        (
            lambda t: t(*randn(2, 1, 1, 16, 16), randn(1, 2, 16, 17)),
            ValueError,
            "frames' batch and size",
        ),
        (lambda t: t(*randn(2, 16, 16), randn(1, 2, 16, 16)), ValueError, "frame0 must have shape"),
    ],
)
def test_misuse(misuse, kind, message):
    with pytest.raises(kind, match=message):
        misuse(FrameDifference())


@pytest.mark.parametrize("reference", ["midpoint", "first"])
def test_the_frame_difference_is_least_where_its_reference_puts_the_flow(reference):
    flow = turbulent_flow((96, 96), 1.5, peak=6, inner=30, generator=seeded())
    *frames, truth = particle_pair(flow, reference=reference, generator=seeded())
    terms = {name: FrameDifference(reference=name) for name in ("midpoint", "first")}
    costs = {name: term(*frames, truth) for name, term in terms.items()}
    assert min(costs, key=costs.get) == reference
    assert FrameDifference()(*frames, truth) == costs["midpoint"] == RigidSpots()(*frames, truth)
    assert FrameDifference()(*frames, truth, reference=reference) == costs[reference]
    assert error(estimate(*frames, data=2 * terms[reference]).flow, truth) < 0.05


def test_the_solvers_parts_serve_as_losses_for_torchs_own_optimiser(pair):
    *frames, truth = (x[..., :48, :48] for x in pair)
    data, prior = FrameDifference(), FractionalBrownian(hurst=1.0, weight=3.0)
    coarse = torch.zeros(1, 2, 8, 8, requires_grad=True)  # since fine modes would be too stiff
    optimiser = torch.optim.LBFGS([coarse], max_iter=40, line_search_fn="strong_wolfe")

    def flow():
        return truth + 0.5 + torch.nn.functional.interpolate(coarse, (48, 48), mode="bicubic")

    def closure():
        optimiser.zero_grad()
        (cost := 1000 * (data(*frames, flow()) + prior(flow()))).backward()
        return cost.detach()

    optimiser.step(closure)
    assert error(flow(), truth) < 0.05


class Doppler(Term):
    def __init__(self, speed, pointwise, std=0.03):
        self.speed, self.pointwise, self.std = speed, pointwise, std

    def forward(self, flow):
        return ((flow[:, 1] - self.speed) / self.std).square().mean() / 2


def test_a_users_measurement_gives_the_same_with_and_without_a_line_search(pair):
    speed = pair.flow[:, 1] + 0.03 * randn(96, 112, dtype=torch.float32)
    quick, careful = (
        estimate(*pair[:2], data=FrameDifference() + Doppler(speed, flag)) for flag in (True, False)
    )
    assert error(quick.flow, careful.flow) < 0.01
    assert error(quick.flow, pair.flow) < 0.75 * error(estimate(*pair[:2]).flow, pair.flow)


def test_a_users_term_may_compare_the_frames(pair):
    loss = nn.DFDLoss(reference="midpoint")

    class Own(Term):
        def forward(self, frame0, frame1, flow):
            return loss(frame0, frame1, flow)

    assert torch.equal(estimate(*pair[:2], data=Own()).flow, estimate(*pair[:2], data=loss).flow)


@pytest.mark.parametrize("std", [0.01, 1e-3, 1e-8])
@pytest.mark.parametrize("patchy", [False, True])
def test_a_very_precise_measurement_does_not_upset_the_steps(pair, std, patchy):
    stds = torch.where(patchy & (randn(96, 112) > -1), 1.0, std)
    result = estimate(*pair[:2], data=FrameDifference() + Doppler(pair.flow[:, 1], True, stds))
    assert result.converged
    assert (result.flow - pair.flow)[:, 1].abs().mean() < 0.005
    assert error(result.flow, pair.flow) < 0.025


def test_a_factor_that_balances_two_frame_terms_leaves_the_vectors_their_weight(pair):
    class Own(Term):
        def __init__(self, scale):
            self.scale = scale

        def forward(self, frame0, frame1, flow):
            return self.scale * nn.DFDLoss(reference="midpoint")(frame0, frame1, flow)

    *frames, truth = (x[..., :40, :40] for x in pair)
    points, values = lattice(truth, 40)
    given = FrameDifference() + Vectors(points, values + 0.2, 0.1)
    shifts = [
        (estimate(*frames, data=given + own).flow - truth).mean()
        for own in (Own(5), 100 * Own(0.05))
    ]
    assert 0.5 < shifts[1] / shifts[0] < 1.1


def test_what_training_has_made_negative_is_refused(pair):
    factor, std = (torch.nn.Parameter(torch.tensor(1.0)) for _ in range(2))
    layer = nn.MAPFlow(
        data=FrameDifference() + factor * Vectors([[3, 4]], [[1, 1]], std), preset="fast"
    )
    for parameter, message in ((std, "std must be above 0"), (factor, "factor must be one number")):
        parameter.data.neg_()
        with pytest.raises(ValueError, match=message):
            layer(*pair[:2])


def test_an_empty_batch_costs_nothing(pair):
    *frames, flow = (x[:0] for x in pair)
    data = FrameDifference() + Vectors([[3, 4]], [[1, 1]], 1)
    assert data(*frames, flow) == FractionalBrownian(hurst=1.0, weight=1.0)(flow) == 0
