"""Wrappers that make a flow network's output divergence-free."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import check_flow
from ..core.precision import keeps_type, widen
from ..core.shapes import axes_of, corner, size_of
from ..ops.curl import dyadic_potential
from ..ops.domain import Boundary, Periodic, Spacing, domain_of, read_periodic
from ..ops.wavelets import scale_index
from .outputs import EVERY, Key, map_flows
from .spectral import LerayProjector
from .wavelets import DivergenceFreeWaveletSynthesis

SCALES = 16


class _Head(nn.Module):
    key: Key | slice = EVERY  # as in a head that release 0.1.0 stored

    def __init__(self, network: nn.Module, key: Key) -> None:
        super().__init__()
        self.network, self.key = network, key

    def finish(self, flow: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, *inputs: Any, **options: Any) -> Any:
        return map_flows(self.finish, self.network(*inputs, **options), self.key)


class LerayHead(_Head):
    """`network`, with its flows passed through `LerayProjector`, and its other outputs untouched.

    The flows are the entries "flow" and "flows" of a dict, named tuple or dataclass, or every item
    of a sequence of flows, or else the first flow. Of a tuple of two that have one shape, such as
    (flow, log_variance), only the first counts. `key`, one index or name or several, says
    otherwise. `solid` marks obstacles that every sample shares. The rest is the projector's.
    """

    def __init__(
        self,
        network: nn.Module,
        periodic: Periodic = False,
        *,
        spacing: Spacing = None,
        boundary: Boundary = None,
        derivative: str = "spectral",
        solid: Tensor | None = None,
        key: Key = None,
    ) -> None:
        super().__init__(network, key)
        self.projector = LerayProjector(
            periodic, spacing=spacing, boundary=boundary, derivative=derivative
        )
        if solid is not None:
            self.register_buffer("solid", torch.as_tensor(solid), persistent=False)

    def finish(self, flow: Tensor) -> Tensor:
        return self.projector(flow, self.solid) if hasattr(self, "solid") else self.projector(flow)


class WaveletHead(_Head):
    """`network`, with its flows rebuilt from divergence-free wavelet coefficients.

    The network's output is analysed into coefficients, since convolutions cannot address them
    directly. Each scale then has a learnt gain, which starts at 1. Any size works, but a `periodic`
    axis needs a power of two. `spacing` and `key` are those of `LerayHead`.
    """

    def __init__(
        self,
        network: nn.Module,
        periodic: Periodic = False,
        wavelet: str = "coif5",
        *,
        spacing: Spacing = None,
        key: Key = None,
    ) -> None:
        super().__init__(network, key)
        self.periodic = read_periodic(periodic)
        self.synthesis = DivergenceFreeWaveletSynthesis(wavelet, spacing=spacing)
        self.log_gain = nn.Parameter(torch.zeros(SCALES))  # the finest scale first

    @keeps_type
    def finish(self, flow: Tensor) -> Tensor:
        check_flow(flow)
        flow, domain = widen(flow), domain_of(flow.ndim - 2, self.periodic, self.synthesis.spacing)
        mean = flow.mean(axes_of(flow), keepdim=True)
        if domain.is_torus:
            d = self.synthesis.analyze(flow)
        else:
            d = self.synthesis.transform(dyadic_potential(flow - mean, domain))
        scales = scale_index(size_of(d), d.device)
        gain = widen(self.log_gain).exp()[(scales.max() - scales).clamp_max(SCALES - 1)]
        return self.synthesis(d * gain, mean)[corner(size_of(flow))]
