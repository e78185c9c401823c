import math

import pytest
import torch

from tests.helpers import randn, seeded
from torchfbm.data.sheet import draw_spots
from torchfbm.images.spots import Shape, Windows

SIZE, COUNT, SIDE = (20, 26), 30, 12
SHAPE = Shape(aperture=0.7, aspect=0.1)


@pytest.fixture
def spots():
    """Some lie across the borders, and some beyond them."""
    x, y, width, flux = torch.rand(4, 2, COUNT, generator=seeded(), dtype=torch.float64)
    return torch.stack([36 * x - 5, 30 * y - 5, (0.45 + 0.4 * width).log(), 1 + flux])


def draw(spots, shape=SHAPE, periodic=False):
    return Windows(spots, shape, SIDE, SIZE, periodic).draw()


def test_a_whole_aperture_draws_what_the_generator_does(spots):
    x, y, log_width, flux = spots[:, 0].float()
    sigma = (log_width.exp() ** 2 - 1 / 12).sqrt()
    expected = draw_spots(torch.stack([x, y]), flux / (2 * math.pi * sigma**2), sigma, SIZE)
    torch.testing.assert_close(draw(spots, Shape())[0].float(), expected[0, 0], atol=1e-3, rtol=0)


def test_a_small_aperture_samples_the_gaussian(spots):
    x, y, log_width, flux = spots[:, 1, :, None, None]
    square = (torch.arange(SIZE[1]) - x) ** 2 + (torch.arange(SIZE[0])[:, None] - y) ** 2
    variance = (2 * log_width).exp()
    expected = (flux * (-square / 2 / variance).exp() / (2 * math.pi * variance)).sum(0)
    torch.testing.assert_close(draw(spots, Shape(0.1))[1], expected, atol=1e-4, rtol=0)


def test_a_periodic_frame_holds_the_spots_and_their_copies(spots):
    shifts = [(i * SIZE[1], j * SIZE[0], 0, 0) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    copies = sum(draw(spots + torch.tensor(shift)[:, None, None]) for shift in shifts)
    torch.testing.assert_close(draw(spots, periodic=True), copies)


@pytest.mark.parametrize("periodic", [False, True])
def test_push_is_the_derivative_and_pull_its_transpose(spots, periodic):
    windows = Windows(spots, SHAPE, SIDE, SIZE, periodic)
    change, frames = randn(*spots.shape, seed=1), randn(2, *SIZE, seed=2)
    ahead, behind = (draw(spots + step * change, periodic=periodic) for step in (1e-6, -1e-6))
    torch.testing.assert_close(windows.push(change), (ahead - behind) / 2e-6, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        (windows.push(change) * frames).sum(), (windows.pull(frames) * change).sum()
    )


def test_the_derivatives_by_the_shape_match_finite_differences(spots):
    windows = Windows(spots, SHAPE, SIDE, SIZE, False)
    wide, tall = windows.by_widths()
    by_aspect = (draw(spots, Shape(0.7, 0.1 + 1e-6)) - draw(spots)) / 1e-6
    torch.testing.assert_close(wide - tall, by_aspect, atol=1e-4, rtol=0)
    by_aperture = (draw(spots, Shape((0.7**4 + 1e-5) ** 0.25, 0.1)) - draw(spots)) / 1e-5
    assert (windows.by_aperture() - by_aperture).norm() < 0.05 * by_aperture.norm()


@pytest.mark.parametrize("weighted", [False, True])
def test_gram_holds_the_blocks_of_the_dense_normal_matrix(spots, weighted):
    windows = Windows(spots, SHAPE, SIDE, SIZE, False)
    weights = randn(2, *SIZE).abs() if weighted else None
    units = torch.eye(4 * COUNT, dtype=torch.float64).view(-1, 4, 1, COUNT).expand(-1, 4, 2, -1)
    jacobian = torch.stack([windows.push(unit) for unit in units]).unflatten(0, (4, COUNT))
    counted = jacobian * weights if weighted else jacobian
    expected = torch.einsum("infyx,jnfyx->ijfn", counted, jacobian)
    torch.testing.assert_close(windows.gram(weights), expected)
