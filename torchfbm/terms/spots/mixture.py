"""The spots' displacements as a term of the flow, with another term where they count for less."""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ...core.shapes import sample_mean
from ...images.frames import Level
from ...ops.grids.borders import pad_to
from ...ops.grids.torus import Torus
from ...ops.interpolation.points import whiten_spread
from ...ops.interpolation.resample import pool
from ...solvers.blocks import cholesky_2x2, times
from ..base import DataModel, LevelTerm, Root, Solved, pointwise_root
from ..particles import Account
from .fit import TAPS
from .pair import SpottedPair

BANDWIDTH = 3.0  # radians per pixel; points answer to motion at any wavenumber that the fit uses

BySample = dict[int, Tensor]


class Mixture(LevelTerm):
    """½ Σ (u(x) - d)ᵀ W (u(x) - d) over the spots, plus the `fallback` times 1 - their weight.

    The fallback is its model at its own optimum. `unit` takes a log-likelihood to the scale of
    that model, so that a given prior weighs the same against both.
    """

    def __init__(
        self, pairs: list[SpottedPair], level: Level, fallback: DataModel, unit: Tensor
    ) -> None:
        self.pairs, self.level, self.fallback, self.unit = pairs, level, fallback, unit
        self.tracks = {index: pair.tracks for index, pair in enumerate(pairs) if not pair.refusal}
        rest, grid = 1 - torch.stack([pair.weight for pair in pairs])[:, None], level.grid
        self.mean_rest, self.mixed = sample_mean(rest), bool(rest.any())
        self.rest = pool(pad_to(rest, grid.torus.period, "replicate"), grid.pixels, grid.torus)

    def _weigh(self, flow: Tensor) -> tuple[BySample, BySample]:
        """Each spot's u(x) - d and its W."""
        misses, precisions = {}, {}
        for index, tracks in self.tracks.items():
            misses[index], precisions[index] = tracks.weigh(flow[index, None])
        return misses, precisions

    def _spread(self, precisions: BySample, vectors: Callable[[int], Tensor]) -> Tensor:
        """Each spot's vector times its matrix, spread over the cells."""
        total = torch.zeros_like(self.fallback.point)
        for index, tracks in self.tracks.items():
            total[index] = tracks.points.spread(times(precisions[index], vectors(index)))[0]
        return total

    def _fallback_curvature(self, step: Tensor) -> Tensor:
        return self.rest * self.fallback.excess(step).addcmul(self.fallback.mean_curvature, step)

    def value(self, point: Tensor) -> Tensor:
        """To autograd each W is a constant, as it is to the model."""
        grid, step = self.level.grid, point - self.fallback.point
        slope = self.rest * self.fallback.gradient + self._fallback_curvature(step) / 2
        total = (slope * step).sum() * math.prod(grid.torus.spacing)
        misses, precisions = self._weigh(point)
        for index, miss in misses.items():
            total += (self.unit[index] * times(precisions[index].detach(), miss) * miss).sum() / 2
        return total / (len(point) * math.prod(grid.size))

    def _root(self, precisions: BySample) -> Root:
        fallback = cache(lambda: pointwise_root(self.fallback, self.level.grid.torus))
        counts = {index: matrices.shape[2] for index, matrices in precisions.items()}

        def root(white: Callable[[Torus], Tensor]) -> Tensor:
            noise = white(Torus.of((1, max(counts.values()))))[:, :, 0]
            factors = {index: cholesky_2x2(matrices) for index, matrices in precisions.items()}
            total = self._spread(factors, lambda index: noise[index, :, : counts[index]])
            return total.addcmul_(self.rest.sqrt(), fallback()(white)) if self.mixed else total

        return root

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        fallback, area = self.fallback, math.prod(self.level.grid.size)
        assert fallback.response is not None
        assert fallback.bandwidth is not None
        (misses, precisions), response = self._weigh(point), self.mean_rest * fallback.response
        for index, tracks in self.tracks.items():
            response[index] += self.unit[index] * tracks.response(precisions[index]) / area
            precisions[index] *= self.unit[index]
        shift = response if mean_curvature is None else mean_curvature

        def excess(step: Tensor) -> Tensor:
            total = self._spread(precisions, lambda i: self.tracks[i].points.read(step[i, None]))
            total.addcmul_(shift, step, value=-1)
            return total.add_(self._fallback_curvature(step)) if self.mixed else total

        pull = self._spread(precisions, misses.__getitem__)
        rest = self.rest * fallback.gradient + self._fallback_curvature(point - fallback.point)
        return DataModel(
            point,
            pull + rest,
            shift,
            excess,
            response=response,
            bandwidth=BANDWIDTH + self.mean_rest.flatten(1) * (fallback.bandwidth - BANDWIDTH),
            observed=DataModel(point, whiten_spread(pull, TAPS) + rest, shift, excess),
            root=self._root(precisions),
        )

    def refit(self, solved: Solved) -> LevelTerm | None:
        doubts = (self.unit * solved.spread).flatten().tolist()
        for index in self.tracks:
            self.pairs[index].improve(solved.flow[index, None], doubts[index], solved.left)
        return mixture(self.pairs, self.level, self.fallback, self.unit)

    def accounts(self) -> list[Account]:
        return [pair.account() for pair in self.pairs]


def mixture(
    pairs: list[SpottedPair], level: Level, fallback: DataModel, unit: Tensor
) -> Mixture | None:
    return None if all(pair.refusal for pair in pairs) else Mixture(pairs, level, fallback, unit)
