"""Linear operators on fields and flows, in 2D and 3D.

`periodic` is one flag, or one per axis. `spacing` is the cell size, one number or one per axis;
wavenumbers are then per unit length. Per-axis values run x, y, z, like a flow's channels.
"""

import torch
from torch import Tensor

from ..core.checks import check_choice, check_field, check_flow, check_real
from ..core.precision import keeps_type
from ..ops.derivatives import DERIVATIVES
from ..ops.domain import Boundary, Periodic, Spacing, domain_of, read_boundary
from ..ops.fourier import fractional_laplacian, riesz_transform
from ..ops.helmholtz import leray_project
from .base import Layer
from .obstacles import project_round


class LerayProjector(Layer):
    """u - ∇Δ⁻¹ div u: the nearest divergence-free flow to u, (B, d, *size).

    Args:
        periodic: one flag, or one per axis in the order x, y, z. The other borders are open.
        spacing: the cell size, one number or one per axis. All components share one unit.
        boundary: in place of `periodic`, one of these or one per axis: "periodic"; "open", which
            lets the flow through; or "wall", which lets nothing through and leaves
            the flow along it free. A wall lies half a cell beyond the outer samples.
        derivative: "spectral", "central" or "staggered" (each component on the far face of its
            cell). `analysis.divergence` with the same arguments is zero to round-off.

    `solid`, (*size) or (B, *size), is True inside obstacles. The flow there is ignored, and comes
    back as zero. No Fourier series stops at a surface, so round obstacles "spectral" leaves a
    little divergence; the other two leave none. Gradients come from an adjoint solve.
    """

    boundary: Boundary = None  # as in a layer that release 0.1.0 pickled
    derivative = "spectral"

    def __init__(
        self,
        periodic: Periodic = False,
        *,
        spacing: Spacing = None,
        boundary: Boundary = None,
        derivative: str = "spectral",
    ) -> None:
        super().__init__()
        check_choice(derivative, DERIVATIVES, "derivative")
        self._place(periodic, spacing)
        self.boundary, self.derivative = read_boundary(boundary, periodic), derivative

    @keeps_type
    def forward(self, flow: Tensor, solid: Tensor | None = None) -> Tensor:
        check_flow(flow)
        domain = domain_of(flow.ndim - 2, self.periodic, self.spacing, self.boundary)
        if solid is None:
            return leray_project(flow, domain, self.derivative)
        return project_round(flow, solid, domain, self.derivative)


class FractionalLaplacian(Layer):
    """(-Δ)^order, with the symbol |k|^(2·order), on each channel of (B, C, *size).

    Every order but 0 removes the mean. `periodic` and `spacing`, the cell size, may each be given
    per axis, as x, y, z. Borders that are not periodic are mirrors (Neumann).
    """

    def __init__(
        self, order: float, periodic: Periodic = False, *, spacing: Spacing = None
    ) -> None:
        super().__init__()
        check_real(order, "order")
        self.order = order
        self._place(periodic, spacing)

    @keeps_type
    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        return fractional_laplacian(field, self.order, self._domain(field))


class RieszTransform(Layer):
    """The symbol -i k / |k|: from (B, C, *size) to (B, C · d, *size), x first for each channel.

    It turns cos(k · x) into sin(k · x) k / |k|. The domain is as in `FractionalLaplacian`.
    """

    def __init__(self, periodic: Periodic = False, *, spacing: Spacing = None) -> None:
        super().__init__()
        self._place(periodic, spacing)

    @keeps_type
    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        return riesz_transform(field, self._domain(field)).flatten(1, 2)


class MonogenicSignal(RieszTransform):
    """Each channel followed by its Riesz transforms, (B, C · (1 + d), *size).

    The norm of a channel's parts is its local amplitude.
    """

    @keeps_type
    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        riesz = riesz_transform(field, self._domain(field))
        return torch.cat([field[:, :, None].to(riesz.dtype), riesz], 2).flatten(1, 2)
