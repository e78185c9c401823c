"""Synthetic image pairs with a known flow."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.checks import check_flow
from ..core.shapes import Size, corner, fast_length, size_of
from ..ops.grids.torus import extent, pixel_grid, vector_grid
from ..ops.interpolation.spline import sample_linear, sample_spline, spline_coefficients
from ..ops.interpolation.warp import share_before
from ..ops.spectral.filters import gaussian
from ..ops.spectral.fourier import isotropic_filter, power
from ..priors.sampling import draw_device, sample_fbm, white_noise


class Pair(NamedTuple):
    """Two synthetic frames, and the true flow between them.

    Attributes:
        frame0, frame1: `(1, 1, *size)`, with grey levels from about 0 to 1.
        flow: `(1, d, *size)`, in pixels.
    """

    frame0: Tensor
    frame1: Tensor
    flow: Tensor


def turbulent_flow(
    size: Size,
    hurst: float = 1.0,
    *,
    peak: float = 4.0,
    outer: float = math.inf,
    inner: float = 0.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    r"""Draw a random divergence-free flow that looks like turbulence, with open borders.

    It is a crop of a fractional Brownian motion whose power law holds between two wavelengths, as
    in a flow with a forcing and a viscous scale:

    .. math::
        S(k) \propto \big( |k|^2 + (2 \pi / \text{outer})^2 \big)^{-(H + d/2)}
        \; e^{-|k| \, \text{inner} / \pi}

    Args:
        size: `(H, W)` or `(D, H, W)`.
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth).
        peak: the largest displacement, in pixels.
        outer: the wavelength in pixels above which the spectrum levels off.
        inner: the wavelength in pixels below which it is damped.
        generator: the source of random numbers; torch's global one by default.

    Returns:
        The flow, `(1, d, *size)`, in pixels.
    """
    flow = sample_fbm([fast_length(n * 5 // 4) for n in size], hurst, generator=generator)
    exponent = (hurst + len(size) / 2) / 2

    def shape(k2: Tensor) -> Tensor:
        level = power(k2 / (k2 + (2 * math.pi / outer) ** 2).clamp_min(1e-12), exponent)
        return level * torch.exp(-k2.sqrt() * inner / (2 * math.pi))

    flow = isotropic_filter(flow, shape, True)[corner(size)]
    return flow * (peak / flow.square().sum(1).max().sqrt())


def _check_single(flow: Tensor) -> None:
    check_flow(flow)
    if len(flow) != 1:
        raise ValueError(f"flow must be one sample, got {len(flow)}; draw a pair for each in turn")


def _at(flow: Tensor, points: Tensor) -> Tensor:
    """The flow at `points`, (d, n)."""
    position = points.reshape(1, len(points), *[1] * (len(points) - 1), -1)
    return sample_spline(spline_coefficients(flow), position).reshape(points.shape)


def _render(points: Tensor, brightness: Tensor, sigma: Tensor, size: Size) -> Tensor:
    """Gaussian spots at `points`, (d, n)."""
    reach = math.ceil(3 * float(sigma.max())) if len(sigma) else 0
    offsets = vector_grid(
        [torch.arange(-reach, reach + 1.0, device=points.device)] * len(size)
    ).flatten(1)
    pixels = points.round()[:, :, None] + offsets[:, None]
    distance = (pixels - points[:, :, None]).square().sum(0)
    values = brightness[:, None] * torch.exp((-distance / (2 * sigma[:, None] ** 2)).clamp_min(-40))
    index = torch.zeros_like(values, dtype=torch.long)
    for coordinate, n in zip(pixels.flip(0), size, strict=True):
        values = values * ((coordinate >= 0) & (coordinate < n))
        index = index * n + coordinate.clamp(0, n - 1).long()
    image = values.new_zeros(math.prod(size)).index_add_(0, index.flatten(), values.flatten())
    return image.reshape(1, 1, *size)


def _draw(
    kind: Callable[..., Tensor], shape: Size, like: Tensor, generator: torch.Generator | None
) -> Tensor:
    device = draw_device(generator, like.device)
    return kind(shape, generator=generator, device=device).to(like.device)


def _expose(frame: Tensor, noise: float, generator: torch.Generator | None) -> Tensor:
    return frame + noise * _draw(torch.randn, frame.shape, frame, generator)


def particle_pair(
    flow: Tensor,
    *,
    density: float = 0.05,
    diameter: float = 2.5,
    noise: float = 0.0,
    dropout: float = 0.0,
    reference: str = "midpoint",
    generator: torch.Generator | None = None,
) -> Pair:
    """Draw two images of particles that a flow moves, as a PIV camera would see them.

    A particle of diameter D is a rigid Gaussian spot, :math:`e^{-8 r^2 / D^2}` at the distance r.
    Brightness and diameter vary from one to the next, and grey levels saturate at 1.

    Args:
        flow: `(1, d, *size)`, in pixels.
        density: the number of particles a pixel.
        diameter: the mean of D, in pixels.
        noise: the standard deviation of the Gaussian noise that is added to the grey levels.
        dropout: the share of each frame's particles that is missing from the other.
        reference: where each vector sits: `"midpoint"` of its path, or in the `"first"` frame.
        generator: the source of random numbers; torch's global one by default.

    Returns:
        A `data.Pair`, whose frames are `(1, 1, *size)`.

    Example:
        >>> from torchfbm import data
        >>> truth = data.turbulent_flow((48, 64), peak=3)
        >>> frame0, frame1, flow = data.particle_pair(truth, noise=0.02)
        >>> frame0.shape, flow.shape
        (torch.Size([1, 1, 48, 64]), torch.Size([1, 2, 48, 64]))
    """
    _check_single(flow)
    before, size = share_before(reference), size_of(flow)
    margin = float(flow.abs().max()) + diameter
    span = extent(flow).reshape(-1, 1) + 2 * margin
    count = round(density * float(span.prod()) / (1 - dropout))
    points = _draw(torch.rand, (len(size), count), flow, generator) * span - margin
    depth, spread, *luck = _draw(torch.rand, (4, count), flow, generator)
    brightness = torch.exp(-4 * (depth - 0.5) ** 2)
    sigma = diameter / 4 * (0.8 + 0.4 * spread)
    shift = _at(flow, points)
    frames = []
    for share, chance in zip((-before, 1 - before), luck, strict=True):
        frame = _render(points + share * shift, brightness * (chance >= dropout), sigma, size)
        frames.append(_expose(frame.clamp_max(1), noise, generator))
    return Pair(frames[0], frames[1], flow)


def texture(
    size: Size, slope: float = 8 / 3, blur: float = 1.0, generator: torch.Generator | None = None
) -> Tensor:
    r"""Draw a periodic, cloud-like Gaussian image with the power spectrum below.

    .. math:: S(k) \propto |k|^{-\text{slope}} \, e^{-\text{blur}^2 |k|^2}

    Args:
        size: `(H, W)` or `(D, H, W)`.
        slope: how steeply the power falls with the wavenumber.
        blur: the width of the blur that removes the finest detail, in pixels.
        generator: the source of random numbers; torch's global one by default.

    Returns:
        The image, `(1, 1, *size)`, scaled to run from 0 to 1.
    """
    noise = white_noise(size, 1, 1, generator, None, None)
    image = isotropic_filter(noise, lambda k2: power(k2, -slope / 4) * gaussian(k2, blur), True)
    return (image - image.min()) / (image.max() - image.min())


def scalar_pair(
    flow: Tensor,
    *,
    slope: float = 8 / 3,
    blur: float = 1.0,
    noise: float = 0.0,
    reference: str = "midpoint",
    generator: torch.Generator | None = None,
) -> Pair:
    """Draw two images of a dye or cloud that a flow carries. The dye is a `data.texture`.

    Args:
        flow: `(1, d, *size)`, in pixels.
        slope: how steeply the texture's power falls with the wavenumber.
        blur: the width of the blur that removes its finest detail, in pixels.
        noise: the standard deviation of the Gaussian noise that is added to the grey levels.
        reference: where each vector sits: `"midpoint"` of its path, or in the `"first"` frame.
        generator: the source of random numbers; torch's global one by default.

    Returns:
        A `data.Pair`, whose frames are `(1, 1, *size)`.
    """
    _check_single(flow)
    before, size = share_before(reference), size_of(flow)
    margin = math.ceil(float(flow.abs().max())) + 2
    scene = texture(tuple(fast_length(n + 2 * margin) for n in size), slope, blur, generator)
    scene = spline_coefficients(scene.to(flow.device), periodic=True)
    pixels = pixel_grid(size, flow.dtype, flow.device)[None]
    # Each frame shows the scene at the x that solves x + share · u(x) = pixel.
    frames = []
    for share in (-before, 1 - before) if before else (-1.0, 0.0):
        source = pixels - share * flow
        for _ in range(12 if before else 0):
            source = pixels - share * sample_linear(flow, source)
        frames.append(_expose(sample_spline(scene, source + margin, True), noise, generator))
    return Pair(frames[0], frames[1], flow)


def uniform(generator: torch.Generator | None, low: float, high: float) -> float:
    share = torch.rand((), generator=generator, device=draw_device(generator, None))
    return low + (high - low) * float(share)


def random_images(
    flow: Tensor,
    scalar_share: float,
    noise: float,
    dropout: tuple[float, float],
    reference: str,
    generator: torch.Generator | None,
) -> Pair:
    """Dye or particles with random settings, moved by `flow`."""
    between = partial(uniform, generator)
    if between(0, 1) < scalar_share:
        # A texture's contrast is far below its range, so the same noise would drown it.
        return scalar_pair(
            flow,
            slope=between(1.5, 3),
            blur=between(0.7, 1.5),
            noise=noise / 3,
            reference=reference,
            generator=generator,
        )
    return particle_pair(
        flow,
        density=0.02 * 2 ** between(0, 3),
        diameter=between(1.8, 4),
        noise=noise,
        dropout=between(*dropout),
        reference=reference,
        generator=generator,
    )


def random_pair(
    size: Size,
    *,
    scalar_share: float = 0.2,
    peak: tuple[float, float] = (1.0, 6.0),
    noise: tuple[float, float] = (0.0, 0.05),
    dropout: tuple[float, float] = (0.0, 0.1),
    reference: str = "midpoint",
    generator: torch.Generator | None = None,
) -> Pair:
    """Draw a pair whose flow and images have random settings, for training.

    Args:
        size: `(H, W)` or `(D, H, W)`.
        scalar_share: the probability of a dye in place of particles.
        peak: the range of the largest displacement, in pixels.
        noise: the range of the noise's standard deviation. A dye gets a third of it.
        dropout: the range of the share of particles that the other frame lacks.
        reference: where each vector sits: `"midpoint"` of its path, or in the `"first"` frame.
        generator: the source of random numbers; torch's global one by default.

    Returns:
        A `data.Pair`, whose frames are `(1, 1, *size)`.
    """
    between = partial(uniform, generator)
    flow = turbulent_flow(
        size,
        between(1 / 3, 2),
        peak=between(*peak),
        outer=2 ** between(6, 9),
        inner=between(4, 20),
        generator=generator,
    )
    return random_images(flow, scalar_share, between(*noise), dropout, reference, generator)
