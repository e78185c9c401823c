"""The fBm energy of a field on its own pixels, with any borders. `fbm` has the solver's form."""

import math
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.checks import MAX_HURST, per_sample
from ..core.precision import full_precision
from ..core.shapes import Size, size_of
from ..core.tracing import possibly
from ..ops.grids.domain import Borders, Domain, as_domain
from ..ops.spectral.cosine import idct
from ..ops.spectral.fourier import filter_field
from ..ops.spectral.helmholtz import leray_project
from ..ops.spectral.periodogram import difference_modes, modes_of, raw_power
from ..ops.spectral.power_law import Scales, difference_order, log_precision, within
from ..ops.spectral.wavenumbers import mode_count


def _weights(
    size: Size,
    hurst: float | Tensor,
    order: int,
    domain: Domain,
    scales: Scales | None,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, Tensor, Tensor]:
    """What `fbm_terms` needs of the grid: each mode's cost, the log-determinant and the share."""
    k2, share, gain = modes_of(size, order, domain, dtype, device)
    if scales is not None:
        share = share * within(k2, scales)
    log_k2 = torch.where(k2 > 0, k2, 1).log()  # k = 0 has no share
    flat = hurst.flatten() if isinstance(hurst, Tensor) else hurst
    weights = log_precision(log_k2, hurst, len(size)).exp() * (share / (2 * gain))
    return weights, log_precision((share * log_k2).sum(), flat, len(size)), share.sum()


_fixed_weights = cached(_weights)


def _density(field: Tensor, weights: Tensor, order: int, domain: Domain) -> Tensor:
    """The energy at each pixel, (B, *size): the square of the field filtered to white noise."""
    size = size_of(field)
    squared = weights * math.prod(size)
    if domain.is_torus:
        squared = squared * math.prod(size) / mode_count(size, field.dtype, field.device)
    symbol = (squared.where(squared > 0, 1).sqrt() * (squared > 0)).unsqueeze(-1 - len(size))
    if domain.is_torus:
        return filter_field(field, symbol, domain).square().sum(1)
    parts = difference_modes(field, order, domain)
    return reduce(torch.add, [w * idct(m * symbol, domain).square().sum(1) for m, w in parts])


def _terms(
    field: Tensor,
    domain: Domain,
    scales: Scales | None,
    local: Tensor | None,
    hurst: float | Tensor,
    order: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """`fbm_terms`, from the differences of this `order`."""
    weigh = _weights if isinstance(hurst, Tensor) else _fixed_weights
    weights, log_determinant, share = weigh(
        size_of(field), hurst, order, domain, scales, field.dtype, field.device
    )
    if local is None:
        energy = (raw_power(field, order, domain) * weights).flatten(1).sum(1)
    else:
        energy = (_density(field, weights, order, domain) * local[:, 0]).flatten(1).mean(1)
    return energy, log_determinant, share


@full_precision
def fbm_terms(
    field: Tensor,
    hurst: float | Tensor,
    borders: Borders = False,
    scales: Scales | None = None,
    local: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The parts of the Gaussian likelihood, per pixel, each (B,) or a scalar.

    They are the energy ½ Σ |k|^(2H+d) |û|², the log-determinant Σ log |k|^(2H+d) of one channel,
    and the share of modes that both sums run over. `local`, (B or 1, 1, *size), weighs the
    energy at each pixel.
    """
    ndim, band = field.ndim - 2, None if scales is None else (scales[0], scales[1])
    domain = as_domain(borders, ndim)

    terms = partial(_terms, field, domain, band, local)
    if not isinstance(hurst, Tensor):
        return terms(hurst, difference_order(hurst, ndim))
    hurst = per_sample(hurst, field, "hurst")[:, 0]
    if domain.is_torus:
        return terms(hurst, 0)
    orders = (hurst.detach().flatten() + ndim / 2).floor()
    total = field.new_zeros(3, field.shape[0])
    for order in range(difference_order(MAX_HURST, ndim) + 1):
        if torch.compiler.is_compiling() and order >= min(size_of(field)):
            torch._assert_async((orders != order).all(), "the field is too small for this hurst")
        elif possibly((orders == order).any()):  # a graph holds every order, since H may change
            chosen = torch.stack(torch.broadcast_tensors(*terms(hurst, order)))
            total = torch.where(orders == order, chosen, total)
    return total[0], total[1], total[2]


def _clear_of_borders(domain: Domain) -> list[Any]:
    return [..., *[slice(None) if periodic else slice(2, -2) for periodic in domain.periodic]]


def _slope(part: Tensor, axis: int, domain: Domain) -> Tensor:
    """Central differences of fourth order, which reach two cells to either side."""
    if domain.periodic[axis]:
        part = torch.cat([part.narrow(axis, -2, 2), part, part.narrow(axis, 0, 2)], axis)
    index = _clear_of_borders(domain)
    index[axis] = slice(None)
    part, n = part[tuple(index)], part.shape[axis] - 4
    near, far = (part.narrow(axis, 2 + i, n) - part.narrow(axis, 2 - i, n) for i in (1, 2))
    return torch.sub(near, far, alpha=1 / 8) * (2 / 3 / domain.spacing[axis])


def inner_divergence(flow: Tensor, domain: Domain) -> Tensor:
    """By differences that stay clear of the borders, where a projector's errors would dominate."""
    parts = flow[:, : flow.ndim - 2].split(1, 1)
    return reduce(torch.add, [_slope(part, -i, domain) for i, part in enumerate(parts, 1)])


@full_precision
def divergent_energy(
    flow: Tensor,
    hurst: float | Tensor,
    borders: Borders = False,
    scales: Scales | None = None,
    local: Tensor | None = None,
) -> Tensor:
    """The energy of a flow's divergent part, (B,): that of its divergence, one order rougher."""
    domain = as_domain(borders, flow.ndim - 2)
    if domain.is_torus:
        return fbm_terms(flow - leray_project(flow, domain), hurst, domain, scales, local)[0]
    if min(size_of(flow)) <= 4:
        raise ValueError(f"a flow of size {size_of(flow)} is too small for divergence_weight")
    local = None if local is None else local[tuple(_clear_of_borders(domain))]
    return fbm_terms(inner_divergence(flow, domain), hurst - 1, domain, scales, local)[0]


def flow_energy(
    field: Tensor,
    hurst: float | Tensor,
    domain: Domain,
    scales: Scales | None,
    local: Tensor | None,
    divergence_weight: float | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """`fbm_terms`, with the charge for a flow's divergent part. Other fields have no weight."""
    energy, log_determinant, share = fbm_terms(field, hurst, domain, scales, local)
    if divergence_weight is not None and divergence_weight > 1:
        extra = divergent_energy(field, hurst, domain, scales, local)
        energy = energy + (divergence_weight - 1) * extra
    return energy, log_determinant, share
