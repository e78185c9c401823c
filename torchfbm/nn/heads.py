"""Wrappers that make a flow network's output divergence-free."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import check_flow
from ..core.precision import keeps_type, widen
from ..core.shapes import axes_of, corner, size_of
from ..ops.grids.domain import Boundary, Periodic, Spacing, domain_of, read_periodic
from ..ops.wavelets.curl import dyadic_potential
from ..ops.wavelets.transform import scale_index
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
        """Run the network, and make its flows divergence-free.

        Args:
            *inputs: the network's own arguments.
            **options: its keyword arguments.

        Returns:
            What the network returns, in the same kind of container and with the same shapes.
        """
        return map_flows(self.finish, self.network(*inputs, **options), self.key)


class LerayHead(_Head):
    r"""Make a network's flows divergence-free, by passing them through `nn.LerayProjector`.

    .. math:: u = P \; \mathrm{network}(\dots)

    Args:
        network: any module that returns flows, `(B, d, *size)`. Its other outputs stay as they are.
        periodic: whether the flow wraps round: one flag, or one per axis as x, y, z.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        boundary: in place of `periodic`: `"open"`, `"periodic"` or `"wall"`, or one per axis.
        derivative: the one under which the divergence is zero: `"spectral"`, `"central"` or
            `"staggered"`.
        solid: `(*size)`; True inside obstacles that every sample shares.
        key: which of the network's outputs are flows: one index or name, or several. By default
            they are the entries `"flow"` and `"flows"` of a dict, named tuple or dataclass; every
            item of a sequence of flows; or else the first flow. Of a tuple of two that have one
            shape, such as `(flow, log_variance)`, only the first counts.

    Example:
        >>> import torch
        >>> from torchfbm import analysis, nn
        >>> network = nn.LerayHead(torch.nn.Conv2d(1, 2, 3, padding=1), derivative="central")
        >>> flow = network(torch.randn(4, 1, 32, 32))
        >>> bool(analysis.divergence(flow).abs().max() < 1e-4)
        True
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
    r"""Make a network's flows divergence-free, by rebuilding them from such wavelets.

    The network's output is analysed into coefficients c, since convolutions cannot address them
    directly. Each scale s then has a learnt gain, which starts at 1:

    .. math:: u = \text{mean} + \sum_i g_{s(i)} \, c_i \, \nabla \times \Phi_i

    Args:
        network: any module that returns flows, `(B, d, *size)`. Its other outputs stay as they are.
        periodic: whether the flow wraps round: one flag, or one per axis as x, y, z. Such an axis
            needs a power of two as its size; any size works for the others.
        wavelet: the name of an orthogonal wavelet of PyWavelets, such as `"haar"` or `"coif5"`.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        key: which of the network's outputs are flows, as in `nn.LerayHead`.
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
