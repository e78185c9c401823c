"""The mean flow and the Reynolds stresses, summed one result at a time."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..io import FlowField
from ..io.attributes import derivatives_of_mean
from ..io.derived import derivatives, formulas, stresses
from ..io.files import naming
from ..io.mesh import Mesh
from ..ops.spectral.filters import dilate

OLD_SUMS = ".sums-*.npz"  # the running sums of a folder of format 1
# The still edge of a blank region bends the flow beside it, which its derivatives show most. Those
# count only where no pair has better ones.
RIM, RIM_WEIGHT = 10, 1e-4  # pixels, and against 1 elsewhere


def _gradient_weights(field: FlowField) -> np.ndarray | float:
    if isinstance(field.calibration, Mesh):  # vectors have gaps, but no still edges
        return 1.0
    guessed = torch.from_numpy(~field.known & ~field.masked)[None, None]
    return np.where(dilate(guessed, -(-RIM // field.grid.step))[0, 0].numpy(), RIM_WEIGHT, 1.0)


class Moments:
    """Sums over the measured vectors, in pixels per time step or in the units of given vectors.

    The mean vorticity is that of the pairs' own. The curl of the mean flow would have false lines
    wherever the set of measured pairs changes.
    """

    def __init__(self) -> None:
        self.velocity: Any = 0.0  # of 1, the components and their products: 1, u, v, uu, vv, uv
        self.gradients: Any = 0.0  # of the weights, the vorticity and the divergence
        self.inherited: set[str] = set()
        self.components = 2

    def inherit(self, folder: Path, wanted: set[str]) -> bool:
        """Start from the sums of format 1, unless they hold a pair that is not `wanted`.

        They alone know which vectors of that format's .flo files were guesses.
        """
        total, names = 0.0, set()
        for path in folder.glob(OLD_SUMS):
            with naming(path), np.load(path, allow_pickle=False) as stored:
                total = total + stored["moments"]
                names.update(json.loads(stored["pairs"].tobytes()))
        if names <= wanted:
            self.velocity, self.inherited = total, names
        return names <= wanted

    def add(self, name: str, field: FlowField, span: float) -> None:
        if name in self.inherited:
            return
        size, self.components = field.flow.shape[1:], len(field.flow)
        pairs = stresses(self.components).values()
        if np.isscalar(self.gradients):
            self.gradients = np.zeros((1 + len(formulas(len(size))), *size))
            self.velocity = self.velocity + np.zeros((1 + self.components + len(pairs), *size))
        counted = field.evidence
        flow = np.where(counted, field.flow, 0).astype(np.float64) / span
        terms = (counted, *flow, *(flow[i] * flow[j] for i, j in pairs))
        for total, term in zip(self.velocity, terms, strict=True):
            total += term
        known = np.where(field.known, field.flow, np.float32("nan"))
        found = derivatives(known, [cell * span for cell in field.cells])
        counted = np.isfinite(sum(found.values()))
        weights = _gradient_weights(field) * counted
        self.gradients[0] += weights
        for total, term in zip(self.gradients[1:], found.values(), strict=True):
            total += weights * np.where(counted, term, 0)

    def mean(self, masked: np.ndarray, walls: np.ndarray | None, step: int) -> dict[str, Any]:
        """The arguments of a `FlowField`: NaN where no pair was measured, and 0 on walls."""
        count = self.velocity[0]
        known = count > 0 if walls is None else (count > 0) | (walls & ~masked)
        means = self.velocity[1:] / np.where(known, count.clip(1), np.nan)
        flow, products = np.split(means, [self.components])
        if self.inherited:
            derived = derivatives_of_mean(flow, count, step)
        else:
            means = self.gradients[1:] / np.where(self.gradients[0], self.gradients[0], np.nan)
            derived = dict(zip(formulas(count.ndim), means, strict=True))
        for (name, (i, j)), product in zip(stresses(len(flow)).items(), products, strict=True):
            derived[name] = (product - flow[i] * flow[j]).clip(0 if i == j else -np.inf)
        return {"flow": flow, "statistics": derived | {"count": count, "masked": masked}}
