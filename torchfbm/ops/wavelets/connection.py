"""Connection coefficients e(ℓ) = ⟨φ(x), (-d²/dx²)^order φ(x - ℓ)⟩ of a scaling function φ.

They solve the refinement equation e(ℓ) = 4^order Σ a(j - 2ℓ) e(j), where a is the low-pass
filter's autocorrelation, and far out they follow the operator's kernel (Beylkin, 1992).
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ...core.cache import cached_outside_graphs
from .transform import Filters, orthogonal_filters, wavelet_matrix

MOST_ZEROS = 7  # regularity is resolved up to this order, which no prior here reaches


def _autocorrelation(taps: np.ndarray) -> np.ndarray:
    return np.correlate(taps, taps, "full")


def _refinement(taps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The matrix a(column - 2 · row)."""
    padded = np.pad(_autocorrelation(taps), 1)
    return padded[np.clip(columns - 2 * rows[:, None] + len(taps), 0, len(padded) - 1)]


@functools.lru_cache(maxsize=16)
def regularity(filters: Filters) -> float:
    """φ's Sobolev exponent: the orders below it have connection coefficients."""
    taps, zeros = np.array(filters[0]), 0
    while zeros < MOST_ZEROS and len(taps) > 1:
        quotient, remainder = np.polynomial.polynomial.polydiv(taps, (0.5, 0.5))
        if np.abs(remainder).max() > 1e-4:
            break
        taps, zeros = quotient, zeros + 1
    lags = np.arange(1 - len(taps), len(taps))
    return zeros - math.log(np.abs(np.linalg.eigvals(_refinement(taps, lags, lags))).max(), 4)


def check_regular(filters: Filters, order: float, wavelet: str) -> None:
    if order < 0:
        raise ValueError(f"order must be 0 or more, got {order}")
    if order >= regularity(filters) - 1e-6:
        names = ([f"{family}{n}" for n in range(2, 18)] for family in ("db", "sym", "coif"))
        smooth = [
            next((w for w in family if regularity(orthogonal_filters(w)) > order + 1e-6), None)
            for family in names
        ]
        advice = ", ".join(repr(name) for name in smooth if name) or "a lower order"
        raise ValueError(
            f"wavelet {wavelet!r} is too rough for order {order:.3g}: its Sobolev exponent is "
            f"{regularity(filters):.3g}; use at least {advice}"
        )


def _kernel_constant(order: float) -> float:
    """c, where the kernel is c / |x|^(1 + 2·order). It is zero for integer orders."""
    return -math.gamma(1 + 2 * order) * math.sin(math.pi * order) / math.pi * (order % 1 > 0)


@functools.lru_cache(maxsize=16)
def connection_coefficients(filters: Filters, order: float) -> np.ndarray:
    """e(0), e(1), ... up to the lag past which e is the kernel itself."""
    taps = np.array(filters[0])
    reach = len(taps) if order % 1 == 0 else 4 * len(taps) + 32
    near, far = np.arange(reach + 1), np.arange(2 * reach + len(taps) + 1)
    # e is even. Solving for that half alone also removes the odd solution that makes the full
    # system singular at half-integer orders.
    system = 4**order * (_refinement(taps, near, far) + _refinement(taps, near, -far) * (far > 0))
    tail = _kernel_constant(order) * far[reach + 1 :] ** (-1.0 - 2 * order)
    matrix, right = np.eye(reach + 1) - system[:, : reach + 1], system[:, reach + 1 :] @ tail
    if order % 1:
        return np.linalg.solve(matrix, right)
    # An eigenvector, scaled so that the operator is exact on x^(2·order).
    vector = np.linalg.svd(matrix)[2][-1]
    moment = vector @ (near ** (2.0 * order) * np.where(near > 0, 2, 1))
    return vector * (-1) ** round(order) * math.factorial(round(2 * order)) / moment


def periodic_coefficients(filters: Filters, order: float, n: int) -> np.ndarray:
    """Σₘ e(ℓ + m n) for ℓ = 0 ... n - 1, with the kernel's tail summed by Hurwitz's zeta."""
    from scipy.special import zeta

    near = connection_coefficients(filters, order)
    lags = np.arange(len(near))
    one_sided = np.bincount(lags % n, near * np.where(lags > 0, 1, 0.5), n)
    if order % 1:
        first, decay = len(near) + np.arange(n), 1 + 2 * order
        one_sided[first % n] += _kernel_constant(order) * zeta(decay, first / n) / n**decay
    return one_sided + one_sided[-np.arange(n)]


@cached_outside_graphs(lambda wavelet, order, n: (n, n))
def connection_matrix(
    wavelet: str, order: float, n: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """⟨ψᵢ, (-d²/dx²)^order ψⱼ⟩ over the periodic wavelets on n pixels."""
    filters = orthogonal_filters(wavelet)
    index = torch.arange(n)
    circulant = torch.from_numpy(periodic_coefficients(filters, order, n))[index - index[:, None]]
    transform = wavelet_matrix(filters, n, torch.float64, torch.device("cpu"))
    matrix = transform @ circulant @ transform.T
    # Entries this small would be subnormal in float32 products, which is slow.
    return torch.where(matrix.abs() > 1e-20, matrix, 0).to(device, dtype)


def separable_power(
    d: Tensor, wavelet: str, order: float, spacing: tuple[float, ...] = (1.0, 1.0)
) -> Tensor:
    """(-Δ)^order on 2D wavelet coefficients, by the binomial series in ∂x² and ∂y².

    The series is exact for an integer order, and is cut after ⌊order⌋ terms otherwise.
    """

    def along(power: float, axis: int, x: Tensor) -> Tensor:
        if power == 0:
            return x
        matrix = connection_matrix(wavelet, float(power), x.shape[axis], x.dtype, x.device)
        x = x @ matrix if axis == -1 else matrix @ x
        return x if spacing[axis] == 1 else x / spacing[axis] ** (2 * power)

    total, binomial = torch.zeros_like(d), 1.0
    # For an integer order the series is its own mirror image.
    mirrors = ((-1, -2), (-2, -1)) if order % 1 else ((-1, -2),)
    for i in range(math.floor(order) + 1):
        for first, second in mirrors:
            total = total + binomial / len(mirrors) * along(order - i, first, along(i, second, d))
        binomial *= (order - i) / (i + 1)
    return total
