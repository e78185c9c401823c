"""Wrappers that make a flow network's output divergence-free."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import check_flow
from ..core.precision import widen
from ..core.shapes import axes_of, corner, size_of
from ..ops.curl import inverse_curl
from ..ops.helmholtz import mirror_flow
from ..ops.wavelets import scale_index
from .spectral import LerayProjector
from .wavelets import DivergenceFreeWaveletSynthesis

SCALES = 16


class _Head(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def finish(self, flow: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, *inputs: Any, **options: Any) -> Tensor | list[Tensor]:
        output = self.network(*inputs, **options)
        return self.finish(output) if isinstance(output, Tensor) else list(map(self.finish, output))


class LerayHead(_Head):
    """`network`, with its flow, or each of its list of flows, passed through `LerayProjector`."""

    def __init__(self, network: nn.Module, periodic: bool = False) -> None:
        super().__init__(network)
        self.projector = LerayProjector(periodic)

    def finish(self, flow: Tensor) -> Tensor:
        return self.projector(flow)


def _onto_dyadic_torus(potential: Tensor) -> Tensor:
    """A mirrored field's first half, with its continuation faded out across a dyadic padding."""
    for axis in axes_of(potential):
        n = potential.shape[axis] // 2
        period = 1 << (2 * n - 1).bit_length()
        if period == 2 * n:
            continue
        index = torch.arange(period, device=potential.device)
        t = ((index - n).to(potential.dtype) / (period - n)).clamp_min(0)
        blend = (t**3 * (10 - 15 * t + 6 * t * t)).reshape(-1, *[1] * (-1 - axis))
        after, before = (potential.index_select(axis, i % (2 * n)) for i in (index, index - period))
        potential = torch.lerp(after, before, blend)
    return potential


class WaveletHead(_Head):
    """`network`, with its flows rebuilt from divergence-free wavelet coefficients.

    The network's output is analysed into coefficients, since convolutions cannot address them
    directly. Each scale then has a learnt gain, which starts at 1. Any size works, unless
    `periodic`, which needs powers of two.
    """

    def __init__(self, network: nn.Module, periodic: bool = False, wavelet: str = "coif5") -> None:
        super().__init__(network)
        self.periodic, self.synthesis = periodic, DivergenceFreeWaveletSynthesis(wavelet)
        self.log_gain = nn.Parameter(torch.zeros(SCALES))  # the finest scale first

    def finish(self, flow: Tensor) -> Tensor:
        check_flow(flow)
        flow = widen(flow)
        mean = flow.mean(axes_of(flow), keepdim=True)
        if self.periodic:
            d = self.synthesis.analyze(flow)
        else:
            d = self.synthesis.transform(_onto_dyadic_torus(inverse_curl(mirror_flow(flow - mean))))
        scales = scale_index(size_of(d), d.device)
        gain = self.log_gain.exp()[(scales.max() - scales).clamp_max(SCALES - 1)]
        return self.synthesis(d * gain, mean)[corner(size_of(flow))]
