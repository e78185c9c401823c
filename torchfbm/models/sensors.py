"""Networks from sensors, `points` and `values` of shape (B, n, 2), to a flow on a grid."""

import torch
from torch import Tensor, nn

from ..core.shapes import Size
from ..nn.reconstruction import Reconstruction
from ..nn.spectral import LerayProjector
from ..ops.grids.torus import pixel_grid
from .unet import UNet


def _nearest(points: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    """For each cell, whether it has a sensor, (B, 1, *size), and its nearest one, (B, cells)."""
    cells = pixel_grid(size, points.dtype, points.device).flatten(1).T
    distance, index = torch.cdist(cells.expand(len(points), -1, -1), points).min(2)
    return (distance < 0.5).to(points.dtype).view(-1, 1, *size), index


class VoronoiNet(nn.Module):
    """A U-Net that corrects the image in which each cell has the value of its nearest sensor."""

    def __init__(self, size: Size, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.size, self.unet = size, UNet(3, 2, widths, bounded=True)

    def forward(self, points: Tensor, values: Tensor) -> Tensor:
        marks, index = _nearest(points, self.size)
        image = values.mT.gather(2, index[:, None].expand(-1, 2, -1)).unflatten(2, self.size)
        return image + self.unet(torch.cat([image, marks], 1))


class ConditionedNet(nn.Module):
    """The same U-Net between two calls of a `layer`.

    It sees the prior's conditional mean, and guesses the mean for the second conditioning.
    """

    def __init__(self, layer: Reconstruction, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.unet = UNet(3, 2, widths, bounded=True)
        self.layer, self.project = layer, LerayProjector()

    def forward(self, points: Tensor, values: Tensor) -> Tensor:
        with torch.no_grad():
            seen = torch.cat([self.layer(points, values), _nearest(points, self.layer.size)[0]], 1)
        return self.layer(points, values, mean=self.project(self.unet(seen)))
