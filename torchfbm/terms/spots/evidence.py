"""The spots' displacements as vectors, plus the frame difference where they count for less."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...core.shapes import sample_mean
from ...images.frames import Frames
from ...ops.grids.borders import pad_to
from ...ops.grids.flow_grid import FlowGrid
from ...ops.interpolation.points import TAPS, Points
from ...ops.interpolation.resample import pool
from ...solvers.quadratic import Quadratic
from ...solvers.term import Term
from ..frozen import Frozen
from ..scattered import Scattered
from .pair import SpottedPair
from .population import PLACE


class _SpotVectors(Scattered):
    """The displacements of the `pairs` that use their spots, with robust precisions.

    `noise_scale` takes a log-likelihood to the scale of the frame difference, so that a given
    prior weighs the same against both.
    """

    informs = True

    def __init__(self, pairs: list[SpottedPair], noise_scale: Tensor, grid: FlowGrid) -> None:
        used = {index: pair for index, pair in enumerate(pairs) if not pair.refusal}
        places = [pair.fit.spots[PLACE] for pair in used.values()]
        self.counts, self.tracks = [x.shape[1] for x in places], [p.tracks for p in used.values()]
        owners = [
            torch.full_like(x[0], k, dtype=torch.long) for k, x in zip(used, places, strict=True)
        ]
        self.points = Points(torch.cat(places, 1), grid.torus, TAPS, torch.cat(owners), len(pairs))
        self.values = torch.cat([each.measurement.displacement for each in self.tracks], 1)
        self.scales, self.grid = noise_scale.flatten()[self.points.samples], grid
        variances = [getattr(pair, "tracks", self.tracks[0]).flow_variance for pair in pairs]
        self.flow_variances = self.values.new_tensor(variances)[self.points.samples]

    def reweighted(self, misses: Tensor) -> Tensor:
        each = zip(self.tracks, misses.split(self.counts, 1), strict=True)
        return torch.cat([tracks.precision(own) for tracks, own in each], 2) * self.scales

    def effective(self, precision: Tensor) -> Tensor:
        """However exact a spot is, it tells no more of the flow than its variance allows."""
        strength = super().effective(precision)
        return strength / (1 + strength / self.scales * self.flow_variances)


def _weighted(model: Quadratic, weights: Tensor, grid: FlowGrid) -> Quadratic:
    """A `model` whose curvature is a matrix in each cell, times `weights` at each pixel."""
    assert model.response is not None
    mean = sample_mean(weights) * model.response
    cells = pool(pad_to(weights, grid.torus.period, "replicate"), grid.pixels, grid.torus)
    return replace(
        model,
        gradient=cells * model.gradient,
        mean_curvature=mean,
        excess=lambda step: model.curvature(step).mul_(cells).addcmul_(mean, step, value=-1),
        response=mean,
        misfit=None,
        root=partial(model.mapped_root, cells.sqrt().mul),
    )


def evidence(
    pairs: list[SpottedPair], fallback: Quadratic, noise_scale: Tensor, frames: Frames
) -> Term:
    """The spots' vectors, plus the `fallback`'s model times 1 - their weight."""
    grid, rest = pairs[0].grid, 1 - torch.stack([pair.weight for pair in pairs])[:, None]
    vectors = _SpotVectors(pairs, noise_scale, grid)
    return (
        vectors + Frozen(_weighted(fallback, rest, grid), frames, grid) if rest.any() else vectors
    )
