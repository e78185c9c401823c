"""Users' stacks of frames and of masks, read one pair at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import as_tensor
from ..core.callables import name_of
from ..core.checks import check_choice, check_finite
from ..images.frames import MIN_SIZE
from ..ops.interpolation.warp import REFERENCES
from ..priors.base import Prior
from .footprint import already_checked, check_memory, device_of, footprint
from .parts import AnyPrior, check_parts
from .presets import POOLING, Preset
from .task import Task


@dataclass(frozen=True)
class Setup:
    """The arguments of `estimate` that all pairs of a sequence or an ensemble share."""

    preset: str
    reference: str
    periodic: bool = False
    prior: AnyPrior = None

    def __post_init__(self) -> None:
        check_choice(self.preset, POOLING, "preset")
        check_choice(self.reference, REFERENCES, "reference")
        check_parts(None, self.prior)
        if isinstance(self.prior, Prior) and self.prior.provisional is not self.prior:
            raise ValueError(f"prior ({name_of(self.prior)}) knows single pairs only; use estimate")

    def task(self, frame0: Any, frame1: Any, mask: Any, walls: Any) -> Task:
        with already_checked():
            task = Task.of(frame0, frame1, mask=mask, walls=walls, **vars(self))
        # Further pairs will resolve more than the cutoff of a search suggests.
        return replace(task, parts=replace(task.parts, headroom=Preset.headroom))


def _plane(shape: Any) -> tuple[int, ...]:
    """An image's shape, without the leading axes of length 1 that a batch of one has."""
    return tuple(shape[-2:] if all(n == 1 for n in shape[:-2]) else shape)


class Stack:
    """`images`: an array of shape (N, H, W), or anything else with a length and an index."""

    def __init__(self, images: Any, name: str) -> None:
        self.images, self.name = images, name
        indexed = hasattr(images, "__len__") and hasattr(images, "__getitem__")
        if isinstance(images, str) or not indexed:
            raise TypeError(
                f"{name} must be an array of shape (N, H, W) or a list of frames, got "
                f"{type(images).__name__}; torchfbm.process reads a recording from its files"
            )
        if not len(images):
            raise ValueError(f"{name} holds no frames")
        first = images[0]
        first = first if hasattr(first, "shape") else as_tensor(first, f"{name}[0]")
        self.size, self.device = _plane(first.shape), device_of(first)
        if len(self.size) != 2 or min(self.size) < MIN_SIZE:
            raise ValueError(
                f"{name} must have shape (N, H, W): grey frames of at least {MIN_SIZE} pixels a "
                f"side, along the first axis; got {(len(images), *first.shape)}"
            )
        for index, image in enumerate(images if isinstance(images, list | tuple) else ()):
            self._check_size(index, np.shape(image))

    def _check_size(self, index: int, shape: Any) -> None:
        if _plane(shape) != self.size:
            raise ValueError(
                f"{self.name}[{index}] has shape {tuple(shape)}, but {self.name}[0] has "
                f"{self.size}; all frames must have the same size"
            )

    def __len__(self) -> int:
        return len(self.images)

    def read(self, index: int, usable: Tensor | None) -> Tensor:
        """One frame, which must be finite on the `usable` pixels."""
        name = f"{self.name}[{index}]"
        image = as_tensor(self.images[index], name)
        self._check_size(index, image.shape)
        image = image.reshape(self.size).to(self.device)
        counted = image if usable is None else image.where(usable, 0)
        check_finite(counted, name, "replace them, or exclude them with mask")
        return image


class _Masks:
    """`images`: None, one (H, W) for all, or one for each frame of `like` or each pair."""

    def __init__(self, images: Any, name: str, like: Stack, pairs: int) -> None:
        self.name, self.like = name, like
        listed = isinstance(images, list | tuple) and len(images) > 0
        axes = 1 + len(np.shape(images[0])) if listed else len(np.shape(images))
        self.images = [] if images is None else images if axes > 2 else [images]
        if images is not None and len(self.images) not in (1, pairs, len(like)):
            counts = f"{pairs} pairs" + f" or of the {len(like)} frames" * (len(like) != pairs)
            raise ValueError(
                f"{name} must be (H, W), or one image for each of the {counts}; "
                f"got {len(self.images)} images"
            )
        self.by_frame = len(self.images) > pairs

    def _read(self, index: int) -> Tensor:
        values = as_tensor(self.images[index], self.name)
        check_finite(values, self.name, "use True and False, or 1 and 0")
        if _plane(values.shape) != self.like.size:
            raise ValueError(
                f"{self.name} must have shape {self.like.size}, like the frames, "
                f"got {tuple(values.shape)}"
            )
        return (values != 0).reshape(self.like.size).to(self.like.device)

    def of_pair(self, index: int) -> list[Tensor]:
        """The images that bear on a pair, as booleans: none, its own, or its two frames'."""
        count = len(self.images)
        own = range(index, index + 1 + self.by_frame) if count > 1 else range(count)
        return list(map(self._read, own))


class Pairs:
    """Each frame of `firsts`, with the one `lag` places on in `seconds`.

    A pair leaves out what the mask or the walls of either of its frames do. `more` are the bytes
    a pixel that must be free beside one pair's.
    """

    def __init__(
        self,
        firsts: Stack,
        seconds: Stack,
        lag: int,
        setup: Setup,
        mask: Any,
        walls: Any,
        more: int,
    ) -> None:
        check_memory(footprint(firsts.size, 2, setup.preset, more), firsts.size, firsts.device)
        self.firsts, self.seconds, self.lag, self.setup = firsts, seconds, lag, setup
        self.count = len(firsts) - lag
        self.mask = _Masks(mask, "mask", firsts, self.count)
        self.walls = _Masks(walls, "walls", firsts, self.count)

    def task(self, index: int) -> Task:
        kept, solid = self.mask.of_pair(index), self.walls.of_pair(index)
        fluid = [*kept, *(~each for each in solid)]
        usable = torch.stack(fluid).all(0) if fluid else None
        if usable is not None and not usable.any():
            raise ValueError(
                f"mask and walls leave no pixel of pair {index} to measure; leave its frames out"
            )
        return self.setup.task(
            self.firsts.read(index, usable),
            self.seconds.read(index + self.lag, usable),
            torch.stack(kept).all(0) if kept else None,
            torch.stack(solid).any(0) if solid else None,
        )
