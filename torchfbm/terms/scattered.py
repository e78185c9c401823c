"""The bound form of `Vectors`, which also serves walls and the displacements of spots."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..core.precision import LOG_NEGLIGIBLE
from ..core.shapes import Size, corner
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.interpolation.points import TAPS, Points, whiten_spread
from ..ops.interpolation.windows import WindowMeans
from ..ops.spectral.fourier import from_fourier, to_fourier
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..solvers.blocks import cholesky, diagonal, times
from ..solvers.quadratic import MOST_STIFFNESS, Noise, Quadratic, Root
from ..solvers.spectrum import FlowSpectrum
from ..solvers.term import Support, Term

SMALL_ERROR = 0.7  # pixels; a point that is less sure, or is missed by more, measures nothing
WINDOW = 12.0  # pixels, the furthest that a point vouches for the flow
BANDWIDTH = 3.0  # radians per pixel; points answer to motion at any wavenumber that the fit uses


class Scattered(Term):
    """½ Σ (u(x) - v)ᵀ W (u(x) - v) over the `points` x, for each pixel of the frame.

    The `values` v are (C, n), and their `precision` W is (C, C, n). With a `window`, each is a
    mean over a square of that side.
    """

    informs, exact = False, True
    window: float = 0

    def __init__(
        self, points: Points, values: Tensor, precision: Tensor, grid: FlowGrid, window: float = 0
    ) -> None:
        self.points = WindowMeans(points, [window] * len(grid.size)) if window else points
        self.values, self.precision, self.grid, self.window = values, precision, grid, window

    def _misses(self, point: Tensor) -> Tensor:
        if point.shape[1] != len(self.values):
            raise ValueError(
                f"the flow has {point.shape[1]} components, but the vectors have "
                f"{len(self.values)}; give NaN for one that is not known"
            )
        return self.points(point) - self.values

    def reweighted(self, misses: Tensor) -> Tensor:
        """W, which a robust term lowers where the flow `misses` the values."""
        return self.precision

    def limited(self, precision: Tensor, most: Tensor) -> Tensor:
        """W, with no component more precise than `most`, (n,)."""
        return precision.clamp_max(most)

    def effective(self, precision: Tensor) -> Tensor:
        """What each point adds to the term's response, (n,)."""
        return diagonal(precision).mean(0)

    def forward(self, point: Tensor) -> Tensor:
        misses = self._misses(point)
        total = (times(self.reweighted(misses.detach()), misses) * misses).sum() / 2
        return total / (max(len(point), 1) * math.prod(self.grid.size))

    def _root(self, precision: Tensor, cells: Torus) -> Root:
        factor, count = cholesky(precision), precision.shape[2]

        def draw(noise: Noise) -> Tensor:
            white = noise(Torus.of((count,)), len(factor))
            own = white.gather(0, self.points.samples.expand(1, len(factor), -1))[0]
            return self.points.adjoint(times(factor, own))

        return draw

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        misses, points = self._misses(point), self.points
        precision, area = self.reweighted(misses), math.prod(self.grid.torus.spacing)
        if mean_curvature is not None and not self.informs:
            most = MOST_STIFFNESS * area * mean_curvature.flatten()[points.samples]
            precision = self.limited(precision, most)
        response = point.new_zeros(len(point))
        response.index_add_(0, points.samples, self.effective(precision.detach()))
        response = response.view(-1, *[1] * (point.ndim - 1)) / math.prod(self.grid.size)
        mean = response if mean_curvature is None else mean_curvature

        def excess(step: Tensor) -> Tensor:
            return points.adjoint(times(precision, points(step))).addcmul_(mean, step, value=-1)

        forces = times(precision, misses)
        value = (forces * misses).sum() / (2 * area)
        gradient, root = points.adjoint(forces), partial(self._root, precision)
        model = Quadratic(point, gradient, mean, excess, value, root=root, local=not self.window)
        if not self.informs or mean_curvature is not None:
            return model
        observed = replace(model, gradient=whiten_spread(model.gradient, TAPS))
        bandwidth = torch.full_like(response.flatten(1), BANDWIDTH)
        return replace(model, response=response, bandwidth=bandwidth, observed=observed)

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> Support | None:
        """Vectors with small errors vouch for a flow whose local RMS miss of them is small too.

        Each reaches half a wavelength of the finest waves that are resolved. A window that reaches
        further than any point may does not vouch for single vectors.
        """
        torus, small = self.grid.torus, pixel * SMALL_ERROR
        sure = (diagonal(self.precision) > small**-2) & (self.window <= 2 * WINDOW)
        votes = self.points.adjoint(sure * (1 - (self._misses(point) / small).square()))
        variance = (math.pi / spectrum.cutoff).clamp(max(torus.spacing), WINDOW) ** 2
        k2 = squared_wavenumber(torus, point.dtype, point.device)
        window = (-variance / 2 * k2).clamp_min(LOG_NEGLIGIBLE).exp()
        window *= (2 * math.pi * variance) ** (len(size) / 2)  # for a peak of 1
        near = from_fourier(to_fourier(votes) * window, torus.shape)
        near = self.grid.blend_to_pixels(near) if size == self.grid.size else near[corner(size)]
        return Support(near.amin(1, keepdim=True) > 0.5, near.amax(1, keepdim=True) > 0.5)


class AlongBeams(Scattered):
    """Single components, whose W is a multiple of the projection on their direction."""

    def limited(self, precision: Tensor, most: Tensor) -> Tensor:
        return precision * most / diagonal(precision).sum(0).maximum(most)

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> Support | None:
        """One component does not measure a vector."""
        found = super().support(point, spectrum, size, pixel)
        return found and found._replace(measured=torch.zeros_like(found.measured))
