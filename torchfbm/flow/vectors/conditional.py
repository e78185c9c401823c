"""The mean of a given Gaussian prior, conditioned on a batch of vectors. It has gradients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.shapes import corner, fast_length, sample_mean
from ...ops.grids.cells import LEAST_GAP, Nodes
from ...ops.grids.torus import Torus
from ...ops.interpolation.points import TAPS, Points
from ...ops.spectral.fourier import isotropic_filter
from ...ops.spectral.open_covariance import Waves
from ...ops.spectral.wavenumbers import below_nyquist, squared_wavenumber
from ...solvers.cg import Operator
from ...solvers.kriging.batched import BlockModel, Sites, dual_weights
from ...solvers.kriging.observer import unresolved_share, unresolved_variance
from ...solvers.kriging.trends import trend_flow
from .noise_ratio import Unknown, noise_factor
from .spectra import LOG_FAINTEST, log_turbulent

GAP = 0.5  # of the longest side; so much padding parts opposite borders
# What the nodes cannot hold of the prior counts as noise, but only this share of it. Real flows are
# smoother than a power law at the grid's scale, and exact values should be met.
UNRESOLVED = 0.02
FAINTEST = 1e-4  # of an amplitude map's mean square; less would only unbalance the preconditioner


class Spectrum(NamedTuple):
    """The parameters of `log_turbulent`, and the divergent share. Each is a single number."""

    hurst: Tensor
    inner_scale: Tensor
    outer_scale: Tensor
    divergent_share: Tensor

    def densities(self, k: Tensor, ndim: int, lowest: float) -> Tensor:
        """As `radial.Densities`, at unit amplitude. They level off below `lowest` at the latest."""
        k0_squared = (2 * math.pi / self.outer_scale) ** 2 + lowest**2
        logs = log_turbulent(k, ndim, self.hurst, k0_squared, self.inner_scale)
        across, share = logs.clamp_min(LOG_FAINTEST).exp(), self.divergent_share
        return torch.stack([across, across * ((ndim - 1) * share / (1 - share)), across])


def padded_torus(nodes: Nodes) -> Torus:
    shape = [
        n if wraps else fast_length(n + max(math.ceil(GAP * nodes.length / h), LEAST_GAP), 2)
        for n, h, wraps in zip(*nodes, strict=True)
    ]
    return nodes.domain.torus(tuple(shape))


def _reader(
    places: Tensor, nodes: Nodes, shape: tuple[int, ...], wraps: tuple[bool, ...]
) -> Points:
    """For fields of this `shape`, whose first cells are the `nodes`."""
    batch, count = places.shape[:2]
    index = places.flatten(0, 1) / places.new_tensor(nodes.spacing[::-1])
    samples = torch.arange(batch, device=places.device).repeat_interleave(count)
    return Points(
        index.T, Torus.of(shape), TAPS if min(shape) >= TAPS else 2, samples, batch, wraps
    )


def _rows(points: Points, field: Tensor) -> Tensor:
    """What the `points` read of a `field`, as (B, n · components)."""
    return points(field).T.reshape(len(field), -1)


def _continued(field: Tensor, torus: Torus) -> Tensor:
    """A `field` on the nodes, with the padding taking the value at the nearest border."""
    for axis, cells in enumerate(torus.shape, 2):
        n, index = field.shape[axis], torch.arange(cells, device=field.device)
        field = field.index_select(axis, index.clamp_max(n - 1).where(2 * index < n + cells, 0))
    return field


def _covariance(spectrum: Spectrum, torus: Torus, components: int, power: Tensor) -> Operator:
    """That of white noise with the variance `power`, (B, 1, ...), once it has been coloured."""
    kind = power.dtype, power.device
    k2 = squared_wavenumber(torus, *kind)
    kept = below_nyquist(torus.shape, torus.shape, *kind) * (k2 > 0)
    densities = spectrum.densities(k2.where(k2 > 0, 1).sqrt(), len(torus.shape), 0)
    if power[0].numel() == 1:
        whole = Waves.of(densities * kept, torus, components).filter(1)
        return lambda weights: power * whole(weights)
    roots = (densities.clamp_min(torch.finfo(k2.dtype).tiny) * math.prod(torus.spacing)).sqrt()
    root = Waves.of(roots * kept, torus, components).filter(1)
    return lambda weights: root(power * root(weights))


def _power_at(points: Points, power: Tensor, sites: Sites, nodes: Nodes) -> Tensor:
    """The `power`, averaged over about the sites' spacing, for each row."""
    if power[0].numel() == 1:
        return power.view(-1, 1).expand_as(sites.known)
    count = sites.known.sum(1).clamp_min(1).to(power).view(-1, *[1] * (power.ndim - 1))
    area = (math.prod(nodes.sides) * sites.table.width / count) ** (2 / len(nodes.size))
    local = isotropic_filter(power, lambda k2: (1 + k2 * area / 4) ** -2, nodes.domain.wrapped())
    local = local.expand(-1, sites.table.width, *local.shape[2:])
    return _rows(points, local).maximum(FAINTEST * sample_mean(power).view(-1, 1))


