"""A box of equal cells: their size along each axis, and what lies beyond each pair of borders.

Users give per-axis values in the order x, y, z. A `Domain` holds them in the tensor's order.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

from torch import Tensor

from ...core.checks import check_choice
from ...core.shapes import Size
from .torus import Torus

T = TypeVar("T")
Periodic = bool | Sequence[bool]
Spacing = float | Sequence[float] | None
Boundary = str | Sequence[str] | None

BOUNDARIES = ("open", "periodic", "wall")


@dataclass(frozen=True)
class Domain:
    """Samples sit at the cells' centres, so the borders lie half a cell beyond the outer ones."""

    boundary: tuple[str, ...]
    spacing: tuple[float, ...]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple([kind == "periodic" for kind in self.boundary])

    @property
    def is_torus(self) -> bool:
        return self.boundary == ("periodic",) * len(self.boundary)

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    @property
    def unit(self) -> float:
        """The side of a square cell of the same volume."""
        return self.cell_volume ** (1 / len(self.spacing))

    def in_cells(self) -> "Domain":
        """The same box with `unit` 1, where powers of wavenumbers stay within float32."""
        return Domain(self.boundary, tuple([h / self.unit for h in self.spacing]))

    def wrapped(self) -> "Domain":
        """The same cells, periodic along every axis."""
        return Domain(("periodic",) * len(self.boundary), self.spacing)

    def torus(self, size: Size) -> Torus:
        period: Any = tuple([n * h for n, h in zip(size, self.spacing, strict=True)])
        return Torus(period, size)


Borders = bool | Domain  # a flag stands for pixels, periodic or open along every axis
_PIXELS = [[Domain((kind,) * d, (1.0,) * d) for d in range(4)] for kind in ("open", "periodic")]


def as_domain(borders: Borders, ndim: int) -> Domain:
    return borders if isinstance(borders, Domain) else _PIXELS[1 if borders else 0][ndim]


def _per_axis(value: Any, name: str, read: Callable[[Any], T]) -> T | tuple[T, ...]:
    """One value, or a tuple of them, from any sequence, array or tensor."""
    if not isinstance(value, (bool, int, float, str, tuple)) and hasattr(value, "tolist"):
        if getattr(value, "requires_grad", False):
            raise ValueError(f"{name} is a constant, and takes no gradient; pass {name}.detach()")
        value = value.tolist()
    if isinstance(value, str) or not isinstance(value, Sequence):
        return read(value)
    if len(value) not in (2, 3):
        raise ValueError(
            f"{name} must be one value, or one for each axis in the order x, y, z; got {value}"
        )
    return tuple([read(item) for item in value])


def _flag(value: Any) -> bool:
    if value not in (True, False, None):
        raise ValueError(f"periodic must be True or False, or one of them per axis; got {value!r}")
    return bool(value)


def _length(value: Any) -> float:
    if isinstance(value, Tensor) and not value.ndim:
        value = value.item()
    if (
        isinstance(value, bool)
        or not isinstance(value, (float, int, Real))
        or not 0 < float(value) < math.inf
    ):
        raise ValueError(f"spacing must be a cell size above 0, or one per axis; got {value!r}")
    return float(value)


def _kind(value: Any) -> str:
    check_choice(value, BOUNDARIES, "boundary")
    return value


def read_periodic(periodic: Periodic) -> bool | tuple[bool, ...]:
    return _per_axis(periodic, "periodic", _flag)


def read_spacing(spacing: Spacing) -> float | tuple[float, ...] | None:
    return None if spacing is None else _per_axis(spacing, "spacing", _length)


def read_boundary(boundary: Boundary, periodic: Periodic) -> str | tuple[str, ...] | None:
    """`boundary`, once sure that a `periodic` beside it says nothing else."""
    if boundary is None:
        return None
    kinds, flags = _per_axis(boundary, "boundary", _kind), read_periodic(periodic)
    if flags:
        ndim = max([len(x) if isinstance(x, tuple) else 1 for x in (kinds, flags)])
        wraps = tuple([kind == "periodic" for kind in _each(kinds, ndim, "boundary")])
        if wraps != _each(read_periodic(periodic), ndim, "periodic"):
            raise ValueError(f"periodic={flags} contradicts boundary={kinds!r}; drop periodic")
    return kinds


def one_flag(periodic: Periodic, user: str) -> bool:
    """`periodic`, for a `user` that cannot tell the axes apart."""
    flags = read_periodic(periodic)
    if isinstance(flags, bool):
        return flags
    if any(flags) != all(flags):
        raise ValueError(
            f"{user} is periodic along every axis or none, got periodic={flags}; "
            "periodic=False suits any borders"
        )
    return flags[0]


def _each(value: T | tuple[T, ...], ndim: int, name: str) -> tuple[T, ...]:
    """One value for each tensor axis."""
    if not isinstance(value, tuple):
        return (value,) * ndim
    if len(value) != ndim:
        raise ValueError(f"{name} has {len(value)} entries, {value}, but the field has {ndim} axes")
    return value[::-1]


def domain_of(
    ndim: int, periodic: Periodic = False, spacing: Spacing = None, boundary: Boundary = None
) -> Domain:
    """The domain that a user's arguments describe."""
    if isinstance(periodic, bool) and spacing is None and boundary is None:
        return as_domain(periodic, ndim)
    kinds, cell = read_boundary(boundary, periodic), read_spacing(spacing)
    if kinds is None:
        flags = _each(read_periodic(periodic), ndim, "periodic")
        borders = tuple(["periodic" if flag else "open" for flag in flags])
    else:
        borders = _each(kinds, ndim, "boundary")
    return Domain(borders, _each(1.0 if cell is None else cell, ndim, "spacing"))
