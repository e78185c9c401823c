"""What a result derives from its flow: the gradients, and the Reynolds stresses of a mean."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np

from .mesh import AXES, COMPONENTS

# Each part of the curl is du_i/dx_j - du_j/dx_i. These are i and j, by the number of axes.
CURLS = {
    2: {"vorticity": (1, 0)},
    3: {"vorticity_x": (2, 1), "vorticity_y": (0, 2), "vorticity_z": (1, 0)},
}


def formulas(axes: int) -> dict[str, str]:
    """Each of the `derivatives` in words."""

    def slope(i: int, j: int) -> str:
        return f"d{COMPONENTS[i]}/d{AXES[j]}"

    curl = {name: f"{slope(i, j)} - {slope(j, i)}" for name, (i, j) in CURLS[axes].items()}
    return curl | {"divergence": " + ".join(slope(i, i) for i in range(axes))}


def derivatives(flow: np.ndarray, cells: Sequence[float]) -> dict[str, np.ndarray]:
    """The vorticity and divergence, for `cells` of these sizes along x, y and perhaps z.

    They are NaN on and beside a NaN. A third component on a plane takes no part.
    """
    if min(flow.shape[1:]) < 2:
        return dict.fromkeys(formulas(len(cells)), np.full(flow.shape[1:], np.nan))

    def slope(i: int, j: int) -> np.ndarray:
        return np.gradient(flow[i], cells[j], axis=-1 - j)

    found = {name: slope(i, j) - slope(j, i) for name, (i, j) in CURLS[len(cells)].items()}
    found["divergence"] = reduce(np.add, (slope(i, i) for i in range(len(cells))))
    return {name: values + 0 * flow[0] for name, values in found.items()}


def stresses(components: int) -> dict[str, tuple[int, int]]:
    """The Reynolds stresses' names, the normal ones first, with the components of each."""
    pairs = [*((i, i) for i in range(components)), *combinations(range(components), 2)]
    return {COMPONENTS[i] + COMPONENTS[j]: (i, j) for i, j in pairs}
