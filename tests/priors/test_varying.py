import math

import pytest
import torch

from tests.helpers import error, randn, seeded
from torchfbm import estimate, nn
from torchfbm.data import scene
from torchfbm.ops.grids.flow_grid import FlowGrid
from torchfbm.ops.grids.torus import Torus
from torchfbm.ops.spectral.fourier import from_fourier, to_fourier
from torchfbm.ops.spectral.octaves import EDGES, below, octaves
from torchfbm.ops.spectral.wavenumbers import below_nyquist, squared_wavenumber
from torchfbm.priors import FractionalBrownian
from torchfbm.priors.gaussian import Gaussian
from torchfbm.priors.local_fit import LocalSpectrum
from torchfbm.priors.varying import VaryingFBM

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")

LIKE = torch.float64, torch.device("cpu")
GRID = FlowGrid((24, 32), Torus((24, 32), (12, 16)))
SHIFT = torch.full((1, 1, 1, 1), 0.4, dtype=torch.float64)
UNIT = torch.eye(384, dtype=torch.float64).reshape(-1, 2, 12, 16)
ONE_PRIOR = FractionalBrownian(varying=False)


def varying(share, blend):
    """A prior with wildly uneven gains."""
    hurst, weight = torch.ones_like(SHIFT), 3 * torch.ones_like(SHIFT)
    whole = FractionalBrownian(hurst=hurst, weight=weight, divergent_share=share)
    parts = 2 if share else 1
    variances = [(3 * randn(1, parts, *o.torus.shape)).exp() for o in octaves(GRID.torus, *LIKE)]
    local = LocalSpectrum(SHIFT.new_full((1, parts, 1, 1), blend), variances)
    return VaryingFBM(whole.symbols, GRID, UNIT[:1, :, 0, :0], False, whole.given, local=local)


@pytest.mark.parametrize("torus", [Torus((320, 200), (160, 100)), Torus((75, 90), (19, 22))])
def test_the_octaves_add_up_to_the_field(torus):
    spectrum = to_fourier(randn(1, 1, *torus.shape)) * below_nyquist(
        torus.shape, torus.shape, *LIKE
    )
    k2, bank = squared_wavenumber(torus, *LIKE), octaves(torus, *LIKE)
    total = spectrum * below(k2, EDGES[0])
    for octave in bank:
        octave.merge(octave.split(spectrum), total)
    expected = spectrum * below(k2, EDGES[len(bank)])
    torch.testing.assert_close(
        from_fourier(total, torus.shape), from_fourier(expected, torus.shape)
    )


@pytest.mark.parametrize("share", [0.0, 0.3])
@pytest.mark.parametrize("blend", [0.5, 1.0])
def test_the_resolvent_is_that_of_a_gaussian_prior(share, blend):
    wiener = (SHIFT * varying(share, blend).resolvent(SHIFT)(UNIT)).flatten(1)
    torch.testing.assert_close(wiener, wiener.T)
    values = torch.linalg.eigvalsh(wiener)
    assert -1e-12 < values.min() < values.max() < 1 + 1e-12
    assert ((values > 1e-9).sum() > 192) == (share > 0)  # or half the modes are forbidden


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_with_no_blend_it_is_the_stationary_prior(share):
    prior = varying(share, 0.0)
    torch.testing.assert_close(
        prior.resolvent(SHIFT)(UNIT),
        Gaussian(prior.symbols, GRID, prior.like).resolvent(SHIFT)(UNIT),
    )
    torch.testing.assert_close(prior.amplitude(SHIFT), SHIFT.new_ones(1, 1, 24, 32))


@pytest.mark.parametrize(("share", "blend"), [(0.0, 1.0), (0.3, 0.5)])
def test_draws_have_the_covariance_of_the_resolvent_of_the_priors_noise(share, blend):
    (resolvent, draw), generator = varying(share, blend).sampler(SHIFT), seeded()

    def white(torus, components):
        noise = torch.randn(
            6000, components, *torus.shape, generator=generator, dtype=torch.float64
        )
        return noise / math.sqrt(math.prod(torus.spacing))

    matrix, draws = resolvent(UNIT).flatten(1), draw(white).flatten(1)
    expected = (matrix - 0.4 * matrix @ matrix) / 4  # S R S, per area of a cell
    torch.testing.assert_close(
        draws.T @ draws / 6000, expected, atol=0.08 * expected.max().item(), rtol=0
    )


@pytest.mark.parametrize(
    ("name", "limit"), [("jet", 0.9), ("vortex", 0.75), ("shear", 0.95), ("shock", 0.75)]
)
def test_it_beats_one_prior_on_uneven_flows(name, limit):
    *frames, truth, _ = scene(name, (224, 288), generator=seeded(1))
    assert error(estimate(*frames).flow, truth) < limit * error(
        estimate(*frames, prior=ONE_PRIOR).flow, truth
    )


def test_the_map_is_high_in_a_jet_and_low_around_it():
    *frames, truth, _ = scene("jet", (224, 288), generator=seeded(1))
    result, speed = estimate(*frames), truth.norm(dim=1)
    assert result.amplitude.shape == (1, 224, 288)
    assert result.amplitude[speed > 2].median() > 1 > 0.2 > result.amplitude[speed < 0.01].median()
    assert nn.LerayProjector()(result.flow).sub(result.flow)[..., 16:-16, 16:-16].abs().max() < 0.05
    # The layer finds the flow more probable with its map than without.
    prior = nn.FBMPrior(1.0)
    likelihoods = [
        min(prior.negative_log_likelihood(truth, amplitude=2.0**n * local) for n in range(-12, 2))
        for local in (result.amplitude, 1.0)
    ]
    assert likelihoods[0] < likelihoods[1]


def test_a_given_weight_means_one_prior_for_the_frame():
    frames = scene("vortex", (128, 160), generator=seeded())[:2]
    result = estimate(*frames, weight=50.0)
    assert (result.amplitude == 1).all()
    assert torch.equal(result.flow, estimate(*frames, prior=ONE_PRIOR, weight=50.0).flow)


def test_even_turbulence_keeps_one_prior(pair):
    assert torch.equal(estimate(*pair[:2]).flow, estimate(*pair[:2], prior=ONE_PRIOR).flow)
