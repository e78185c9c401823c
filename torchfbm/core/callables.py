"""A user's function of a flow, checked at every call and differentiated by autograd."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .autograd import ordinary
from .checks import check_finite

PROBE = 0.25  # pixels; a shorter shift sees a robust penalty's kink, a longer one leaves a particle


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)  # of a partial
    return getattr(function, "__name__", type(function).__name__)


class Differentiable:
    """weight · `function(flow)`, a mean over the pixels and samples of a flow, (B, d, *size).

    Errors call it by its `role`, such as "prior", and by the name of `source`.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Any],
        role: str,
        source: Any,
        weight: Tensor | None = None,
    ) -> None:
        self.weight, self.sums = ordinary(weight), getattr(source, "reduction", None) == "sum"
        self.function, self.name = function, f"{role} ({name_of(source)})"

    def __call__(self, flow: Tensor) -> Tensor:
        if self.sums and len(flow) > 1:
            raise ValueError(f"{self.name} must average over the batch; give it reduction='mean'")
        try:
            value = self.function(flow)
        except Exception as error:
            error.add_note(f"raised by {self.name}, for a flow of shape {tuple(flow.shape)}")
            raise
        if not isinstance(value, Tensor):
            raise ValueError(
                f"{self.name} must return a scalar tensor with a gradient, got "
                f"{type(value).__name__}; compute it with torch, without item() or numpy"
            )
        if value.numel() != 1 or value.is_complex():
            raise ValueError(
                f"{self.name} must return a real scalar, got {value.dtype} of shape "
                f"{tuple(value.shape)}; return the mean over pixels and samples"
            )
        if not value.isfinite():
            raise ValueError(
                f"{self.name} returned {'NaN' if value.isnan() else 'infinity'}; "
                "it must be finite for every flow, a zero one included, and bounded below"
            )
        return value.reshape(()) if self.weight is None else self.weight * value.reshape(())

    def with_gradient(self, flow: Tensor) -> tuple[Tensor, Tensor]:
        """The sum over pixels and samples, and its gradient.

        The gradient has a graph of its own if the flow is part of one.
        """
        graph = torch.is_grad_enabled() and flow.requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            flow = flow.contiguous() if graph else flow.detach().clone().requires_grad_()
            value, gradient = self(flow) * flow[:, 0].numel(), None
            if value.requires_grad:
                # The function may close over a graph of the caller's, which must survive.
                (gradient,) = torch.autograd.grad(
                    value, flow, retain_graph=True, create_graph=graph, allow_unused=True
                )
        if gradient is None:
            raise ValueError(
                f"{self.name} has no gradient with respect to the flow; "
                "compute it from the flow with torch, without detach() or no_grad()"
            )
        check_finite(
            gradient,
            f"the gradient of {self.name}",
            "add a small number under each square root, logarithm and division",
        )
        return value.detach(), gradient

    @torch.no_grad()
    def pointwise_curvature(self, flow: Tensor, gradient: Tensor) -> Tensor:
        """How each pixel's gradient answers to a uniform shift, (B, d, d, *size).

        That is the Hessian of a function that treats each vector by itself, and otherwise what
        the Hessian does to smooth flows.
        """
        ndim = flow.shape[1]
        shifts = PROBE * torch.eye(ndim).to(flow).reshape(ndim, ndim, *[1] * ndim)
        answers = [self.with_gradient(flow + shift)[1] - gradient for shift in shifts]
        return torch.stack(answers, 1) / PROBE


def diagonal_of(matrices: Tensor) -> Tensor:
    """From (B, d, d, ...) to (B, d, ...)."""
    return matrices.diagonal(dim1=1, dim2=2).movedim(-1, 1)


def make_positive(matrices: Tensor, ridge: float = 0.0) -> Tensor:
    """Positive semidefinite matrices near the (B, d, d, ...) given ones, as (B, d · d, ...).

    Their diagonal gains `ridge` times its mean. No eigenvectors are needed.
    """
    ndim, diagonal = matrices.shape[1], diagonal_of(matrices).abs()
    root = diagonal.sqrt()
    bound = root[:, None] * root[:, :, None] / (ndim - 1)
    positive = ((matrices + matrices.transpose(1, 2)) / 2).clamp(-bound, bound).flatten(1, 2)
    positive[:, :: ndim + 1] = diagonal + ridge * diagonal.mean(1, keepdim=True)
    return positive


def takes_keyword(function: Callable[..., object], name: str) -> bool:
    """Whether a function, or a module's `forward`, can be given this argument."""
    parameters = inspect.signature(getattr(function, "forward", function)).parameters
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in parameters.values())
