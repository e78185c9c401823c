"""The Leray projection round solid obstacles.

Let P be the projector of the empty box, and S pick the velocities that an obstacle blocks. The
nearest flow that both leave alone is (I - S)(u - g), where (I - P)(I - S) g = (I - P)(I - S) u.
Conjugate residuals find g. The projection is symmetric, so its adjoint is the same solve.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..core.checks import as_pixel_weights
from ..core.precision import full_precision
from ..core.shapes import sample_mean
from ..core.tracing import possibly
from ..ops.grids.borders import shifted, surround
from ..ops.grids.derivatives import seal_flow
from ..ops.grids.domain import Domain
from ..ops.spectral.filters import fill_gaps
from ..ops.spectral.helmholtz import leray_project
from ..solvers.cg import dot
from ..solvers.conjugate_residual import conjugate_residual

MOST_ITERATIONS = 5000  # one body takes about 30, and a porous medium some hundreds
# The divergent share of the flow that may be left. Less, and the solve would chase round-off.
TOLERANCES = {torch.float32: 1e-6, torch.float64: 1e-13}


def _solve(flow: Tensor, blocked: Tensor, domain: Domain, derivative: str) -> Tensor:
    def divergent(u: Tensor) -> Tensor:
        return u - leray_project(u, domain, derivative)

    flow = flow.masked_fill(blocked, 0)
    scale = sample_mean(flow.abs()).clamp_min(torch.finfo(flow.dtype).tiny)
    flow = flow / scale
    gradient = conjugate_residual(
        lambda g: g - divergent(g * blocked),
        divergent(flow),
        MOST_ITERATIONS,
        TOLERANCES[flow.dtype],
        dot(flow, flow),
    )
    projected = (flow - gradient.value).masked_fill(blocked, 0)
    if not gradient.converged.all():
        warnings.warn(
            f"the projection round the obstacles did not converge in {MOST_ITERATIONS} steps, and "
            f"{divergent(projected).norm() / flow.norm():.1e} of the flow is still divergent; "
            "use float64, or derivative='staggered'",
            RuntimeWarning,
            stacklevel=2,
        )
    return (scale * projected).contiguous()


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.save_for_forward(inputs[1])
    ctx.options = inputs[2:]


class _Projection(torch.autograd.Function):
    forward = staticmethod(_solve)
    setup_context = staticmethod(_keep)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _Projection.apply(grad, *ctx.saved_tensors, *ctx.options), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Projection.apply(tangent, *ctx.saved_tensors, *ctx.options)

    @staticmethod
    def vmap(info: Any, dims: Any, flow: Tensor, blocked: Tensor, *options: Any) -> Any:
        pairs = zip((flow, blocked), dims, strict=False)
        flow, blocked = torch.broadcast_tensors(
            *(x[None] if dim is None else x.movedim(dim, 0) for x, dim in pairs)
        )
        result = _Projection.apply(flow.flatten(0, 1), blocked.flatten(0, 1), *options)
        return result.view_as(flow), 0


@torch.library.custom_op(
    "torchfbm::project_round_obstacles",
    mutates_args=(),
    schema="(Tensor flow, Tensor blocked, str boundary, float[] spacing, str derivative) -> Tensor",
)
def _operator(
    flow: Tensor, blocked: Tensor, boundary: str, spacing: list[float], derivative: str
) -> Tensor:
    """The solve as one node of a graph, which cannot hold a loop of unknown length."""
    return _solve(flow, blocked, Domain(tuple(boundary.split()), tuple(spacing)), derivative)


_operator.register_fake(lambda flow, *_: flow.new_empty(flow.shape))
_operator.register_autograd(
    lambda ctx, grad: (_operator(grad, *ctx.saved_tensors, *ctx.options), None, None, None, None),
    setup_context=_keep,
)


def _project(flow: Tensor, blocked: Tensor, domain: Domain, derivative: str) -> Tensor:
    if torch.compiler.is_compiling():
        return _operator(flow, blocked, " ".join(domain.boundary), [*domain.spacing], derivative)
    return _Projection.apply(flow, blocked, domain, derivative)


def _neighbours(field: Tensor, offset: int, domain: Domain) -> Tensor:
    """Each of d channels, `offset` cells further along its own axis."""
    around = surround(field, domain).split(1, 1)
    return torch.cat([shifted(part, (-i, offset)) for i, part in enumerate(around, 1)], 1)


def _blocked(solid: Tensor, domain: Domain, derivative: str) -> Tensor:
    """Which components of which cells are held at zero, from `solid`: 0 or 1 in d channels."""
    if derivative == "staggered":
        return solid + _neighbours(solid, 1, domain) > 0
    # A central difference reaches across a plate that is one cell thick, so that is widened.
    thin = solid * (1 - _neighbours(solid, 1, domain)) * (1 - _neighbours(solid, -1, domain))
    return solid + _neighbours(thin, 1, domain) + _neighbours(thin, -1, domain) > 0


def _diversion(flow: Tensor, solid: Tensor, domain: Domain) -> Tensor:
    """The potential flow that cancels what `flow` carries into the obstacles.

    It is found on the cells' faces, and averaged back to their centres.
    """
    faces = seal_flow((flow + _neighbours(flow, 1, domain)) / 2, domain, "staggered")
    blocked = _blocked(solid, domain, "staggered")
    far = _project(faces, blocked, domain, "staggered") - leray_project(faces, domain, "staggered")
    # A wall's two faces both carry nothing, so there the last one can stand in for the first.
    kinds = tuple(["open" if kind == "open" else "periodic" for kind in domain.boundary])
    return (far + _neighbours(far, -1, Domain(kinds, domain.spacing))) / 2


def _read_solid(solid: Tensor, like: Tensor) -> Tensor:
    """`solid` as 0 or 1 in `like`'s type, (B or 1, 1, *size)."""
    solid = torch.as_tensor(solid)
    if solid.dtype != torch.bool and not possibly(((solid == 0) | (solid == 1)).all()):
        raise ValueError("solid must be True or 1 inside obstacles, and False or 0 elsewhere")
    return as_pixel_weights(solid != 0, like, "solid")


@full_precision
def project_round(flow: Tensor, solid: Tensor, domain: Domain, derivative: str) -> Tensor:
    """The Leray projection of `flow` outside the `solid` cells, and zero inside them."""
    inside = _read_solid(solid, flow)
    each = inside.expand(-1, flow.shape[1], *flow.shape[2:])
    if derivative != "spectral":
        return _project(flow, _blocked(each, domain, derivative), domain, derivative)
    # A Fourier series rings at a jump, so the flow is first continued through the obstacles.
    free = leray_project(fill_gaps(flow.masked_fill(inside > 0, 0), 1 - inside), domain)
    return (free + _diversion(free, each, domain)).masked_fill(inside > 0, 0)
