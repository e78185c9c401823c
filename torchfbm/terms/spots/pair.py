"""One pair's spots from round to round: their fit, where it is trusted, and what it measures."""

import torch
from torch import Tensor

from ...images.frames import Frames
from ...ops.grids.flow_grid import FlowGrid
from ...ops.interpolation.spline import sample_linear
from ..particles import ParticleReport
from .exposure import channels_agree, expose, spot_width
from .fit import SpotFit
from .jitter import Jitter
from .matches import DIAMETER, matched, no_particles
from .population import NARROWEST, PLACE, WIDEST
from .selection import ModelSelection
from .tracks import Tracks

OPENING_ROUNDS = 2  # along the first flow, before the spots are first judged
LOOSE = 0.02  # pixels that a spot may stray from that flow, besides the flow's own error
JITTER_STEPS = 2  # of Fisher scoring, in each round
PATIENCE = 1.7  # about what each round divides the residual by, where spots overlap but do fit
PATIENT_ROUNDS = 8  # beyond so many, a residual gains little more
LEAST_SHARE = 0.2  # of the texture; with less, the spots are no guide to the prior


class SpottedPair:
    """Pair `index` of the `frames`. `refusal` tells why its spots are not used, if they are not.

    `weight`, (H, W), is how much they count at each pixel. The methods get the solve's `flow`,
    its posterior `variance` in pixels², and the number of rounds that are `left`.
    `Jitter` explains the `depth`.
    """

    tracks: Tracks

    def __init__(
        self,
        frames: Frames,
        index: int,
        grid: FlowGrid,
        depth: float,
        flow: Tensor,
        variance: float,
        left: int,
    ) -> None:
        self.grid, self.weight = grid, flow.new_zeros(grid.size)
        self.refusal = self._open(frames, index, flow, variance)
        if not self.refusal:
            self.jitter = Jitter(grid.torus, torch.zeros_like(flow[:, :1]), depth)
            self._track(variance, left)
            if not self.refusal:
                self._fit_jitter(flow)

    def _open(self, frames: Frames, index: int, flow: Tensor, variance: float) -> str:
        if len(frames.size) != 2:
            return "spots are modelled in plane frames only"
        if not channels_agree(frames, index):
            return "the channels show different scenes"
        exposure = expose(frames, index)
        self.selection = ModelSelection(exposure, self.grid.to_pixels(flow)[0])
        exposure = exposure._replace(usable=exposure.usable * (self.selection.likely > 0))
        if self.selection.share(self.selection.likely) < LEAST_SHARE:
            return "the frames show no separate spots"
        if (width := spot_width(exposure)) > WIDEST:
            return f"the spots are over {DIAMETER * WIDEST:.0f} px wide"
        self.fit = SpotFit(exposure, max(width, NARROWEST))
        for _ in range(OPENING_ROUNDS):
            self.fit.improve(flow, self.grid, lambda _: LOOSE + (2 * variance) ** 0.5)
            if not self.fit.enough:
                return "the frames show too few spots"
        return ""

    def _track(self, variance: float, left: int) -> None:
        fit = self.fit
        self.weight = self.selection.weight(fit.drawn, PATIENCE ** min(left, PATIENT_ROUNDS))
        if not fit.enough or self.selection.share(self.weight) < LEAST_SHARE:
            self.weight.zero_()
            self.refusal = "spots explain the frames no better"
            return
        places = fit.spots[None, PLACE, None]
        weights = sample_linear(self.weight[None, None], places, self.grid.periodic).flatten()
        self.tracks = Tracks(
            fit.points, fit.measurement, weights, self.jitter.of(fit.spots), variance
        )

    def _fit_jitter(self, flow: Tensor) -> None:
        for _ in range(JITTER_STEPS):
            self.jitter = self.jitter.refitted(self.fit.spots, *self.tracks.jitter_score(flow))
            self.tracks = self.tracks.with_jitter(self.jitter.of(self.fit.spots))

    def improve(self, flow: Tensor, variance: float, left: int) -> None:
        """One round, along the `flow` that was fitted to `tracks`."""
        self._fit_jitter(flow)
        self.fit.improve(flow, self.grid, self.jitter.of, last=not left)
        self._track(variance, left)

    def report(self) -> ParticleReport:
        if self.refusal:
            particles = no_particles(self.weight, self.weight.ndim)
            return ParticleReport(self.weight, 0.0, self.refusal, particles)
        share, particles = self.selection.share(self.weight), matched(self.fit, self.tracks)
        jitter = self.tracks.typical_jitter
        return ParticleReport(self.weight, share, "", particles, jitter)
