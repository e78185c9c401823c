"""What `estimate` returns."""

from dataclasses import dataclass

from torch import Tensor

from ..terms.particles import Particles

PRIOR_FIELDS = ("hurst", "weight", "divergent_share")  # None under a prior of the caller's own


class FlowWarning(UserWarning):
    """A result is in doubt. The same text is kept in the `notes` of the `FlowEstimate`.

    Part of the flow could not be measured, it is mostly noise, its solve did not converge, or the
    best preset found no spots to model.
    """


@dataclass(frozen=True, kw_only=True)
class FlowEstimate:
    """A flow, and how it was found: what `estimate` and its kin return.

    The shapes below are for one pair. For a batch, tensors gain a leading axis, and the numbers and
    `converged` become tensors of shape `(B,)`. What was not asked for is None.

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
            under one prior for the frame, and None under a prior of the caller's own.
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
