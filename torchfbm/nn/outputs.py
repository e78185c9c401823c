"""Finding the flows among whatever a network returns."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_flow
from ..core.shapes import Size, size_of
from ..ops.domain import Borders
from ..ops.grid import pixel_grid
from ..ops.spline import sample

Key = int | str | Sequence[int | str] | None

NAMES = ("flow", "flows")  # under which a dict or a named tuple holds them


def _holds_flows(item: Any) -> bool:
    """Whether this is shaped like a flow, or is a sequence of nothing else."""
    if isinstance(item, Tensor):
        return item.ndim in (4, 5) and item.shape[1] == item.ndim - 2
    return isinstance(item, (list, tuple)) and len(item) > 0 and all(map(_holds_flows, item))


def _entries(output: Any) -> dict[Any, Any]:
    if isinstance(output, Mapping):
        return dict(output)
    if isinstance(output, Sequence) and not isinstance(output, str):
        return dict(zip(getattr(output, "_fields", range(len(output))), output, strict=True))
    raise TypeError(
        f"a network must return a flow, or a list, tuple or dict that holds one; "
        f"got {type(output).__name__}"
    )


def _describe(entries: dict[Any, Any]) -> str:
    kinds = {
        name: tuple(item.shape) if isinstance(item, Tensor) else type(item).__name__
        for name, item in entries.items()
    }
    return str(kinds) if kinds else "an empty list"


def _places(entries: dict[Any, Any]) -> list[Any]:
    """The entries that are named as flows, or else those that are shaped like them."""
    named = [name for name in entries if name in NAMES]
    places = named or [name for name, item in entries.items() if _holds_flows(item)]
    if not places:
        raise ValueError(
            f"flow must have shape (B, 2, H, W) or (B, 3, D, H, W), got {_describe(entries)}"
        )
    if not named and len(places) > 1 and isinstance(places[0], str):
        raise ValueError(
            f"several entries of {_describe(entries)} could be the flow; name it 'flow', "
            "or give a head its key="
        )
    return places


def _is_pyramid(items: list[Any]) -> bool:
    sizes = [size_of(item) if isinstance(item, Tensor) else None for item in items]
    return None not in sizes and all(size not in sizes[:i] for i, size in enumerate(sizes))


def _chosen(output: Any, entries: dict[Any, Any], key: Key) -> list[Any]:
    if key is not None:
        names = list(entries)
        keys = [key] if isinstance(key, (int, str)) else list(key)
        if not isinstance(output, Mapping):
            keys = [names[k] if k in range(-len(names), len(names)) else k for k in keys]  # type: ignore[index]
        if any(k not in entries for k in keys):
            raise ValueError(f"key={key!r} is not in the network's output, {_describe(entries)}")
        return keys
    places = _places(entries)
    sequence = isinstance(output, list) and len(places) == len(entries)
    if sequence or isinstance(places[0], str) or _is_pyramid([entries[i] for i in places]):
        return places
    if len(places) > 1 and not torch.compiler.is_compiling():
        warnings.warn(
            f"items {places} of the network's output are shaped like flows, and only the first is "
            f"taken for one; say which are, with key={places[0]} or key={tuple(places)}",
            stacklevel=2,
        )
    return places[:1]


def _map_all(function: Callable[[Tensor], Tensor], item: Any) -> Any:
    if isinstance(item, (list, tuple)):
        return map_flows(function, item, range(len(item)))
    return function(item)


def map_flows(function: Callable[[Tensor], Tensor], output: Any, key: Key = None) -> Any:
    """`output` in a container of the same kind, with `function` applied to its flows alone."""
    if isinstance(output, Tensor):
        return function(output)
    entries = _entries(output)
    changed = {name: _map_all(function, entries[name]) for name in _chosen(output, entries, key)}
    if isinstance(output, dict) and type(output) is not dict:
        output = copy.copy(output)
        for name, flows in changed.items():
            output[name] = flows
        return output
    entries.update(changed)
    if isinstance(output, Mapping):
        return entries
    if hasattr(output, "_fields"):
        return type(output)(*entries.values())
    return tuple(entries.values()) if isinstance(output, tuple) else list(entries.values())


def as_flows(output: Any) -> list[Tensor]:
    """The flows of `output`, the best last: in their own order, or coarse to fine in a pyramid."""
    if isinstance(output, Tensor):
        return [output]
    entries = _entries(output)
    places = _places(entries)
    if isinstance(places[0], str):
        places = sorted(places, reverse=True)  # the final "flow" follows the "flows"
    elif len(places) < len(entries):
        places = _chosen(output, entries, None)
    flows = [flow for place in places for flow in as_flows(entries[place])]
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
    """A network's best flow, on the pixels of frames of this `size`."""
    return at_size(as_flows(output)[-1], size)
