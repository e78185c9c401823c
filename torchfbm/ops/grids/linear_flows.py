"""The flows that are linear in space: uniform shear, rotation and strain."""

from itertools import permutations, product


def planar_components(ndim: int, components: int) -> int:
    """How many of a field's components form a flow along the grid's axes: all the axes, or none."""
    return ndim if components >= ndim else 0


def linear_flows(ndim: int, components: int) -> list[list[tuple[int, int, int]]]:
    """A basis of them. Each lists the entries of its gradient, as (component, axis, value).

    The components that form a flow along the grid's axes are divergence-free.
    """
    spanning = planar_components(ndim, components)
    shears = [*permutations(range(spanning), 2), *product(range(spanning, components), range(ndim))]
    strains = [[(i, i, 1), (i + 1, i + 1, -1)] for i in range(spanning - 1)]
    return [[(i, j, 1)] for i, j in shears] + strains
