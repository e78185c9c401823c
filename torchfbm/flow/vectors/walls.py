"""Walls as measurements: vectors of zero between the solid nodes and the fluid."""

import torch
from torch import Tensor

from ...solvers.kriging.readings import Readings
from ...terms.walls import wall_faces
from .fit import Fit


def wall_readings(fit: Fit, solid: Tensor) -> list[Readings]:
    """For `solid`, (1, 1, *size).

    The true surface lies anywhere between a solid node and the next. So the noise of each vector is
    the flow's typical change over that distance; less would pin the flow to the nodes' staircase.
    """
    table, nodes, rings = fit.table, fit.table.nodes, fit.table.rings
    _, inside, outwards = wall_faces(solid, nodes.periodic)
    if not len(inside):
        return []
    places = (inside + outwards / 2) * table.values.new_tensor(nodes.spacing[::-1])
    change = ((rings.k * max(nodes.spacing)).square() / rings.ndim).clamp_max(2)  # of each wave
    variance = (rings.variances(fit.densities, table.components) @ change).expand(len(places), -1)
    directions = torch.eye(table.components).to(places).expand(len(places), -1, -1)
    zeros = torch.zeros_like(variance)
    return [Readings(values=zeros, variance=variance, places=places, directions=directions)]
