"""A caller's linear function of a flow, checked, with its adjoint from autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.autograd import ordinary
from ..core.callables import name_of

NONLINEAR = 1e-3  # of the results' size; round-off in single precision stays far below it


class Transposed:
    """The linear `function`, for flows with the shape, type and device of `like`.

    `image` is what it gives for one such flow.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self.function, name = function, f"operator ({name_of(function)})"
        with torch.inference_mode(False), torch.enable_grad():
            generator = torch.Generator().manual_seed(0)
            first, second = torch.randn(2, *like.shape, generator=generator).to(like)
            self.flow = first.clone().requires_grad_()
            try:
                self.image = function(self.flow * 1)  # a copy, which it may write to
            except Exception as error:
                error.add_note(
                    f"raised by {name}, which must be a function in torch, not numpy, of a flow of "
                    f"shape {tuple(like.shape)}"
                )
                raise
        image = self.image
        if not isinstance(image, Tensor) or not image.requires_grad or image.is_complex():
            raise ValueError(
                f"{name} must return a real tensor with a gradient; compute it from the flow with "
                "torch, without detach() or numpy, and use view_as_real for complex numbers"
            )
        with torch.no_grad():
            rest = self(second - 2 * first) - self(second) + 2 * image
            if not rest.abs().max() <= NONLINEAR * image.abs().max():
                raise ValueError(
                    f"{name} is not linear in the flow, or is not finite; "
                    "if it adds a constant, subtract that from the values instead"
                )
            # The gradient of half its square, along the flow itself, is its square.
            if (
                not abs((self.adjoint(image.detach()) * first).sum() - image.square().sum())
                <= NONLINEAR * image.square().sum()
            ):
                raise ValueError(f"{name} has a wrong gradient; is part of it detached?")

    def __call__(self, flow: Tensor) -> Tensor:
        return self.function(flow.clone())

    def adjoint(self, values: Tensor) -> Tensor:
        graph = torch.is_grad_enabled()
        with torch.inference_mode(False):
            return torch.autograd.grad(
                self.image, self.flow, ordinary(values), retain_graph=True, create_graph=graph
            )[0]
