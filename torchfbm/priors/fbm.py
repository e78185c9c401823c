"""The fBm prior on a torus: the form of `fbm_energy` that has an exact resolvent."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_field, check_hurst, check_positive, check_share, per_sample
from ..core.precision import widen
from ..ops.grids.flow_grid import FlowGrid
from ..ops.spectral.power_law import log_precision
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import FlowSpectrum
from .gaussian import Gaussian
from .local_fit import fit_local_spectrum
from .stationary import LOG_EXTREME, StationaryPrior
from .varying import VaryingFBM
from .whittle_flow import TOP_WAVENUMBER

STIFFENING = 1.3  # over the fitted weight: patchy texture favours a little more smoothing


@dataclass(frozen=True, kw_only=True)
class FractionalBrownian(StationaryPrior):
    r"""The default prior: a fractional Brownian motion, fitted to each pair.

    It is the `priors.StationaryPrior` with the precision

    .. math:: R(k) = \text{weight} \cdot |k|^{2H + d}

    for k in radians per pixel, so the mean flow is free. Pass it as the `prior` of `estimate` or
    `nn.MAPFlow`. With `hurst` and `weight` given, it can also be called as a loss.

    Args:
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth). Like the next two, it is one
            number or one per pair. If None, it is fitted to each pair by Whittle's likelihood.
        weight: how much the prior counts against the data term.
        divergent_share: the part of the flow's variance that is not divergence-free: 0 for a plane
            flow, and up to 0.5 for a slice of a 3D one.
        free_trends: whether uniform rotation and shear cost nothing, on frames that are not
            periodic. Without it they fade near the borders.
        varying: whether the amplitude is fitted from place to place, where a plane flow is clearly
            uneven. A given `weight` always means one prior for the frame.

    Example:
        >>> import torchfbm
        >>> cost = torchfbm.priors.FractionalBrownian(hurst=1.0, weight=2.0)
        >>> smooth, rough = (torchfbm.data.turbulent_flow((64, 64), inner=n) for n in (32, 4))
        >>> bool(cost(smooth) < cost(rough))
        True
    """

    hurst: Any = None
    weight: Any = None
    divergent_share: Any = None
    free_trends: bool = True
    varying: bool = True

    @property
    def fits_weight(self) -> bool:
        return self.weight is None

    @property
    def given(self) -> dict[str, Any]:
        """The parameters that are not left to the fit."""
        given = {name: getattr(self, name) for name in ("hurst", "weight", "divergent_share")}
        return {name: value for name, value in given.items() if value is not None}

    def prepare(self, like: Tensor) -> "FractionalBrownian":
        given: dict[str, Any] = {n: per_sample(v, like, n) for n, v in self.given.items()}
        if "hurst" in given:
            check_hurst(given["hurst"].squeeze())
        if "weight" in given:
            check_positive(given["weight"].squeeze(), "weight")
        if "divergent_share" in given:
            check_share(given["divergent_share"].squeeze())
        return replace(self, **given) if given else self

    def forward(self, flow: Tensor, *, periodic: bool = False) -> Tensor:
        """The cost of a flow. Without a `divergent_share`, both of its parts cost the same.

        Args:
            flow, periodic: as for `priors.StationaryPrior`.

        Returns:
            One number, the mean over the pixels and the batch.
        """
        if missing := [name for name in ("hurst", "weight") if name not in self.given]:
            raise ValueError(f"only a solve can fit {' and '.join(missing)}; a cost needs both")
        check_field(flow, "flow")
        even = {"divergent_share": 1 / (flow.ndim - 2)} | self.given
        prior = replace(self, **even).prepare(widen(flow))
        return StationaryPrior.forward(prior, flow, periodic=periodic)

    @torch.enable_grad()  # so that given parameters stay in their graph
    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> Gaussian:
        def choose(given: Any, fitted: Tensor) -> Tensor:
            return (
                fitted
                if given is None
                else torch.as_tensor(given, dtype=fitted.dtype, device=fitted.device).expand_as(
                    fitted
                )
            )

        hurst = choose(self.hurst, spectrum.hurst)
        # The precision meets the data's curvature where the signal meets the noise.
        cutoff = spectrum.cutoff.clamp_max(TOP_WAVENUMBER)
        stiffness = STIFFENING * spectrum.response
        weight = choose(self.weight, stiffness / cutoff ** (2 * hurst + len(grid.size)))
        share = choose(self.divergent_share, spectrum.divergent_share)
        fitted, like = replace(self, hurst=hurst, weight=weight, divergent_share=share), model.point
        trends = self.free_trends and not grid.periodic
        whole = Gaussian(
            fitted.symbols, grid, like.new_empty(*like.shape[:2], 0), trends, fitted.given
        )
        if not self.varying or self.weight is not None:
            return whole
        local = fit_local_spectrum(model, grid, spectrum, share)
        return whole if local is None else VaryingFBM(**vars(whole), local=local)

    def precision(self, k2: Tensor) -> Tensor:
        log_k2 = k2.clamp_min(math.exp(-LOG_EXTREME)).log()
        hurst, weight = (
            torch.as_tensor(x, dtype=k2.dtype, device=k2.device) for x in (self.hurst, self.weight)
        )
        exponent = log_precision(log_k2, hurst, k2.ndim, weight)
        return exponent.clamp(-LOG_EXTREME, LOG_EXTREME).exp()
