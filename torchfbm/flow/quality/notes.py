"""What to tell the user about a flow: what was not measured, and what is in doubt."""

import math
from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...analysis.directionality import sliding_window, whole_field
from ...analysis.statistics import vorticity
from ...core.shapes import sample_mean, squared_length
from ...ops.spectral.filters import gaussian_blur
from ...solvers.loop import Status
from ...terms.binding import Binding
from ...terms.particles import ParticleReport
from ..pair import Optimum
from ..uncertainty.constants import DOUBTS
from ..uncertainty.doubts import Sign
from ..uncertainty.locking import slopes

TEXTURE_WINDOW = 6.0  # pixels; light that varies more slowly is no part of the stripes
STRIPE_WINDOW = 24  # pixels a side, over which the images' direction is measured
CHANCE_MARGIN = 2.5  # times the anisotropy that chance gives, up to which a flow is isotropic
ISOTROPY_LIMITS = (0.1, 0.5)  # on that bound: less is never worth a word, and more always is
MOSTLY = 0.25  # of a flow's mean square; with more noise, its error is over half its length
NO_NOISE = 1e-3  # pixels; less is not worth a word, even where nothing moves
# A fitted spectrum as flat as this, up to the size of particles, is no fluid's.
ROUGH, PARTICLE_WAVENUMBER, SPECKLE = 0.15, 1.0, 0.1  # H, radians per pixel, and pixels of error
# Samples earn a note if over this share of their squared gradient is drawn, and its RMS is over the
# second number, in pixels per pixel.
EXTRAPOLATED, NO_GRADIENT = 0.5, 1e-3
SECOND_MOTION = "pulled", "dragged", "held", "overshot"  # its signs
FAR = 0.5  # pixels of doubt from them, which are worth a word
NOTEWORTHY = 0.1  # the unmeasured share of a frame that earns a note
FALLBACK = "the frame difference was used in place of rigid spots"  # which is no fault of the flow


def directional_fields(optimum: Optimum, flow: Tensor) -> dict[str, Tensor]:
    """Where the aligned frames are one-directional, and how far the flow is."""
    periodic = optimum.grid.periodic
    frame0, frame1, *_ = Binding(optimum.frames, optimum.grid).level()().align(optimum.mean)
    scene = frame0 + frame1
    detail = scene - gaussian_blur(scene, TEXTURE_WINDOW, periodic)
    images = sliding_window(detail, min(STRIPE_WINDOW, *optimum.grid.size), periodic)
    motion, chance = whole_field(vorticity(flow, periodic), periodic)
    return {
        "stripes": images.measure,
        "stripe_direction": images.direction,
        "anisotropy": motion.measure,
        "isotropic": motion.measure < (CHANCE_MARGIN * chance).clamp(*ISOTROPY_LIMITS),
    }


class Findings(NamedTuple):
    """What the notes say of each pair."""

    missed: list[float]  # the share of the wanted pixels that was not measured
    status: list[Status]
    drowned: list[bool]  # the flow's noise is over half its length
    speckled: list[bool]  # it follows each particle on its own
    fallback: list[str]  # where and why spots gave way to the frame difference, if they did
    extrapolated: list[float]  # the share of the samples' squared gradient that the flow lacks
    ambiguous: list[bool]  # the texture repeats
    contested: list[float]  # the share of the measured pixels with signs of a second motion
    distrust: list[str]  # why the error bars do not suit a term of the user's own, if they do not


def _passed_share(optimum: Optimum) -> Tensor:
    """The share of white noise's variance that the prior lets into the flow, (B, 1, ...)."""
    curvature = optimum.model.mean_curvature
    answer = curvature * optimum.prior.impulse_response(curvature)
    return sample_mean(answer.square()) * answer[0].numel()


def _fallback(report: ParticleReport) -> str:
    if report.refusal:
        return f"throughout, since {report.refusal}"
    if 1 - report.share > NOTEWORTHY:
        return f"on {1 - report.share:.0%} of the texture, where `spot_weight` is low"
    return ""


def _extrapolated(flow: Tensor, samples: Tensor | None, measured: Tensor) -> Tensor:
    if samples is None:
        return flow.new_zeros(len(flow))

    def power(field: Tensor) -> Tensor:
        return sample_mean(slopes(field).square().sum(0) * measured)

    drawn = power(samples[:, 0] - flow)  # one tells, since its fine detail has many modes
    return torch.where(drawn > NO_GRADIENT**2, drawn / (drawn + power(flow)), 0).flatten()


