"""The distribution of an estimate's error: the posterior's, widened by the model error.

`std` is its standard deviation, and `samples` are drawn from it.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ...core.shapes import size_of
from ...images.evidence import BLOCK, SPACING
from ...ops.spectral.filters import enlarge
from ...ops.spectral.helmholtz import leray_project
from ...terms.spots.term import particle_reports
from ..pair import Optimum
from .constants import FITTED, Constants
from .doubts import Sign, doubt_of
from .locking import LEAST_BIAS, peak_locking
from .model_error import (
    between_spots,
    curl,
    gap_error,
    given_support,
    hidden_detail,
    vorticity_error,
)
from .own_locking import own_locking
from .posterior import deviations, flow_variance, variance_of_draws, vorticity_variance

ROUGHEST = 1.15  # a lower H hides no more eddies from the local fit than this one
ROUGH = 1.5  # below this H, and down to 1, an ensemble has more error from detail between its cells
LOCKING_LEFT = 0.3  # of its variance, once it has been removed from a pooled flow


class ErrorBars:
    """Those of the `flow` on the pixels, which is that of `optimum` where it was `measured`.

    `signs` are those of its doubts.
    """

    def __init__(
        self,
        optimum: Optimum,
        flow: Tensor,
        measured: Tensor,
        generator: torch.Generator,
        signs: dict[str, Sign] | None = None,
    ) -> None:
        self.signs = signs or {}
        self.optimum, self.flow, self.measured, self.generator = optimum, flow, measured, generator
        self.periodic, self.reports = optimum.grid.periodic, particle_reports(optimum.term)

    @cached_property
    def _posterior(self) -> Tensor:
        return flow_variance(self.optimum, self.generator)

    @cached_property
    def _locking(self) -> Tensor:
        locking = peak_locking(self.flow, self.measured, self.periodic)
        pooled = self.optimum.pooled is not None
        return (LOCKING_LEFT * locking).clamp_min(LEAST_BIAS**2) if pooled else locking

    @cached_property
    def _doubt(self) -> Tensor | None:
        """The variance that the signs add, on the evidence's blocks, if there is any."""
        total = doubt_of(self.signs, self.periodic) if self.signs else None
        return total if total is not None and total.any() else None

    def _inflated(self, variance: Tensor, even: float, hidden: float) -> Tensor:
        """The posterior's `variance`, for the noise at each place and a prior that is a guess."""
        optimum, factor = self.optimum, variance.new_tensor(even)
        if (blend := optimum.prior.blend) is not None:
            factor = factor.lerp(
                hidden / optimum.prior.parameters["hurst"].clamp_min(ROUGHEST), blend
            )
        variance = variance * factor
        if optimum.scatter is not None:
            variance *= optimum.grid.blend_to_pixels(optimum.scatter.noise)
        return variance

    def _pooling(self, constants: Constants) -> tuple[Tensor | float, Tensor | float]:
        """The shares of the posterior's variance and of the model error that more pairs leave."""
        pooled = self.optimum.pooled
        if pooled is None:
            return 1.0, 1.0
        if pooled.variance_ratio is not None:
            return pooled.variance_ratio, pooled.variance_ratio
        rough = ROUGH / self.optimum.spectrum.hurst.clamp(1, ROUGH)
        return rough * constants.ensemble_variance, rough * constants.ensemble_error

    def std(self, constants: Constants = FITTED) -> Tensor:
        """(B, d, *size), in pixels."""
        optimum, flow, measured = self.optimum, self.flow, self.measured
        kept, error_kept = self._pooling(constants)
        variance = self._inflated(self._posterior, constants.inflation, constants.hidden).mul_(kept)
        model_error = hidden_detail(optimum, flow, constants).mul_(error_kept).add_(self._locking)
        if self.reports:
            own = between_spots(optimum, variance, flow, measured, self.reports, constants)
            model_error.lerp_(
                own, torch.stack([each.weight for each in self.reports])[:, None] ** 2
            )
        variance += model_error
        if (bias := own_locking(optimum, flow, measured)) is not None:
            # The constants already allow for a bias that is small beside the noise.
            variance = variance.maximum(bias.square())
        if self._doubt is not None:
            doubt, given = (
                enlarge(self._doubt, SPACING * BLOCK, size_of(flow)),
                given_support(optimum),
            )
            variance += doubt if given is None else doubt * ~given
        return variance.add_(gap_error(flow, measured, self.periodic, constants)).sqrt_()

    def vorticity_std(self, constants: Constants = FITTED) -> Tensor:
        """(B, 1, H, W), for the central differences of a plane flow."""
        factors = constants.vorticity_inflation, constants.vorticity_hidden
        kept, error_kept = self._pooling(constants)
        variance = vorticity_variance(self.optimum, self.generator)
        variance = self._inflated(variance, *factors).mul_(kept)
        variance += vorticity_error(self.flow, self.periodic, constants).mul_(error_kept)
        if (pooled := self.optimum.pooled) and pooled.variance_ratio is None:
            variance *= constants.ensemble_vorticity
        gaps = gap_error(curl(self.flow), self.measured, self.periodic, constants)
        return variance.add_(gaps).sqrt_()

    def errors(self, std: Tensor) -> Iterator[Tensor]:
        """Endless draws of (true flow - estimate): the posterior's, stretched to have this `std`.

        The stretch varies over the frame, so the divergence that it adds is taken out again where
        the prior allows none.
        """
        optimum, share = self.optimum, self.optimum.prior.parameters.get("divergent_share")
        variance = variance_of_draws(optimum, self._posterior, self.generator)
        stretch = std * variance.clamp_min(torch.finfo(std.dtype).tiny).rsqrt() - 1
        for draw in deviations(optimum, self.generator):
            added = stretch * draw
            if share is not None and not share.all():
                added = added.where(share > 0, leray_project(added, self.periodic))
            yield draw + added
