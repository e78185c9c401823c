import numpy as np
import pytest
import pywt
import torch
from scipy.integrate import trapezoid

from tests.helpers import divergence_free_part, error, randn, relative, seeded
from torchfbm import data, io, nn, sample_fbm
from torchfbm.analysis import vorticity
from torchfbm.ops.spectral.fourier import gradient

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def reference_transform(x, wavelet):
    for axis in range(2, x.ndim):
        level = x.shape[axis].bit_length() - 1
        x = np.concatenate(pywt.wavedec(x, wavelet, "periodization", level, axis), axis)
    return x


def basis(n):
    return torch.eye(n * n, dtype=torch.float64).reshape(-1, 1, n, n)


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db7", "sym8", "coif5", "coif17"])
@pytest.mark.parametrize("size", [(1, 2), (16, 64), (4, 1024), (512, 2), (4, 8, 2)])
def test_transform_against_pywavelets(wavelet, size):
    transform, field = nn.WaveletTransform(wavelet), randn(2, 2, *size)
    coefficients = transform(field)
    np.testing.assert_allclose(coefficients, reference_transform(field.numpy(), wavelet), atol=1e-9)
    torch.testing.assert_close(transform.inverse(coefficients), field)


def test_derivatives_of_the_blocked_transform():
    field = randn(1, 1, 2, 512).requires_grad_()
    assert torch.autograd.gradcheck(nn.WaveletTransform(), field, fast_mode=True)
    assert torch.autograd.gradgradcheck(nn.WaveletTransform().inverse, field, fast_mode=True)


@pytest.mark.parametrize("size", [(16, 32), (8, 4, 16)])
def test_synthesis_spans_the_free_flows(size):
    layer, ndim = nn.DivergenceFreeWaveletSynthesis(), len(size)
    d, mean = randn(2, 2 * ndim - 3, *size), randn(2, ndim)
    flow = layer(d, mean)
    torch.testing.assert_close(divergence_free_part(flow), flow)
    torch.testing.assert_close(flow.flatten(2).mean(2), mean)
    torch.testing.assert_close(layer(layer.analyze(flow), mean), flow)


def test_analysis_inverts_synthesis():
    layer, d = nn.DivergenceFreeWaveletSynthesis("db4"), randn(2, 1, 16, 8)
    d[..., 0, 0] = 0
    torch.testing.assert_close(layer.analyze(layer(d)), d)


def test_coarse_basis_functions_are_curls_of_the_continuous_wavelets():
    n, wavelet = 256, pywt.Wavelet("coif5")
    scaling, psi, x = wavelet.wavefun(level=14)
    centre = trapezoid(x * scaling, x)  # coiflets sample the function at this offset

    def periodised(scale, shift, values):
        width = n / 2 ** (scale - 1)
        pixel = np.arange(n) + n * np.arange(-40, 40)[:, None] + centre - 14
        return np.interp(pixel / width - shift + 14, x, values, 0, 0).sum(0) / width**0.5, width

    (rows, height), (columns, width) = periodised(3, 1, psi), periodised(2, 0, psi)
    slope = np.gradient(psi, x)
    expected = np.stack(
        [
            np.outer(periodised(3, 1, slope)[0] / height, columns),
            -np.outer(rows, periodised(2, 0, slope)[0] / width),
        ]
    )
    d = torch.zeros(1, 1, n, n, dtype=torch.float64)
    d[0, 0, 4 + 1, 2 + 0] = 1
    assert relative(nn.DivergenceFreeWaveletSynthesis()(d)[0], torch.from_numpy(expected)) < 0.01


def test_white_coefficients_give_an_fbm():
    noise = randn(1, 2, 16, 32, seed=3)
    flow = nn.FractionalWaveletSynthesis(0.6)(nn.WaveletTransform()(noise))
    torch.testing.assert_close(flow, sample_fbm((16, 32), 0.6, 1, seeded(3), dtype=torch.float64))


def covariance(hurst, n):
    """Equation (19), from PyWavelets and numpy."""
    wavelets = reference_transform(basis(n).numpy(), "coif5").reshape(n * n, -1).T.reshape(-1, n, n)
    k2 = sum((2 * np.pi * k) ** 2 for k in np.meshgrid(*[np.fft.fftfreq(n)] * 2))
    k2[0, 0] = np.inf
    spectra = (np.fft.fft2(wavelets, norm="ortho") * k2 ** (-hurst / 2 - 1)).reshape(n * n, -1)
    return torch.from_numpy((spectra @ spectra.conj().T).real)


@pytest.mark.slow
def test_sampled_coefficients_have_the_covariance_of_equation_19():
    flows = sample_fbm(16, 1 / 3, 20000, seeded(), dtype=torch.float64)
    d = nn.DivergenceFreeWaveletSynthesis().analyze(flows)
    # The finest scale touches the Nyquist rows, where a grid has no first derivative.
    coarse = torch.arange(256).reshape(16, 16)[:8, :8].flatten()[1:]
    expected = covariance(1 / 3, 16)[coarse][:, coarse]
    spread = expected.diag().sqrt()
    assert ((d.flatten(1)[:, coarse].T.cov() - expected) / spread.outer(spread)).abs().max() < 0.04


