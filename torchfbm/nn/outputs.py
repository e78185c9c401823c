"""Finding the flows among whatever a network returns."""

import copy
import dataclasses
import warnings
from collections import UserDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_flow
from ..core.shapes import Size, size_of
from ..ops.grids.domain import Borders
from ..ops.grids.torus import pixel_grid
from ..ops.interpolation.spline import sample

Key = int | str | Sequence[int | str] | None

NAMES = ("flows", "flow")  # under which a container may hold them; the final flow comes last
EVERY = slice(None)


def _holds_flows(item: Any) -> bool:
    """Whether this is shaped like a flow, or is a sequence of nothing else."""
    if isinstance(item, Tensor):
        return item.ndim in (4, 5) and item.shape[1] == item.ndim - 2
    return isinstance(item, (list, tuple)) and len(item) > 0 and all(map(_holds_flows, item))


def _entries(output: Any) -> dict[Any, Any]:
    """A container's items, by their names or else by their places."""
    if isinstance(output, Mapping):
        return dict(output)
    if hasattr(output, "__dataclass_fields__"):
        return {field.name: getattr(output, field.name) for field in dataclasses.fields(output)}
    if hasattr(output, "_fields"):
        return dict(zip(output._fields, output, strict=True))
    if isinstance(output, str) or not hasattr(output, "__iter__"):
        raise TypeError(
            "a network must return a flow, or a list, tuple, dict or dataclass that holds one; "
            f"got {type(output).__name__}"
        )
    return dict(enumerate(output))


def _describe(entries: dict[Any, Any]) -> str:
    kinds = {
        name: tuple(item.shape) if isinstance(item, Tensor) else type(item).__name__
        for name, item in entries.items()
    }
    return str(kinds) if kinds else "an empty list"


def _warn(message: str) -> None:
    if not torch.compiler.is_compiling():
        warnings.warn(message, stacklevel=2)


def _is_twin(output: Any) -> bool:
    """Whether this may be a flow and its variance, as well as an early flow and a final one."""
    if not (isinstance(output, tuple) and len(output) == 2 and _holds_flows(output)):
        return False
    return all(isinstance(x, Tensor) for x in output) and output[0].shape == output[1].shape


def _places(output: Any, entries: dict[Any, Any], twins: int) -> list[Any]:
    """Where the flows are: by name, or else by shape. Of a twin, the first `twins` count."""
    if named := [name for name in NAMES if entries.get(name) is not None]:
        return named
    places = [name for name, item in entries.items() if _holds_flows(item)]
    if not places:
        raise ValueError(
            f"flow must have shape (B, 2, H, W) or (B, 3, D, H, W), got {_describe(entries)}"
        )
    if len(places) == 1:
        return places
    if isinstance(places[0], str) and not isinstance(output, tuple):
        raise ValueError(f"several of {_describe(entries)} could be the flow; name it 'flow'")
    if len(places) == len(entries) and not _is_twin(output):
        return places
    taken = places[: twins if _is_twin(output) else 1]
    _warn(
        f"items {places} of the network's output are shaped like flows, and {taken} count as "
        "such; return flows alone in a list, or else a dict with the entry 'flow'"
    )
    return taken


def _by_key(output: Any, entries: dict[Any, Any], key: Any) -> list[Any]:
    names = list(entries)
    if isinstance(key, slice):
        return names[key]
    keys = [key] if isinstance(key, (int, str)) else list(key)
    if not isinstance(output, Mapping):
        keys = [
            names[k] if isinstance(k, int) and -len(names) <= k < len(names) else k for k in keys
        ]
    if any(k not in entries for k in keys):
        raise ValueError(f"key={key!r} is not in the network's output, {_describe(entries)}")
    return keys


def _replace(output: Any, entries: dict[Any, Any], changed: dict[Any, Any]) -> Any:
    """A container like `output`, which has these `entries`, with some of them changed."""
    if isinstance(output, (dict, UserDict)) and type(output) is not dict:
        output = copy.copy(output)
        for name, flows in changed.items():
            output[name] = flows
        return output
    if hasattr(output, "__dataclass_fields__"):
        return dataclasses.replace(output, **changed)
    entries = {**entries, **changed}
    if isinstance(output, Mapping):
        return entries
    if hasattr(output, "_fields"):
        return type(output)(*entries.values())
    return tuple(entries.values()) if isinstance(output, tuple) else list(entries.values())


def map_flows(function: Callable[[Tensor], Tensor], output: Any, key: Key | slice = None) -> Any:
    """`output` in a container of the same kind, with `function` applied to its flows alone."""
    if isinstance(output, Tensor):
        return function(output)
    entries = _entries(output)
    places = _places(output, entries, 1) if key is None else _by_key(output, entries, key)
    changed = {name: map_flows(function, entries[name], EVERY) for name in places}
    return _replace(output, entries, changed)


def as_flows(output: Any) -> list[Tensor]:
    """The flows of `output`, the best last: in their own order, or coarse to fine in a pyramid."""
    if isinstance(output, Tensor):
        return [output]
    entries = _entries(output)
    flows = [flow for place in _places(output, entries, 2) for flow in as_flows(entries[place])]
    return flows[::-1] if flows[0].shape[-1] > flows[-1].shape[-1] else flows


def at_size(flow: Tensor, size: Size, borders: Borders = False) -> Tensor:
    """A pyramid's flow, which is in its own level's pixels, on those of frames of this `size`."""
    check_flow(flow)
    small = size_of(flow)
    if small == size:
        return flow
    sides = list(zip(small, size, strict=False))
    factors = range(2, size[0] + 1)
    if len(small) != len(size) or not any(
        all(n // f <= m <= -(-n // f) for m, n in sides) for f in factors
    ):
        raise ValueError(
            f"flow must have the batch and size of frame0, {size}, or that size divided by a whole "
            f"number; got {small}. Resize the flow, and scale its values to match"
        )
    dtype = torch.promote_types(flow.dtype, torch.float32)
    ratio = torch.tensor([n / m for m, n in sides[::-1]], dtype=dtype, device=flow.device)
    ratio = ratio.reshape(-1, *[1] * len(size))
    position = (pixel_grid(size, dtype, flow.device) + 0.5) / ratio - 0.5
    return ratio * sample(flow, position.expand(flow.shape[0], -1, *size), "cubic", borders)


def final_flow(output: Any, size: Size) -> Tensor:
    """A network's best flow. That of a pyramid is enlarged to frames of this `size`."""
    flows = as_flows(output)
    return flows[-1] if flows[0].shape == flows[-1].shape else at_size(flows[-1], size)
