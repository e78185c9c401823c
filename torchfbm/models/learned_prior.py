"""A prior whose mean a network sets, from a first estimate."""

import math
from dataclasses import replace
from functools import reduce
from typing import NoReturn

import torch
from torch import Tensor

from ..core.checks import check_choice
from ..core.shapes import sample_mean
from ..ops.grids.borders import fade_out
from ..ops.grids.flow_grid import FlowGrid
from ..ops.spectral.fourier import isotropic_filter
from ..ops.spectral.helmholtz import leray_project
from ..priors.base import Prior
from ..priors.fbm import FractionalBrownian
from ..priors.gaussian import Gaussian, Mean
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import FlowSpectrum
from .evidence import CHANNELS, FLOW_CHANNELS, Evidence, gather, in_view
from .unet import UNet

WIDTHS = (24, 40, 56, 64)
CHANNELS_SEEN = {1: FLOW_CHANNELS, 2: CHANNELS}  # by each version of the network
AVERAGED_VIEWS = (0, 3, 13, 14)  # outside training; four gain about 1% over one
# The network has no say on what it was not trained on, and fades in between these limits. No frame
# there is large enough to show a smoother flow, and none has sparser particles.
KNOWN_CUTOFFS = (0.04, 0.08)  # radians per pixel
KNOWN_FILLS = (0.07, 0.14)  # about 0.006 to 0.013 particles a pixel
# Beyond so many times the cutoff, what the network says is only its own noise. That is too faint
# to change the flow's error, but shows as a fine texture in the vorticity. At 3 the error grows.
FINEST = 4.0


def _ramp(x: Tensor, low: float, high: float) -> Tensor:
    return ((x - low) / (high - low)).clamp(0, 1)


def _without_texture(offset: Tensor, cutoff: Tensor, grid: FlowGrid) -> Tensor:
    """The `offset`, less the waves that are far finer than the frames resolve."""
    cell = math.sqrt(math.prod(grid.torus.spacing))
    limit = (FINEST * cell * cutoff.clamp_min(KNOWN_CUTOFFS[0])).square()
    return isotropic_filter(offset, lambda k2: 1 / (1 + (k2 / limit) ** 3), grid.periodic)


class LearnedPrior(Prior):
    r"""The fitted fractional Brownian prior, about a mean m that a U-Net sets.

    .. math:: \mathrm{prior}(u) = \mathrm{fBm}(u - m)

    The network looks at the flow that the fBm alone leads to, and predicts its error. Untrained, it
    predicts none; `models.load_prior` gives a trained one. Pass it as the `prior` of `estimate` or
    `nn.MAPFlow`. Gradients reach it in training mode only.

    Args:
        widths: the number of channels at each level of the U-Net.
        version: of the network's design: 1 for the shipped `"prior"`, and 2 for `"prior2"`. The
            second is also told where the frame's borders are, how the noise varies over the frame,
            and how much of it is the particles' own motion. It leaves no fine texture in the
            vorticity.
    """

    version = 1  # for a prior that release 0.1.0 pickled

    def __init__(self, widths: tuple[int, ...] = WIDTHS, version: int = 1) -> None:
        super().__init__()
        check_choice(version, CHANNELS_SEEN, "version")
        self.widths, self.version, self.fbm = widths, version, FractionalBrownian()
        self.network = UNet(CHANNELS_SEEN[version], 2, widths, bounded=version > 1)

    def forward(self, flow: Tensor) -> NoReturn:
        """Refuse: the prior's mean comes from the frames, so a flow alone has no cost.

        Args:
            flow: any flow.

        Returns:
            Nothing, since it raises a `TypeError`.
        """
        raise TypeError("the learned prior has a cost only within a solve; pass it as prior=")

    @property
    def fits_weight(self) -> bool:
        return True

    @property
    def provisional(self) -> Prior:
        return self.fbm

    def prepare(self, like: Tensor) -> Prior:
        if like.ndim != 4:
            raise ValueError("the learned prior knows plane flows only; drop it for volumes")
        if (own := self.network.last.weight.device) != like.device:
            raise ValueError(
                f"the learned prior is on {own} and the frames on {like.device}; use its .to()"
            )
        return self

    def offset(self, evidence: Evidence, grid: FlowGrid, spectrum: FlowSpectrum) -> Tensor:
        """How far the first estimate should move, on the cells that the frame covers."""
        views = AVERAGED_VIEWS[: 1 if self.training else None]
        total = reduce(torch.add, (in_view(self.network, evidence.channels, v) for v in views))
        say = _ramp(spectrum.cutoff, *KNOWN_CUTOFFS) * _ramp(evidence.fill, *KNOWN_FILLS)
        offset = total.contiguous() * (say * evidence.error / len(views))
        if self.version > 1:
            offset = _without_texture(offset, spectrum.cutoff, grid)
        return offset.where(spectrum.divergent_share > 0, leray_project(offset, grid.periodic))

    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> Gaussian:
        fitted = self.fbm.fit(model, grid, spectrum)
        if model.scatter:  # the network is given the noise that is left, not what the fit absorbed
            unfitted = model.scatter.unfitted
            model = replace(model, gradient=model.gradient * unfitted)
            spectrum = spectrum._replace(noise=spectrum.noise * unfitted**2)
        evidence = gather(model, grid, spectrum, fitted)
        evidence = evidence._replace(channels=evidence.channels[:, : CHANNELS_SEEN[self.version]])
        with torch.set_grad_enabled(self.training):
            offset = fade_out(self.offset(evidence, grid, spectrum), grid.torus.shape)
            # The model overstates the curvature, for the sake of safe steps.
            force = model.curvature(offset) * (spectrum.response / model.mean_curvature)
        has_say = sample_mean(offset.detach().abs()) > 0
        return replace(fitted, mean=Mean(offset, force, has_say if self.version > 1 else None))
