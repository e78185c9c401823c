"""The cost of `nn.Reconstruction`: python -m benchmarks.reconstruction_layer

The forward pass runs without gradients. It is compared with `reconstruct` on the same vectors, and
with a forward and a backward pass in which everything that can take a gradient does.
"""

import warnings
from typing import Any

import torch

from torchfbm import FlowWarning, nn, reconstruct, terms
from torchfbm.data import turbulent_flow
from torchfbm.data.sensors import at_cells
from torchfbm.experiments.base import markdown, timed

from .frames import seeded

CASES = ((48, 8), (128, 2), (256, 1))  # the side of the grid, and the batch
SHARE, NOISE, REPEATS = 0.1, 0.02, 3


def row(side: int, batch: int, amplitude: str) -> list[Any]:
    generator, size = seeded(0), (side, side)
    truth = torch.cat([turbulent_flow(size, inner=10, generator=generator) for _ in range(batch)])
    cells = torch.rand(batch, side**2, generator=generator).argsort(1)[:, : int(SHARE * side**2)]
    points = torch.stack([cells % side, cells // side], 2).float()
    values = at_cells(truth, points) + NOISE * torch.randn(points.shape, generator=generator)
    given = {
        "fitted": None,
        "given": torch.tensor(0.1),
        "a map": torch.linspace(0.05, 0.2, side).repeat(side, 1),
    }
    mean, sigma = torch.zeros_like(truth), given[amplitude]
    for leaf in (values, mean, sigma):
        if leaf is not None:
            leaf.requires_grad_()
    layer = nn.Reconstruction(
        size, 1.0, NOISE, inner_scale=2.0, learn=("hurst", "std", "inner_scale")
    )

    def forward() -> torch.Tensor:
        return layer(points, values, mean, amplitude=sigma)

    def whole() -> None:
        with warnings.catch_warnings(action="ignore", category=FlowWarning):
            reconstruct(terms.Vectors(points, values.detach(), NOISE), size, validate=False)

    runs = torch.no_grad()(forward), lambda: forward().square().sum().backward(), whole
    alone, both, peer = (min(timed(run)[1] for _ in range(REPEATS)) for run in runs)
    times = f"{1000 * alone / batch:.0f}", f"{alone / peer:.2f}", f"{both / alone:.2f}"
    return [f"{side}²", batch, amplitude, *times]


def main() -> None:
    header = ["grid", "batch", "amplitude", "ms a sample", "over `reconstruct`", "with backward"]
    rows = [row(*case, kind) for case in CASES for kind in ("fitted", "given", "a map")]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
