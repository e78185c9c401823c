"""The memory that a solve takes, known before it starts."""

import math
from collections.abc import Sequence

import torch

from ..core.memory import NotEnoughMemory, free_memory
from ..terms.frames import MOST_STORED

# Bytes a pixel at the peak, on large grey frames on a CPU. They are typical and not the most, since
# a frame that would have fitted should not be refused.
RATES = {"fast": 80, "accurate": 100, "best": 400}
VOLUME_RATES = {"fast": 100, "accurate": 150, "best": 150}
CHANNEL, UNCERTAINTY, SAMPLE = 70, 30, 16  # more for each further channel, for `std`, and a draw
UNCHECKED = 1 << 26  # bytes; asking the system would cost more than such a need is likely to


def footprint(
    shape: Sequence[int], ndim: int, preset: str, uncertainty: bool = False, samples: int = 0
) -> int:
    """In bytes, for frames of `shape`: `ndim` spatial axes, after a batch's and the channels'."""
    batch, channels = (*shape[:-ndim], 1, 1)[:2]
    rate = (RATES if ndim == 2 else VOLUME_RATES)[preset] + CHANNEL * (channels - 1)
    rate += UNCERTAINTY * uncertainty + SAMPLE * samples
    need = batch * math.prod(shape[-ndim:]) * rate
    return need + min(need * 3 // 4, MOST_STORED)  # for the oversampled frames, while they are kept


def _gigabytes(nbytes: float) -> str:
    return f"{nbytes / 1e9:,.{0 if nbytes > 1e11 else 2}f}"


def check_memory(need: int, shape: Sequence[int], device: torch.device) -> None:
    if need > UNCHECKED and need > (free := free_memory(device)):
        raise NotEnoughMemory(
            f"frames of shape {tuple(shape)} need about {_gigabytes(need)} GB of memory, but "
            f"{_gigabytes(free)} GB is free on {device}; solve a smaller region or fewer pairs at "
            "a time, or use the fast preset"
        )
