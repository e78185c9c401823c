"""Model error: what the Gaussian model of the posterior leaves out, as variances.

The size of each cause is among the fitted `constants`. The numbers here give it its shape.
"""

import torch
from torch import Tensor

from ...core.shapes import corner, sample_mean, size_of, squared_length
from ...ops.spectral.filters import block_mean, enlarge, gaussian_blur, local_mean
from ...solvers.quadratic import probe_axes
from ...solvers.term import Sum
from ...terms.particles import ParticleReport
from ..pair import Optimum
from .constants import Constants
from .locking import slopes

BLUR = 2.0  # pixels, over which the flow's derivatives are averaged
BROAD = 1.25  # radians a pixel; features count as no larger in images of a lower bandwidth
TEXTURE_BLUR, FAINT = 4.0, 0.5  # pixels, and the share of the mean texture below which it is faint
MOST_TORN, MOST_UNSEEN = 0.5, 1.0  # pixels of error; wide gaps have an error of their own
NARROWEST_GAP = 4.0  # pixels; the posterior itself covers narrower ones
GAP_BLOCK = 4  # pixels a side
SEARCH_REACH = 0.25  # of the frame's shorter side
LEAST_SPOT_BIAS, MOST_ROUGH = 0.00035, 0.0055  # pixels


def _texture(optimum: Optimum) -> Tensor:
    """How well the frames show motion along each axis, against their mean: (B, d, *cover)."""
    model, grid = optimum.model, optimum.grid
    excess = torch.stack([column[:, i] for i, (_, column) in enumerate(probe_axes(model))], 1)
    texture = (1 + excess / model.mean_curvature)[corner(grid.cover)]
    return gaussian_blur(texture, TEXTURE_BLUR / max(grid.torus.spacing), grid.periodic)


def _power(derivatives: Tensor, periodic: bool) -> Tensor:
    """The local mean of the sum of their squares, (B, d, ...)."""
    return gaussian_blur(squared_length(derivatives, 0)[0], BLUR, periodic).clamp_min_(0)


def given_support(optimum: Optimum) -> Tensor | None:
    """The pixels that terms other than the frames' have measured, if there are any such terms."""
    others = Sum(term for term in optimum.term.summands if not term.informs)
    given = others.support(optimum.mean, optimum.spectrum, optimum.grid.size)
    return None if given is None else given.measured


def _unseen(optimum: Optimum, slope: Tensor, constants: Constants) -> Tensor:
    """Where the texture is faint, a gradient may go on unseen, unless given vectors show it."""
    faint = constants.faint_reach * (1 - _texture(optimum) / FAINT).clamp(0, 1)
    unseen = (optimum.grid.blend_to_pixels(faint**2) * slope).clamp_max_(MOST_UNSEEN**2)
    given = given_support(optimum)
    return unseen if given is None else unseen.masked_fill_(given, 0)


def _torn(slope: Tensor, constants: Constants) -> Tensor:
    """A steep gradient tears features apart."""
    beyond = (slope.sum(1, keepdim=True) - constants.steep).clamp_min(0)
    return (constants.tearing * beyond).clamp_max(MOST_TORN) ** 2


def hidden_detail(optimum: Optimum, flow: Tensor, constants: Constants) -> Tensor:
    """What the frames cannot show of a flow that changes, even where they are free of noise.

    For one thing, a feature has a size, over which the flow varies.
    """
    slope = _power(slopes(flow), optimum.grid.periodic)
    length = constants.feature_length / optimum.spectrum.bandwidth.clamp_min(BROAD) ** 2
    return length**2 * slope + _unseen(optimum, slope, constants) + _torn(slope, constants)


def between_spots(
    optimum: Optimum,
    variance: Tensor,
    flow: Tensor,
    measured: Tensor,
    reports: list[ParticleReport],
    constants: Constants,
) -> Tensor:
    """The same for rigid spots, which have no size and do not lock, given their `variance`."""
    first, periodic = slopes(flow), optimum.grid.periodic
    slope, bend = (_power(d, periodic) for d in (first, torch.cat([*map(slopes, first)])))
    spotted = measured * torch.stack([report.weight for report in reports])[:, None]
    share = sample_mean(spotted)
    counts = share.new_tensor([len(report.particles) + 1 for report in reports]).view_as(share)
    area = share * spotted[0].numel() / counts
    return (
        constants.spot_shared * sample_mean(variance * spotted) / share.clamp_min(1e-9)
        + (constants.spot_between * area) ** 2 * bend
        + (constants.spot_rough**2 * slope).clamp_max(MOST_ROUGH**2)
        + constants.spot_losses * (_unseen(optimum, slope, constants) + _torn(slope, constants))
        + LEAST_SPOT_BIAS**2
    )


def curl(flow: Tensor) -> Tensor:
    """(B, 1, H, W), by central differences."""
    return torch.gradient(flow[:, 1:], dim=3)[0] - torch.gradient(flow[:, :1], dim=2)[0]


def vorticity_error(flow: Tensor, periodic: bool, constants: Constants) -> Tensor:
    """A share of the flow's gradient, and what smearing the vorticity would change."""
    slope = squared_length(slopes(flow), 0)[0].sum(1, keepdim=True)
    bend = squared_length(slopes(curl(flow)), 0)[0]
    both = constants.vorticity_share**2 * slope + constants.vorticity_length**2 * bend
    return gaussian_blur(both, BLUR, periodic).clamp_min_(0)


def gap_error(flow: Tensor, measured: Tensor, periodic: bool, constants: Constants) -> Tensor:
    """The error of a guess across a wide gap, which is more than the posterior gives.

    At a distance from the measured pixels, the flow may differ from the guess by as much as the
    measured flow varies over that distance. With nothing measured, it is the search's reach.
    """
    size, known = size_of(flow), measured.to(flow.dtype)
    if known.amin() > 0:
        return flow.new_zeros(())
    # All of it varies slowly, so it is found on blocks.
    means, known = block_mean(flow * known, GAP_BLOCK), block_mean(known, GAP_BLOCK)
    flow, share = means / known.clamp_min(1e-9), sample_mean(known)
    variance, width = torch.zeros_like(known), NARROWEST_GAP / GAP_BLOCK
    while width < max(size_of(known)):
        varies = (flow - local_mean(flow, known, 2 * width, periodic)).square() * known
        typical = sample_mean(varies) / share.clamp_min(1e-9)
        unseen = (1 - 2 * local_mean(known, None, width, periodic)).clamp(0, 1)
        variance, width = torch.maximum(variance, constants.gap * typical * unseen**2), 2 * width
    variance = torch.where(share > 0, variance, (SEARCH_REACH * min(size)) ** 2)
    return enlarge(variance, GAP_BLOCK, size)
