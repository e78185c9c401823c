import math

import pytest
import torch

from tests.helpers import randn, seeded, uniform
from torchfbm import estimate, nn, unidirectionality
from torchfbm.analysis import is_unidirectional
from torchfbm.analysis.directionality import expected_shortfall
from torchfbm.data import particle_pair, texture
from torchfbm.experiments.directionality import KINDS, Directionality
from torchfbm.ops.grids.torus import pixel_grid

X, Y = pixel_grid((64, 96), torch.float64, "cpu")


def test_the_monogenic_signal_of_a_plane_wave():
    kx, ky = 2 * math.pi * 6 / 96, -2 * math.pi * 3 / 64
    phase, norm = (kx * X + ky * Y)[None, None], math.hypot(kx, ky)
    expected = torch.cat([phase.cos(), phase.sin() * kx / norm, phase.sin() * ky / norm], 1)
    torch.testing.assert_close(nn.MonogenicSignal(True)(phase.cos()), expected)
    torch.testing.assert_close(nn.RieszTransform(True)(phase.cos()), expected[:, 1:])
    result = unidirectionality(phase.cos()[0, 0], periodic=True)
    assert (result.measure, result.direction) == pytest.approx((1, math.atan2(ky, kx)))


@pytest.mark.parametrize("angle", [-1.2, 0, 0.5])
def test_a_wave_that_does_not_wrap_round(angle):
    result = unidirectionality(5 + torch.cos(0.9 * (X * math.cos(angle) + Y * math.sin(angle))))
    assert result.measure > 0.99
    assert result.direction.item() == pytest.approx(angle, abs=0.002)


def test_the_measure_is_equation_48():
    field = randn(1, 1, 15, 17).cumsum(-1)
    f, g, h = nn.MonogenicSignal(True)(field - field.mean()).flatten(2)[0]
    matrix = torch.tensor([[f @ f + g @ g - h @ h, 2 * g @ h], [2 * g @ h, f @ f - g @ g + h @ h]])
    expected = 2 * torch.linalg.eigvalsh(matrix)[-1] / (f @ f + g @ g + h @ h) - 1
    torch.testing.assert_close(unidirectionality(field, periodic=True).measure[0], expected)


def test_the_map_finds_the_striped_half():
    result = unidirectionality(torch.where(X < 48, torch.cos(Y), randn(64, 96)), window=16)
    assert result.measure[:, :36].min() > 0.9
    assert result.measure[:, 60:].mean() < 0.2
    assert result.direction[:, :36].abs().min() > 1.5


def test_figure_3_and_the_bound_on_false_alarms():
    isotropic, tilted, striped = (Directionality(draws=200).run(kind) for kind in KINDS)
    assert isotropic["measure"].max() < tilted["measure"].min()
    assert tilted["measure"].max() < striped["measure"].min()
    assert all(share <= rate for rate, share in striped["rejected"].items())
    assert isotropic["rejected"][0.3] == 1


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [0.1, 0.25])
def test_theorem_3(frequency):
    shortfall = 1 - Directionality(size=128, draws=500).run(frequency)["measure"].mean()
    assert shortfall.item() == pytest.approx(expected_shortfall(frequency, 128), rel=0.15)


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
def test_estimate_reports_stripes_and_anisotropy(pair):
    scene = torch.where(
        X < 48, 0.5 + 0.2 * torch.cos(0.5 * Y), texture((64, 96), 1, 1, seeded())[0, 0]
    )
    result = estimate(scene[1:], scene[:-1], directionality=True)
    assert result.stripes[:, :30].min() > 0.9 > 0.5 > result.stripes[:, 66:].mean()
    assert estimate(*pair[:2], directionality=True).isotropic.all()
    shear = uniform((64, 96), 1, 0) * torch.sin(Y / 4).float()
    result = estimate(*particle_pair(shear, generator=seeded())[:2], directionality=True)
    assert result.anisotropy > 0.9
    assert not result.isotropic


def test_fields_outside_the_model():
    with pytest.raises(ValueError, match="constant"):
        unidirectionality(torch.ones(16, 16))
    with pytest.raises(ValueError, match="every field would pass"):
        is_unidirectional(X, 0.01, 0.05)
