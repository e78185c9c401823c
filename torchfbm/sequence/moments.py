"""The mean flow and the Reynolds stresses, summed one result at a time."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..io import FlowField
from ..io.attributes import derivatives_of_mean
from ..io.field import derivatives
from ..io.files import naming
from ..ops.spectral.filters import dilate

OLD_SUMS = ".sums-*.npz"  # the running sums of a folder of format 1
# The still edge of a blank region bends the flow beside it, which its derivatives show most. Those
# count only where no pair has better ones.
RIM, RIM_WEIGHT = 10, 1e-4  # pixels, and against 1 elsewhere


class Moments:
    """Sums over the measured vectors, in pixels per time step.

    The mean vorticity is that of the pairs' own. The curl of the mean flow would have false lines
    wherever the set of measured pairs changes.
    """

    def __init__(self) -> None:
        self.velocity: Any = 0.0  # of 1, u, v, uu, vv and uv
        self.gradients: Any = 0.0  # of the weights, the vorticity and the divergence
        self.inherited: set[str] = set()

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
        if np.isscalar(self.gradients):
            self.gradients = np.zeros((3, *field.flow.shape[1:]))
            self.velocity = self.velocity + np.zeros((6, *field.flow.shape[1:]))
        known, counted = field.known, field.evidence
        u, v = np.where(counted, field.flow, 0).astype(np.float64) / span
        for total, term in zip(self.velocity, (counted, u, v, u * u, v * v, u * v), strict=True):
            total += term
        found = derivatives(np.where(known, field.flow, np.float32("nan")), field.grid.step * span)
        counted = np.isfinite(found["vorticity"] + found["divergence"])
        guessed = torch.from_numpy(~known & ~field.masked)[None, None]
        rim = dilate(guessed, -(-RIM // field.grid.step))[0, 0].numpy()
        weights = np.where(rim, RIM_WEIGHT, 1.0) * counted
        self.gradients[0] += weights
        for total, term in zip(self.gradients[1:], found.values(), strict=True):
            total += weights * np.where(counted, term, 0)

    def mean(self, masked: np.ndarray, walls: np.ndarray | None, step: int) -> dict[str, Any]:
        """The arguments of a `FlowField`: NaN where no pair was measured, and 0 on walls."""
        count = self.velocity[0]
        known = count > 0 if walls is None else (count > 0) | (walls & ~masked)
        u, v, uu, vv, uv = self.velocity[1:] / np.where(known, count.clip(1), np.nan)
        flow = np.stack([u, v])
        if self.inherited:
            derived = derivatives_of_mean(flow, count, step)
        else:
            means = self.gradients[1:] / np.where(self.gradients[0], self.gradients[0], np.nan)
            derived = dict(zip(("vorticity", "divergence"), means, strict=True))
        stresses = {"uu": (uu - u * u).clip(0), "vv": (vv - v * v).clip(0), "uv": uv - u * v}
        return {"flow": flow, "statistics": derived | stresses | {"count": count, "masked": masked}}
