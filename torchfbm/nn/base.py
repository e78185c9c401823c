"""What the layers share."""

from torch import Tensor, nn

from ..core.checks import check_choice
from ..ops.grids.domain import Domain, Periodic, Spacing, domain_of, read_periodic, read_spacing


class Layer(nn.Module):
    """A module that prints its options."""

    periodic: Periodic
    spacing: Spacing = None  # as in a layer that release 0.1.0 pickled

    def _place(self, periodic: Periodic, spacing: Spacing = None) -> None:
        self.periodic = read_periodic(periodic)
        if spacing is not None:
            self.spacing = read_spacing(spacing)

    def _domain(self, field: Tensor) -> Domain:
        return domain_of(field.ndim - 2, self.periodic, self.spacing)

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
        """The mean of no samples is 0, since a NaN would spoil every weight that it reached."""
        if self.reduction == "none":
            return values
        return values.sum() if self.reduction == "sum" or values.shape[0] == 0 else values.mean()
