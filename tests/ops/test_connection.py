import numpy as np
import pytest

from torchfbm.ops.wavelets.connection import (
    connection_coefficients,
    periodic_coefficients,
    regularity,
)
from torchfbm.ops.wavelets.transform import orthogonal_filters

COIF5 = orthogonal_filters("coif5")


def scaling_power(omega):
    """|φ̂|², from its infinite product."""
    product = np.ones_like(omega)
    for level in range(1, 22):
        product *= np.abs(np.polyval(COIF5[0], np.exp(1j * omega / 2**level))) ** 2 / 2
    return product


@pytest.fixture(scope="module")
def spectrum():
    omega = 2 * np.pi / 64 * np.arange(1, 64 * 512)
    return omega, scaling_power(omega)


@pytest.mark.parametrize("order", [0.01, 1 / 3, 0.5, 1, 1.5, 2, 2.01, 7 / 3, 2.5, 3])
def test_against_quadrature_in_fourier_space(order, spectrum):
    # On a period of 64, the rectangle rule with this step is exact but for the cut-off tail.
    omega, power = spectrum
    expected = np.cos(np.outer(np.arange(64), omega)) @ (omega ** (2 * order) * power) / 32
    tolerance = (2e-3 if order > 2.4 else 1e-5) * expected[0]
    np.testing.assert_allclose(periodic_coefficients(COIF5, order, 64), expected, atol=tolerance)


def test_beylkins_second_derivative_of_db3():
    expected = [295 / 56, -356 / 105, 92 / 105, -4 / 35, -3 / 560]
    actual = connection_coefficients(orthogonal_filters("db3"), 1)
    np.testing.assert_allclose(actual[:5], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "known"), [("haar", 0.5), ("db2", 1), ("db3", 1.415), ("db4", 1.775)]
)
def test_sobolev_exponents(name, known):
    assert regularity(orthogonal_filters(name)) == pytest.approx(known, abs=1e-3)
