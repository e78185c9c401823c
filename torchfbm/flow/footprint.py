"""The memory that a solve takes, known before it starts."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from ..core.cache import cache_info
from ..core.flags import Flag
from ..core.memory import NotEnoughMemory, free_memory
from ..core.precision import CPU
from ..images.frames import MOST_STORED
from ..ops.grids.cells import Cells, Nodes

# Bytes a pixel at the peak, on large grey frames on a CPU. They are typical and not the most, since
# a frame that would have fitted should not be refused.
RATES = {"fast": 80, "accurate": 100, "best": 400}
VOLUME_RATES = {"fast": 100, "accurate": 150, "best": 150}
CHANNEL, UNCERTAINTY, SAMPLE = 40, 30, 16  # more for each further channel, for `std`, and a draw
HELD, POOLED = 50, 80  # more for each further pair in a sequence's window, and for an ensemble
CELL = 100  # for each component on each cell of `reconstruct`, which works in double precision
LAYER_ROW = 4000  # bytes for each value and component, in the blocks and their gradients
UNCHECKED = 1 << 26  # bytes; a smaller need is not worth asking the system about

# For the pairs of a run, which was checked as a whole: what it holds is no longer free.
already_checked = Flag("already_checked")


def footprint(shape: Sequence[int], ndim: int, preset: str, more: int = 0) -> int:
    """In bytes, for frames of `shape`: `ndim` spatial axes, after a batch's and the channels'.

    `more` are the bytes a pixel of what else is asked for.
    """
    batch, channels = (*shape[:-ndim], 1, 1)[:2]
    pixels = batch * math.prod(shape[-ndim:])
    need = pixels * ((RATES if ndim == 2 else VOLUME_RATES)[preset] + CHANNEL * (channels - 1))
    # The oversampled frames come on top, for as long as they are stored.
    return need + min(need * 3 // 4, MOST_STORED) + pixels * more


def vector_footprint(nodes: Nodes, samples: int) -> int:
    """In bytes, for `reconstruct` on these `nodes`. The points' own share is left out."""
    cells, ndim = Cells(nodes, (1,) * len(nodes.size), 0).torus.shape, len(nodes.size)
    return ndim * (CELL * math.prod(cells) + SAMPLE * samples * math.prod(nodes.size))


def layer_footprint(cells: Sequence[int], values: Sequence[int]) -> int:
    """In bytes, for `nn.Reconstruction` on a torus of these `cells`, with such `values`."""
    batch, count, components = values
    return batch * components * (CELL * math.prod(cells) + LAYER_ROW * components * count)


def device_of(frames: Any) -> torch.device:
    return frames.device if isinstance(frames, torch.Tensor) else CPU


def _gigabytes(nbytes: float) -> str:
    return f"{nbytes / 1e9:,.{0 if nbytes > 1e11 else 2}f}"


def check_memory(
    need: int,
    shape: Sequence[int],
    device: torch.device,
    what: str = "frames",
    remedy: str = "solve a smaller region (--roi)",
) -> None:
    if need <= UNCHECKED or already_checked:
        return
    free = free_memory(device) + cache_info().nbytes  # the constants are part of the need
    if need > free:
        raise NotEnoughMemory(
            f"with these settings, {what} of shape {tuple(shape)} need about {_gigabytes(need)} GB "
            f"of memory, but {_gigabytes(free)} GB is free on {device}; {remedy}, "
            "or ask for less at once"
        )
