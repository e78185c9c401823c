"""Linear operators on fields and flows, in 2D and 3D."""

import torch
from torch import Tensor

from ..core.checks import check_field, check_flow, check_real
from ..ops.fourier import fractional_laplacian, riesz_transform
from ..ops.helmholtz import leray_project
from .base import Layer


class LerayProjector(Layer):
    """u - ∇Δ⁻¹ div u: the divergence-free part of a flow, (B, d, *size).

    It is an orthogonal projection and keeps the mean flow. Unless `periodic`, it also keeps the
    flow through the borders.
    """

    def __init__(self, periodic: bool = False) -> None:
        super().__init__()
        self.periodic = periodic

    def forward(self, flow: Tensor) -> Tensor:
        check_flow(flow)
        return leray_project(flow, self.periodic)


class FractionalLaplacian(Layer):
    """(-Δ)^order, with the symbol |k|^(2·order), on each channel of (B, C, *size).

    Every order but 0 removes the mean. Unless `periodic`, the borders are mirrors (Neumann).
    """

    def __init__(self, order: float, periodic: bool = False) -> None:
        super().__init__()
        check_real(order, "order")
        self.order, self.periodic = order, periodic

    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        return fractional_laplacian(field, self.order, self.periodic)


class RieszTransform(Layer):
    """The symbol -i k / |k|: from (B, C, *size) to (B, C · d, *size), x first for each channel.

    It turns cos(k · x) into sin(k · x) k / |k|. Unless `periodic`, the borders are mirrors.
    """

    def __init__(self, periodic: bool = False) -> None:
        super().__init__()
        self.periodic = periodic

    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        return riesz_transform(field, self.periodic).flatten(1, 2)


class MonogenicSignal(RieszTransform):
    """Each channel followed by its Riesz transforms, (B, C · (1 + d), *size).

    The norm of a channel's parts is its local amplitude.
    """

    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        riesz = riesz_transform(field, self.periodic)
        return torch.cat([field[:, :, None].to(riesz.dtype), riesz], 2).flatten(1, 2)