def _contested(signs: dict[str, Sign], measured: Tensor) -> Tensor:
    doubts = [signs[name].variance(DOUBTS[name]) for name in SECOND_MOTION if name in signs]
    if not doubts:
        return measured.new_zeros(len(measured), dtype=torch.float32)
    doubted = reduce(torch.add, doubts) > FAR**2
    known = F.interpolate(measured.to(doubts[0].dtype), doubted.shape[2:])
    return sample_mean(doubted * known).flatten()


def assess(
    optimum: Optimum,
    flow: Tensor,
    measured: Tensor,
    usable: Tensor | None,
    reports: list[ParticleReport],
    samples: Tensor | None,
    signs: dict[str, Sign],
    distrust: list[str],
) -> Findings:
    share, spectrum = sample_mean(measured.to(flow.dtype)), optimum.spectrum
    missed = 1 - (share if usable is None else sample_mean(measured * usable) / sample_mean(usable))
    power = sample_mean(squared_length(flow, 1) * measured)
    noise = spectrum.noise * flow.shape[1] / math.prod(optimum.grid.torus.spacing)
    if (noise * share > MOSTLY * power).any():  # or not even all of it would matter
        noise = noise * _passed_share(optimum)
    drowned = (noise * share > MOSTLY * power) & (noise > NO_NOISE**2)
    speckled = (spectrum.hurst < ROUGH) & (spectrum.cutoff > PARTICLE_WAVENUMBER) & (share > 0)
    speckled &= spectrum.expected_error() > SPECKLE
    lists = [x.flatten().tolist() for x in (missed, optimum.converged, drowned, speckled)]
    lists[1] = [Status.CONVERGED if done else optimum.status for done in lists[1]]
    fallbacks = [_fallback(report) for report in reports] or [""] * len(flow)
    ambiguous = optimum.frames.ambiguous
    more = (
        _extrapolated(flow, samples, measured),
        flow.new_zeros(len(flow), dtype=torch.bool) if ambiguous is None else ambiguous,
        _contested(signs, measured),
    )
    return Findings._make([*lists, fallbacks, *(x.tolist() for x in more), distrust])


def unmeasured_note(share: float, frames: tuple[Tensor, Tensor], index: int, reach: str) -> str:
    """For the pair of this `index`. `reach` says for what the frames may be too far apart."""
    blank = [f"frame{i}" for i, f in enumerate(frames) if f[index].min() == f[index].max()]
    cause = (
        f"no texture in {' and '.join(blank)}"
        if blank
        else f"the frames are blank there, unrelated, or too far apart{reach}"
    )
    return (
        f"motion could not be measured on {share:.0%} of the frame ({cause}); "
        "the flow is a guess wherever `measured` is False"
    )


def describe(frames: tuple[Tensor, Tensor], findings: Findings, preset: str) -> tuple[str, ...]:
    """Notes on a batch."""
    notes, reach = [], " for the fast preset" if preset == "fast" else ""
    for index, (*found, distrust) in enumerate(zip(*findings, strict=True)):
        share, status, drowned, speckled, fallback, extrapolated, ambiguous, contested = found
        pair = f"pair {index}: " if len(findings.missed) > 1 else ""
        if share > NOTEWORTHY:
            notes.append(pair + unmeasured_note(share, frames, index, reach))
        if ambiguous:
            notes.append(
                f"{pair}the match is ambiguous: the texture repeats, as a grid or stripes do, so "
                "other motions fit as well; the smallest was taken, and none along stripes is seen"
            )
        if contested > NOTEWORTHY:
            notes.append(
                f"{pair}a second motion, such as a static background's, may bias the flow on "
                f"{contested:.0%} of the frame, as `std` tells; remove a background by way of more "
                "frames, or mask it"
            )
        if status is not Status.CONVERGED:
            notes.append(
                f"{pair}the solve did not converge: {status.value}; check that the frames match, "
                "or try a larger weight or max_steps"
            )
        if drowned:
            notes.append(
                f"{pair}the flow is mostly noise: its expected error is over half its length; "
                "use a longer time between the frames, or a larger weight if you fixed one"
            )
        elif speckled:
            notes.append(
                f"{pair}the flow's fine detail is mostly noise: neighbouring particles disagree, "
                "as they do in a thick light sheet; fix a larger weight to average over them"
            )
        if fallback:
            notes.append(f"{pair}{FALLBACK} {fallback}")
        if extrapolated > EXTRAPOLATED:
            notes.append(
                f"{pair}the samples' fine detail is extrapolated: {extrapolated:.0%} of their "
                "squared gradient comes from the fitted power law, not from the frames; take no "
                "dissipation or enstrophy from them"
            )
        if distrust:
            notes.append(
                f"{pair}the error bars and samples cannot be trusted: {distrust}; state such a "
                "measurement as terms.Linear or terms.Vectors, and give it to torchfbm.reconstruct "
                "or add it to terms.FrameDifference()"
            )
    return tuple(notes)