def conditional_mean(
    places: Tensor,
    values: Tensor,
    nodes: Nodes,
    spectrum: Spectrum,
    mean: Tensor | None,
    amplitude: Tensor | None,
    std: Tensor | None,
    tolerance: float,
) -> Tensor:
    """The flow on the `nodes`, given `values`, (B, n, c), at `places`, (B, n, d). All are float64.

    The prior is centred on `mean`, (B, c, *size). Its `amplitude` is (B, 1, ...), and `std` is like
    the values. Either is fitted if None.
    """
    (batch, _, components), known = values.shape, ~values.isnan()
    if not known.any():  # zeros, through which a backward pass still reaches every input
        own = (x.flatten()[:0].sum() for x in (*spectrum, amplitude, std) if x is not None)
        nothing = sum(own, values[:, :0].sum(1)).view(batch, components, *[1] * len(nodes.size))
        return nothing.expand(-1, -1, *nodes.size) + (0 if mean is None else mean)
    sites, torus, ndim = Sites(places, known, nodes), padded_torus(nodes), len(nodes.size)
    rest = values.where(known, 0).flatten(1)
    if mean is not None:
        rest = rest - _rows(_reader(places, nodes, nodes.size, nodes.periodic), mean) * sites.known
    points = _reader(places, nodes, torus.shape, (True,) * ndim)
    power = rest.new_ones(batch, *[1] * (ndim + 1)) if amplitude is None else amplitude.square()
    power = power if power[0].numel() == 1 else _continued(power, torus)
    local, cell = _power_at(points, power, sites, nodes), max(nodes.spacing)

    def densities(k: Tensor) -> Tensor:  # the torus has no longer waves
        return spectrum.densities(k, ndim, 2 * math.pi / max(torus.period))

    model = BlockModel(sites, lambda k: densities(k) * (1 - unresolved_share(k, cell)), local)
    floor = UNRESOLVED * unresolved_variance(sites.table, densities, cell).mean()
    noise = (1 if std is None else std.where(known, 0).square().flatten(1)) / local
    if any(fit := Unknown(amplitude is None, std is None)) and noise.any():
        whole = sites.table.rings.variances(densities, components).sum(1).mean()
        noise = noise * noise_factor(model, sites.without_trends(rest), noise, floor, whole, fit)
    covariance, variance = _covariance(spectrum, torus, components, power), (noise + floor) * local

    def spread(weights: Tensor) -> Tensor:
        return covariance(points.adjoint((weights * sites.known).view(-1, components).T))

    def of_rows(weights: Tensor) -> Tensor:
        return (_rows(points, spread(weights)) + variance * weights) * sites.known

    inverse = model.inverse(noise + floor)
    weights, amounts = dual_weights(sites, of_rows, inverse, rest, tolerance)
    lines = [h * torch.arange(n).to(rest) for n, h in zip(nodes.size, nodes.spacing, strict=True)]
    flow = spread(weights)[corner(nodes.size)] + trend_flow(amounts, sites.matrices, lines)
    return flow if mean is None else flow + mean