def test_lemma_5_the_precision_inverts_the_covariance():
    precision = nn.WaveletFBMPrior(0.5).precision(basis(8)).reshape(64, 64)
    torch.testing.assert_close((precision @ covariance(0.5, 8))[1:, 1:], torch.eye(63).double())


def test_baselines_are_the_prior_at_hurst_0_and_1():
    d = nn.DivergenceFreeWaveletSynthesis().analyze(sample_fbm(64, 3.0, 1, seeded()).double())
    flow = nn.DivergenceFreeWaveletSynthesis()(d)
    for hurst, penalised in ((0, flow), (1, vorticity(flow, periodic=True))):
        expected = gradient(penalised).square().sum((1, 2)).mean() / 2
        torch.testing.assert_close(nn.WaveletFBMPrior(hurst)(d), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("operator", "hurst", "cycles", "ratio"),
    [
        ("split", 1 / 3, (3, 2), 1),
        ("connection", 1, (3, 2), 1),
        ("connection", 0.5, (3, 0), 0.5),
        ("connection", 0.5, (3, 3), (1 + 2.5 + 1.875) / 2**2.5),
    ],
)
def test_symbols_of_the_approximate_operators(operator, hurst, cycles, ratio):
    rows, columns = (torch.arange(64.0).double().mul(torch.pi * m / 32).cos() for m in cycles)
    d = nn.WaveletTransform()(rows.outer(columns)[None, None])
    measured = nn.WaveletFBMPrior(hurst, operator=operator)(d) / nn.WaveletFBMPrior(hurst)(d)
    assert measured.item() == pytest.approx(ratio, rel=1e-3)


def test_errors_say_what_would_work():
    with pytest.raises(ValueError, match=r"powers of two.*use \(128, 64\)"):
        nn.DivergenceFreeWaveletSynthesis()(torch.zeros(1, 1, 100, 64))
    for wavelet in ("bior2.2", "dmey", "coif50", "morl"):
        with pytest.raises(ValueError, match="'coif1' to 'coif17'"):
            nn.DivergenceFreeWaveletSynthesis(wavelet)
    with pytest.raises(ValueError, match="too rough for order 3.*'db9', 'sym9', 'coif4'"):
        nn.WaveletFBMPrior(1, "db4", operator="connection")


@pytest.mark.parametrize("size", [(45, 70), (64, 33), (20, 17, 24)])
@pytest.mark.parametrize("scaled", [False, True])
def test_the_synthesis_serves_a_frame_of_any_size(size, scaled):
    basis = nn.DivergenceFreeWaveletSynthesis(size=size, scaled=scaled)
    flow = sample_fbm(size, 2.0, generator=seeded(), periodic=False)
    assert basis(basis.zeros(3)).shape == (3, *flow.shape[1:])
    assert basis.analyze(flow).shape == basis.zeros().shape
    assert relative(basis(basis.analyze(flow), flow.flatten(2).mean(2)), flow) < 0.03


def test_plain_lbfgs_converges_in_the_scaled_basis():
    truth = data.turbulent_flow((50, 56), 1.2, peak=1.5, inner=14, generator=seeded()) + 0.3
    frames = data.particle_pair(truth, density=0.08, diameter=3, generator=seeded())[:2]
    assert (
        wavelet_descent(*frames, truth, 100)
        < 0.07
        < 0.2
        < wavelet_descent(*frames, truth, 100, False)
    )


@pytest.mark.parametrize("images", [data.particle_pair, data.scalar_pair])
def test_plain_lbfgs_gets_away_from_rest(images):
    for seed in range(8):
        truth = data.turbulent_flow((50, 56), 1.2, peak=1.5, inner=14, generator=seeded(seed)) + 0.3
        frames = images(truth, generator=seeded(seed))[:2]
        assert wavelet_descent(*frames, truth, 12) < error(0 * truth, truth) / 2


def test_plain_lbfgs_on_a_crop_of_dns(outside_data):
    stem, crop = outside_data / "truth" / "dns", (None, ..., slice(100), slice(120))
    frames = [torch.tensor(io.read_image(f"{stem}_img{i}.tif"))[None][crop] / 255 for i in (1, 2)]
    assert wavelet_descent(*frames, torch.tensor(io.read_flo(f"{stem}_flow.flo"))[crop], 300) < 0.06


def wavelet_descent(frame0, frame1, truth, iterations, scaled=True):
    """The error of the manual's recipe."""
    basis = nn.DivergenceFreeWaveletSynthesis(size=truth.shape[2:], scaled=scaled)
    unknowns = [basis.zeros().requires_grad_(), torch.zeros(1, 2, requires_grad=True)]
    mismatch, prior = nn.DFDLoss(reference="midpoint"), nn.FBMPrior(1.0)
    optimiser = torch.optim.LBFGS(unknowns, max_iter=iterations, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        flow = basis(*unknowns)
        loss = mismatch(frame0, frame1, flow) + 0.01 * prior(flow)
        loss.backward()
        return loss

    optimiser.step(closure)
    return error(basis(*unknowns), truth)
