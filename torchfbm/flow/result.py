"""What `estimate` returns."""

from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.arrays import as_measured
from ..core.shapes import size_of
from ..ops.grids.cells import check_inside
from ..ops.grids.torus import Torus
from ..ops.interpolation.points import TAPS, Points
from ..terms.particles import Particles

PRIOR_FIELDS = ("hurst", "weight", "divergent_share")  # None under a prior of the caller's own

IN_SOLID = 1e-3  # the weight of the fluid's nodes, below which a point lies among solid ones


class FlowWarning(UserWarning):
    """A result is in doubt. The same text is kept in the `notes` of the `FlowEstimate`.

    Part of the flow could not be measured, it is mostly noise, its solve did not converge, or the
    best preset found no spots to model. Or some of the given vectors were spurious, or too few.
    """


def _interpolated(fields: Tensor, places: Tensor, taps: int) -> Tensor:
    """Each of the `fields`, (B, C, *size), at its own `places`, (B, n, d)."""
    torus = Torus.of(size_of(fields))
    taps = taps if min(torus.shape) >= taps else 2
    pairs = zip(fields.split(1), places, strict=True)
    return torch.stack([Points(own.T, torus, taps, wraps=False)(one).T for one, own in pairs])


@dataclass(frozen=True, kw_only=True)
class FlowEstimate:
    """A flow, and how it was found: what `estimate` and its kin return.

    The shapes below are for one pair. For a batch, tensors gain a leading axis, and the numbers and
    `converged` become tensors of shape `(B,)`. What was not asked for is None. A result of
    `reconstruct` is in the units of its points and values, wherever this page says pixels.

    Attributes:
        flow: `(d, *size)`, in pixels: x along the columns, then y down the rows.
        hurst: the prior's Hurst exponent H, fitted or as given. Like the next two, it is None under
            a prior of the caller's own.
        weight: how much the prior counted against the data term.
        divergent_share: the part of the flow's variance that the prior let be divergent.
        converged: whether the solver met its tolerance.
        measured: `(*size)`, False where the frames are masked, blank or do not match, and no
            given vector is near, so that the flow there is a guess.
        notes: what went wrong, in words. Each is also raised as a `FlowWarning`.
        amplitude: `(*size)`, how strong the prior took the flow's eddies to be at each pixel,
            against the whole frame: the local weight is `weight / amplitude²`. It is 1 everywhere
            under one prior for the frame, and None under a prior of the caller's own or from
            `reconstruct`.
        std: `(d, *size)`, the standard deviation of each component in pixels, if `uncertainty` was
            set.
        vorticity_std: `(H, W)`, with `std` on plane frames: the standard deviation of the
            vorticity, as central differences of `flow` give it.
        resolution: `(H, W)`, with `std` on plane frames: the wavelength in pixels of which the flow
            keeps half the amplitude. Shorter waves are mostly lost.
        samples: `(n, d, *size)`, if `samples` was set: plausible flows, which scatter round `flow`
            by `std`.
        stripes: `(H, W)`, if `directionality` was set: the unidirectionality of the images around
            each pixel. Near 1, motion along the stripes rests on the prior alone.
        stripe_direction: `(H, W)`, the angle across the stripes, along which motion is measured.
        anisotropy: the unidirectionality of the flow's vorticity, 0 for what the prior assumes.
        isotropic: whether `anisotropy` is small, or no more than chance would give.
        spot_weight: `(*size)`, from the best preset: how much the model of rigid spots counted,
            from 0 to 1. The frame difference had the rest.
        particles: from the best preset: the `terms.Particles` that it matched. A batch has a tuple
            of them.
        tie: from `estimate_sequence`: the share of each pair's error variance that the other frames
            are expected to have removed. A pair that was solved alone has 0.
        acceleration: `(2, H, W)`, from `estimate_sequence` if it was asked for: the fluid's own
            (material) acceleration, in pixels per unit of time squared.
        spacing: from `reconstruct`, like the next five: the distance between nodes along x, y, z.
        origin: the place of the first node.
        periodic: whether the flow wraps round along each.
        inner_scale: the length ℓ at which the fitted spectrum steepens, as exp(-kℓ).
        noise: the RMS standard deviation of the measurements' noise, fitted or as given.
        outliers: `(n,)`, True on the vectors that were left out as spurious. It runs through the
            points of each `terms.Vectors` in turn.
        _continuation: internal. `at` adds it, to carry the flow into walls and past borders.
    """

    flow: Tensor
    hurst: float | Tensor | None
    weight: float | Tensor | None
    divergent_share: float | Tensor | None
    converged: bool | Tensor
    measured: Tensor
    notes: tuple[str, ...]
    amplitude: Tensor | None = None
    std: Tensor | None = None
    vorticity_std: Tensor | None = None
    resolution: Tensor | None = None
    samples: Tensor | None = None
    stripes: Tensor | None = None
    stripe_direction: Tensor | None = None
    anisotropy: float | Tensor | None = None
    isotropic: bool | Tensor | None = None
    spot_weight: Tensor | None = None
    particles: Particles | tuple[Particles, ...] | None = None
    tie: float | Tensor | None = None
    acceleration: Tensor | None = None
    spacing: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    periodic: tuple[bool, ...] | None = None
    inner_scale: float | Tensor | None = None
    noise: float | Tensor | None = None
    outliers: Tensor | None = None
    _continuation: Tensor | None = field(default=None, repr=False)

    def at(self, points: Any) -> Tensor:
        """The flow at any points, by cubic interpolation.

        Args:
            points: `(n, d)`, in the order x, y, z and the result's own coordinates: pixels from
                the first pixel's centre, or those that `reconstruct` was given. For a batch they
                may be `(B, n, d)`.

        Returns:
            `(n, components)`, or `(B, n, components)` for a batch.
        """
        batched = isinstance(self.converged, Tensor)
        flow, given = self.flow if batched else self.flow[None], as_measured(points, "points")
        ndim = flow.ndim - 2
        if (
            given.ndim < 2
            or given.shape[-1] != ndim
            or given.shape[:-2] not in ((), self.flow.shape[: -ndim - 1])
        ):
            raise ValueError(f"points must have shape (n, {ndim}), got {tuple(given.shape)}")
        origin, spacing = self.origin or (0.0,) * ndim, self.spacing or (1.0,) * ndim
        places = (given - given.new_tensor(origin)) / given.new_tensor(spacing)
        if self.periodic:
            wraps = places.new_tensor(self.periodic) > 0
            places = (places % places.new_tensor(size_of(flow)[::-1])).where(wraps, places)
        check_inside(given, places, size_of(flow), origin, spacing)
        places = places.to(flow).expand(len(flow), -1, -1)
        if self._continuation is None:
            vectors = _interpolated(flow, places, TAPS)
        else:
            fluid = F.pad(flow.ne(0).any(1, True).to(flow), (1, 1) * ndim, "replicate")
            vectors = _interpolated(
                F.pad(flow, (1, 1) * ndim) + self._continuation, places + 1, TAPS
            )
            vectors = vectors * (_interpolated(fluid, places + 1, 2) > IN_SOLID)
        return vectors if batched else vectors[0]
