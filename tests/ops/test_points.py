import pytest
import torch
from scipy.ndimage import map_coordinates

from tests.helpers import randn, seeded
from torchfbm.ops.grids.torus import Torus, pixel_grid
from torchfbm.ops.interpolation.points import Points, whiten_spread

TORUS = Torus((40, 60), (20, 24))


def places(count, low=0.0, high=1.0):
    unit = low + (high - low) * torch.rand(2, count, generator=seeded(), dtype=torch.float64)
    return unit * torch.tensor([[60], [40]]) - 0.5


def test_two_taps_are_scipys_linear_interpolation_on_a_torus():
    field, at = randn(1, 1, *TORUS.shape), places(200, -1, 2)
    cells = (at.flip(0) + 0.5) / torch.tensor(TORUS.spacing)[:, None] - 0.5
    expected = map_coordinates(field[0, 0], cells, order=1, mode="grid-wrap")
    torch.testing.assert_close(Points(at, TORUS, 2)(field)[0], torch.from_numpy(expected))


@pytest.mark.parametrize(("margin", "wraps"), [(0.2, True), (0, False)])
def test_four_taps_are_exact_for_a_cubic(margin, wraps):
    def cubic(x, y):
        return x**3 - 2 * x * y**2 + y**3 * x**2 + 5

    centres = pixel_grid(TORUS.shape, torch.float64, "cpu") + 0.5
    field = cubic(centres[0] * 2.5 - 0.5, centres[1] * 2 - 0.5)[None, None]
    at = places(100, margin, 1 - margin)
    torch.testing.assert_close(Points(at, TORUS, 4, wraps=wraps)(field)[0], cubic(*at))


def test_each_point_reads_its_own_sample():
    samples = torch.arange(50) % 3
    points, field = Points(places(50), TORUS, 4, samples, 3), randn(3, 2, *TORUS.shape)
    alone = Points(places(50), TORUS, 4)(field[2:])
    torch.testing.assert_close(points(field)[:, 2::3], alone[:, 2::3])


@pytest.mark.parametrize("taps", [2, 4])
def test_whitening_flattens_the_spectrum_of_spread_noise(taps):
    def fall(field):
        power = torch.fft.rfft2(field[0]).abs().square().mean(0)
        return float(power[7:14, -4:].mean() / power[:3, :3].mean())

    field = Points(places(4000), TORUS, taps).adjoint(randn(200, 4000, seed=1))
    assert fall(field) < 0.6
    assert fall(whiten_spread(field, taps)) == pytest.approx(1, abs=0.12)
