"""Linear operators on fields and flows, in 2D and 3D.

`periodic` is one flag, or one per axis. `spacing` is the cell size, one number or one per axis;
wavenumbers are then per unit length. Per-axis values run x, y, z, like a flow's channels.
"""

import torch
from torch import Tensor

from ..core.checks import check_choice, check_field, check_flow, check_real
from ..core.precision import keeps_type
from ..ops.grids.derivatives import DERIVATIVES
from ..ops.grids.domain import Boundary, Periodic, Spacing, domain_of, read_boundary
from ..ops.spectral.fourier import fractional_laplacian, riesz_transform
from ..ops.spectral.helmholtz import leray_project
from .base import Layer
from .obstacles import project_round


class LerayProjector(Layer):
    r"""Remove a flow's divergence: return the nearest flow that an incompressible fluid allows.

    .. math:: P u = u - \nabla \Delta^{-1} (\nabla \cdot u)

    Args:
        periodic: whether the flow wraps round: one flag, or one per axis as x, y, z. The other
            borders are open.
        spacing: the cell size: one number, or one per axis. All components share one unit.
        boundary: in place of `periodic`, one of these or one per axis: `"periodic"`; `"open"`,
            which lets the flow through; or `"wall"`, which lets nothing through and leaves the flow
            along it free. A wall lies half a cell beyond the outer samples.
        derivative: `"spectral"`, `"central"` or `"staggered"` (each component on the far face of
            its cell). `analysis.divergence` with the same arguments is zero to round-off.

    Example:
        >>> import torch
        >>> from torchfbm import analysis, nn
        >>> box = {"boundary": "wall", "derivative": "central"}
        >>> flow = nn.LerayProjector(**box)(torch.randn(4, 2, 32, 48))
        >>> bool(analysis.divergence(flow, **box).abs().max() < 1e-4)
        True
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
        """Project a flow, round any obstacles.

        Args:
            flow: `(B, d, *size)`.
            solid: `(*size)` or `(B, *size)`; True inside obstacles. The flow there is ignored, and
                comes back as zero. No Fourier series stops at a surface, so beside obstacles
                `"spectral"` leaves a little divergence; the other two leave none. Gradients come
                from an adjoint solve.

        Returns:
            The divergence-free flow, `(B, d, *size)`.
        """
        check_flow(flow)
        domain = domain_of(flow.ndim - 2, self.periodic, self.spacing, self.boundary)
        if solid is None:
            return leray_project(flow, domain, self.derivative)
        return project_round(flow, solid, domain, self.derivative)


class FractionalLaplacian(Layer):
    r"""Apply a real power of the Laplacian, :math:`(-\Delta)^\text{order}`, to each channel.

    .. math:: \hat f(k) \mapsto |k|^{2 \, \text{order}} \hat f(k)

    Args:
        order: any real number. A positive one sharpens, and a negative one smooths. Every order but
            0 removes the mean.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z. Other borders
            are mirrors.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.

    Example:
        >>> import torch
        >>> from torchfbm import nn
        >>> wave = (torch.pi / 4 * torch.arange(16)).sin().expand(1, 1, 16, 16)
        >>> result = nn.FractionalLaplacian(0.5, periodic=True)(wave)
        >>> torch.allclose(result, torch.pi / 4 * wave, atol=1e-5)
        True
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
        """Filter a field.

        Args:
            field: `(B, C, *size)`.

        Returns:
            The filtered field, `(B, C, *size)`.
        """
        check_field(field)
        return fractional_laplacian(field, self.order, self._domain(field))


class RieszTransform(Layer):
    r"""Shift each wave's phase by a quarter turn, and mark it with its direction.

    .. math:: \hat f(k) \mapsto -i \frac{k}{|k|} \hat f(k)

    So :math:`\cos(k \cdot x)` becomes :math:`\sin(k \cdot x) \, k / |k|`. It is the Hilbert
    transform's counterpart in several dimensions.

    Args:
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z. Other borders
            are mirrors.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
    """

    def __init__(self, periodic: Periodic = False, *, spacing: Spacing = None) -> None:
        super().__init__()
        self._place(periodic, spacing)

    @keeps_type
    def forward(self, field: Tensor) -> Tensor:
        """Transform a field.

        Args:
            field: `(B, C, *size)`.

        Returns:
            `(B, C · d, *size)`: the d components of each channel in turn, x first.
        """
        check_field(field)
        return riesz_transform(field, self._domain(field)).flatten(1, 2)


class MonogenicSignal(RieszTransform):
    """A field together with its `nn.RieszTransform`: :math:`(f, R_x f, R_y f)` in a plane.

    The norm of a channel's parts is its local amplitude.

    Args:
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z. Other borders
            are mirrors.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
    """

    @keeps_type
    def forward(self, field: Tensor) -> Tensor:
        """Transform a field.

        Args:
            field: `(B, C, *size)`.

        Returns:
            `(B, C · (1 + d), *size)`: each channel, followed by its d Riesz transforms.
        """
        check_field(field)
        riesz = riesz_transform(field, self._domain(field))
        return torch.cat([field[:, :, None].to(riesz.dtype), riesz], 2).flatten(1, 2)
