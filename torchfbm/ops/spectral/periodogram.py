"""The power in each mode of a field: Fourier modes if it is periodic, and cosine modes if not.

A field that is not periodic is differenced `order` times first, and the differences' symbol is
divided out afterwards. Its borders then leak no power into the fine scales.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.dense import is_dense
from ...core.shapes import Size, axes_of, size_of
from ..grids.borders import taper
from ..grids.domain import Borders, Domain, as_domain
from ..grids.torus import Torus
from .cosine import dct, second_difference
from .fourier import squared_magnitude, to_fourier
from .wavenumbers import cosine_wavevector, mode_count, per_length, squared_wavenumber

MOST_MODES = 20_000  # that a windowed periodogram keeps: enough to fit H to a hundredth
LEAKY_CYCLES = 3  # across the field; the window blends longer waves with the mean


class Periodogram(NamedTuple):
    """The modes that a spectrum is fitted to, each (n,)."""

    log_k2: Tensor
    power: Tensor
    multiplicity: Tensor  # how many modes each stands for, in any unit
    gain: Tensor  # the share of the signal's power that reaches each


class Modes(NamedTuple):
    k2: Tensor
    share: Tensor  # of all modes
    gain: Tensor | float  # `raw_power` over the field's own power


@cached
def _cosine_modes(size: Size, domain: Domain, dtype: torch.dtype, device: torch.device) -> Tensor:
    """|k|² and the symbol of the squared first differences."""
    k = cosine_wavevector(size, domain, dtype, device)
    modes = torch.stack([per_length(x, domain).square().sum(0) for x in (k, 2 * torch.sin(k / 2))])
    # The mean of the differences is a slope or a curvature: the longest wave of all.
    return modes.clamp_min((math.pi / (2 * max(domain.torus(size).period))) ** 2)


def modes_of(
    size: Size, order: int, domain: Domain, dtype: torch.dtype, device: torch.device
) -> Modes:
    pixels = math.prod(size)
    if domain.is_torus:
        k2 = squared_wavenumber(domain.torus(size), dtype, device)
        return Modes(k2, mode_count(size, dtype, device) * (k2 > 0) / pixels, pixels)
    k2, symbol = _cosine_modes(size, domain, dtype, device)
    return Modes(k2, torch.full_like(k2, 1 / pixels), symbol**order)


def raw_power(field: Tensor, order: int, borders: Borders, trim: int = 0) -> Tensor:
    """The power of the field or of its differences, summed over channels: (B, ...).

    The partial differences are weighted so that their sum has the symbol
    (Σ 4 sin²(kᵢ hᵢ / 2) / hᵢ²)^order, for cells of sides hᵢ.
    """
    domain = as_domain(borders, field.ndim - 2)
    if domain.is_torus:
        return squared_magnitude(to_fourier(field)).sum(1)
    total = None
    for modes, weight in difference_modes(field, order, domain, trim):
        term = torch.linalg.vecdot(modes, modes, dim=1)
        term = term if weight == 1 else weight * term
        total = term if total is None else total + term
    assert total is not None
    return total


def difference_modes(
    field: Tensor, order: int, domain: Domain, trim: int = 0
) -> Iterator[tuple[Tensor, float]]:
    """The cosine modes of each partial difference of this order, and the weight of their power."""
    if min(size_of(field)) <= order:
        raise ValueError(
            f"a field of size {size_of(field)} is too small for this hurst; "
            f"it needs more than {order} pixels along each axis"
        )
    axes = axes_of(field)
    # Without its mean, the field loses fewer digits to the differences.
    field = field - (field.detach() if order else field).mean(axes, keepdim=True)
    # A long axis keeps more digits when it is differenced before it is transformed.
    short = is_dense(max(size_of(field)), "cosine") and "periodic" not in domain.boundary
    shared = dct(field) if order == 2 and not trim and short else None
    for counts in _partitions(order, len(axes)):
        weight: float = math.factorial(order)
        for count, h in zip(counts, domain.spacing, strict=True):
            weight /= math.factorial(count) * h ** (2 * count)
        if shared is not None and 2 in counts:
            yield second_difference(shared, axes[counts.index(2)]), weight
        else:
            yield dct(field, counts, trim, domain), weight


def _partitions(total: int, parts: int) -> list[list[int]]:
    """Every way to share `total` out."""
    if parts == 1:
        return [[total]]
    return [[n, *rest] for n in range(total, -1, -1) for rest in _partitions(total - n, parts - 1)]


def _gather(used: Tensor, k2: Tensor, *others: Tensor) -> Periodogram:
    return Periodogram(k2[used].log(), *(part.expand_as(k2)[used] for part in others))


def differenced_periodogram(field: Tensor, order: int, domain: Domain) -> Periodogram:
    """That of one sample, (1, C, *size), summed over its channels.

    The rim, where differences are filled with edge values, is left out: it would bias the power.
    """
    trim = (order + 1) // 2
    power = raw_power(field, order, domain, trim)[0]
    sides = zip(size_of(field), domain.periodic, strict=True)
    size = tuple(n if periodic else n - 2 * trim for n, periodic in sides)
    k2, share, gain = modes_of(size, order, domain, field.dtype, field.device)
    return _gather(share.expand_as(k2) > 0, k2, power / gain, share, k2.new_ones(()))


def windowed_periodogram(field: Tensor, gain: Tensor, periodic: bool) -> Periodogram:
    """That of one sample, averaged over its channels, for a signal that a filter has passed.

    Unlike differences, a window keeps the Fourier modes, on which the filter's `gain` is known.
    """
    size, like = size_of(field), (field.dtype, field.device)
    k2, lowest = squared_wavenumber(Torus.of(size), *like), 0.0
    if not periodic:
        # A squared Hann window leaks less than the steepest spectrum holds.
        window = taper(size, 0.5, *like).square()
        field = field - (field * window).sum(axes_of(field), keepdim=True) / window.sum()
        field = field * window / window.square().mean().sqrt()
        lowest = 2 * math.pi * LEAKY_CYCLES / max(size)
    power = squared_magnitude(to_fourier(field)).mean((0, 1)) / math.prod(size) + 1e-24
    modes = torch.stack(_gather(k2 > lowest**2, k2, power, mode_count(size, *like), gain))
    if (stride := modes.shape[1] // MOST_MODES) > 1:
        # Large fields keep all their coarse modes, and every few of the rest.
        modes = modes[:, modes[0].argsort()]
        fine = modes[:, MOST_MODES // 2 :: stride] * modes.new_tensor([1, 1, stride, 1])[:, None]
        modes = torch.cat([modes[:, : MOST_MODES // 2], fine], 1)
    return Periodogram(*modes)
