"""A plane of a volume, which is drawn like any plane result."""

from dataclasses import dataclass, replace

import numpy as np

from ..io import FlowField
from ..io.field import Variables
from ..io.mesh import AXES, COMPONENTS, Mesh

# For a slice across each axis: the axes that run to the right and upright in its picture.
VIEWS = {"x": "zy", "y": "xz", "z": "xy"}

Cut = tuple[str, float | None]  # the axis that is cut across, and where; None is the middle


def _take(values: np.ndarray, normal: str, index: int) -> np.ndarray:
    """One layer of the last three axes, with the rows and columns of its picture."""
    layer = np.take(values, index, -1 - AXES.index(normal))
    return layer.swapaxes(-1, -2) if normal == "x" else layer


@dataclass(frozen=True, kw_only=True)
class Slice(FlowField):
    """The layer `index` of a `volume`, across the axis `normal`.

    Its `flow` has the two components in the plane first. Its variables are the volume's own, so
    the divergence has all three terms, and `vorticity` is the part along the normal.
    """

    volume: FlowField
    normal: str
    index: int

    @property
    def axes(self) -> str:
        return VIEWS[self.normal]

    @property
    def components(self) -> str:
        return "".join(COMPONENTS[AXES.index(axis)] for axis in self.axes + self.normal)

    @property
    def place(self) -> str:
        at = self.volume.coordinates()[AXES.index(self.normal)][self.index]
        return f"{self.normal} = {at:.6g} {self.calibration.length}".strip()

    def variables(self, divergence: bool = False, guesses: bool = True) -> Variables:
        found = {
            name: (_take(values, self.normal, self.index), unit, meaning)
            for name, (values, unit, meaning) in self.volume.variables(divergence, guesses).items()
        }
        return found | {"vorticity": found[f"vorticity_{self.normal}"]}


def _nearest_layer(field: FlowField, normal: str, at: float | None) -> int:
    line, cell = field.coordinates()[AXES.index(normal)], field.cells[AXES.index(normal)]
    if at is None:
        return len(line) // 2
    if not line[0] - cell / 2 <= at <= line[-1] + cell / 2:
        span = f"from {line[0]:g} to {line[-1]:g} {field.calibration.length}".strip()
        raise ValueError(f"--slice needs {normal} {span}, got {at:g}")
    return int(np.abs(line - at).argmin())


def plane_of(field: FlowField, cut: Cut | None = None) -> FlowField:
    """A plane as it is, or a volume's layer of nodes at the `cut`: by default the middle of z."""
    mesh = field.calibration
    if not isinstance(mesh, Mesh) or len(field.axes) == 2:
        if cut:
            raise ValueError("--slice is for volumes, and this result is a plane")
        return field
    normal, at = cut or ("z", None)
    index = _nearest_layer(field, normal, at)
    order = [AXES.index(axis) for axis in VIEWS[normal] + normal]
    return Slice(
        volume=field,
        normal=normal,
        index=index,
        flow=_take(field.flow, normal, index)[order],
        std=None if field.std is None else _take(field.std, normal, index)[order],
        measured=_take(field.known, normal, index),
        statistics={name: _take(a, normal, index) for name, a in field.statistics.items()},
        calibration=replace(
            mesh,
            origin=tuple(mesh.origin[i] for i in order[:2]),
            spacing=tuple(mesh.spacing[i] for i in order[:2]),
            y_axis=None if normal == "y" else mesh.y_axis,
        ),
        time=field.time,
        clock=field.clock,
        flag=field.flag,
    )
