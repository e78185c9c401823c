"""The projector's errors on flows that are known in closed form: python -m benchmarks.projector"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfbm import nn
from torchfbm.experiments.base import markdown
from torchfbm.ops.grids.derivatives import DERIVATIVES

RADII = (8, 12, 16, 32)  # cells


def sampled(
    field: Callable[..., Sequence[Tensor]],
    size: Sequence[int],
    spacing: Sequence[float],
    derivative: str,
) -> Tensor:
    """`field(x, y, ...)` where this derivative keeps its components, in a box that starts at 0."""
    axes = [(torch.arange(n).double() + 0.5) * h for n, h in zip(size, spacing[::-1], strict=True)]
    centres, parts = torch.meshgrid(*axes, indexing="ij")[::-1], []
    for i, h in enumerate(spacing):
        shift = h / 2 if derivative == "staggered" else 0
        parts.append(field(*(x + shift * (i == j) for j, x in enumerate(centres)))[i])
    return torch.stack(parts)[None]


def _channel(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    y = y - 1
    return -4 * y * (1 - y**2) * x.sin(), -((1 - y**2) ** 2) * x.cos()


def _leak(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of y² sin x + y, which flows through both walls."""
    return (y - 1) ** 2 * x.cos(), 2 * (y - 1) * x.sin() + 1


def channel_error(derivative: str) -> float:
    """The relative RMS error of a channel flow at 48 × 80, after a gradient has been added."""
    size, spacing = (48, 80), (4 * math.pi / 80, 2 / 48)
    flow, gradient = (sampled(f, size, spacing, derivative).float() for f in (_channel, _leak))
    project = nn.LerayProjector(
        spacing=spacing, boundary=("periodic", "wall"), derivative=derivative
    )
    return float((project(flow + gradient) - flow).norm() / flow.norm())


def cylinder_error(derivative: str, radius: int) -> float:
    """The largest error from half a radius outwards, over the speed of the stream.

    The box is open and 8 diameters wide, and the exact flow is that of an unbounded plane.
    """

    def place(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return x - 8 * radius, y - 8 * radius

    def exact(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        w = 1 - radius**2 / torch.complex(*place(x, y)) ** 2
        return w.real, -w.imag

    size, cells = (16 * radius,) * 2, (1.0, 1.0)
    r = sampled(place, size, cells, "central")[0].norm(dim=0)
    stream = torch.stack([torch.ones(size), torch.zeros(size)])[None]
    error = nn.LerayProjector(derivative=derivative)(stream, r < radius) - sampled(
        exact, size, cells, derivative
    )
    return float(error[0].norm(dim=0)[r >= 1.5 * radius].max())


def main() -> None:
    rows = [
        [kind, f"{channel_error(kind):.2%}", *(f"{cylinder_error(kind, r):.1%}" for r in RADII)]
        for kind in DERIVATIVES
    ]
    print(markdown(["derivative", "channel", *(f"radius {r}" for r in RADII)], rows))


if __name__ == "__main__":
    main()
