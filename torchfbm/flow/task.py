"""A batch of pairs as the caller gave it: checked, and with the parts that will solve it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..core.arrays import as_tensor
from ..core.checks import check_choice
from ..images.checks import check_frames, fill_masked
from ..images.frames import Frames
from ..images.surround import without_surround
from ..ops.grids.domain import one_flag
from .footprint import check_memory, device_of, footprint
from .inputs import fluid_pixels, solid_pixels, usable_pixels
from .pair import Optimum, solve
from .parts import AnyPrior, Data, assemble
from .presets import PRESETS, Preset
from .search.pyramid import Report


@contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """No graph, and full precision whatever the caller's autocast."""
    with torch.inference_mode(), torch.autocast(device.type, enabled=False):
        yield


def _single_like(frames: Tensor) -> Tensor:
    return frames.new_empty((), dtype=torch.float32).expand(frames.shape)


@dataclass(frozen=True)
class Task:
    """The frames are (B, C, *size). `usable` and `solid` are (B or 1, 1, *size), if given.

    `single` says that the caller gave one pair, with no batch axis.
    """

    frame0: Tensor
    frame1: Tensor
    single: bool
    usable: Tensor | None
    solid: Tensor | None
    preset: str
    parts: Preset
    reference: str
    periodic: bool

    @classmethod
    def of(
        cls,
        frame0: Any,
        frame1: Any,
        *,
        ndim: int = 2,
        preset: str = "accurate",
        data: Data = None,
        prior: AnyPrior = None,
        mask: Any = None,
        walls: Any = None,
        reference: str = "midpoint",
        periodic: bool = False,
        max_steps: int | None = None,
        more: int = 0,
        **parameters: Any,
    ) -> Self:
        """From the arguments of `estimate`. `parameters` are the prior's.

        `more` are the bytes a pixel that must be free beside the solve's own.
        """
        check_choice(preset, PRESETS, "preset")
        if max_steps is not None and max_steps < 1:
            raise ValueError(f"max_steps must be at least 1, got {max_steps}")
        given = tuple(getattr(frame0, "shape", ()))
        if ndim <= len(given) <= ndim + 2:  # before any copy is made
            check_memory(footprint(given, ndim, preset, more), given, device_of(frame0))
        frame0, frame1 = as_tensor(frame0, "frame0"), as_tensor(frame1, "frame1")
        check_frames(frame0, frame1, ndim, finite=False)
        single = frame0.ndim == ndim
        shape = (1 if single else len(frame0), -1, *frame0.shape[-ndim:])
        frame0, frame1 = frame0.reshape(shape), frame1.reshape(shape)
        usable = None if mask is None else usable_pixels(mask, frame0)
        solid = None if walls is None else solid_pixels(walls, frame0)
        if solid is not None:
            usable = fluid_pixels(usable, solid)
        if usable is not None:
            frame0, frame1 = (fill_masked(frame, usable > 0) for frame in (frame0, frame1))
        check_frames(frame0, frame1, ndim)
        parts = assemble(PRESETS[preset], _single_like(frame0), data, prior, solid, **parameters)
        parts = replace(parts, max_steps=max_steps or parts.max_steps)
        periodic = one_flag(periodic, "estimate")
        return cls(frame0, frame1, single, usable, solid, preset, parts, reference, periodic)

    @property
    def like(self) -> Tensor:
        """The frames' shape and device, in the solver's precision."""
        return _single_like(self.frame0)

    def frames(self, neighbours: Callable[[], Sequence[Tensor]] = tuple) -> Frames:
        given, mask = without_surround(self.frame0, self.frame1, self.usable)
        return Frames(
            *given,
            reference=self.reference,
            periodic=self.periodic,
            mask=mask,
            dtype=torch.float32,
            neighbours=neighbours,
        )

    def solve(self, start: Tensor | None = None, report: Report = lambda done: None) -> Optimum:
        return solve(self.frames(), self.parts, start, report)
