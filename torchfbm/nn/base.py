"""What the layers share."""

from torch import Tensor, nn

from ..core.checks import check_choice


class Layer(nn.Module):
    """A module that prints its options."""

    def extra_repr(self) -> str:
        options = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if name != "training" and not name.startswith("_")
        )
        return ", ".join(options)


class Loss(Layer):
    """A layer with one value per sample, and torch's `reduction` over them."""

    def __init__(self, reduction: str) -> None:
        super().__init__()
        check_choice(reduction, ("mean", "sum", "none"), "reduction")
        self.reduction = reduction

    def reduce(self, values: Tensor) -> Tensor:
        if self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()
