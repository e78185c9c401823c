"""Datasets. A sample is a dict: "frame0" and "frame1", (1, H, W), and maybe "flow" and "mask"."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, get_worker_info

from ..core.checks import check_choice
from ..images.checks import fill_masked
from ..images.contrast import scale_pairs
from ..io.catalogue import some
from ..io.decoders import FRAME_SUFFIXES
from ..io.files import MAX_MEGAPIXELS, FileError, PathLike
from ..io.flo import read_flo
from ..io.images import Frame, FrameReader, check_same_size, describe_size
from ..io.listing import list_files, visible_folders
from ..io.pairing import PAIRINGS, folder_pairs
from ..io.regions import painted
from ..io.timeline import FramePair
from .mixture import Mixture

Sample = dict[str, Any]


class SyntheticPairs(IterableDataset[Sample]):
    """An endless, seeded stream of synthetic pairs, as a torch dataset.

    A sample is a dict with a `name`, `frame0` and `frame1` of shape `(1, *size)`, and the true
    `flow`, `(d, *size)`. Sample i depends on `seed` and i alone.

    Args:
        size: of each sample, `(H, W)` or `(D, H, W)`.
        seed: which stream it is.
        start: the index of the first sample.
        count: how many samples to give; by default there is no end.
        batch_size: that of the loader. Ranks and workers take turns, this many samples at a time,
            so that none repeats another and their number does not change the data.
        simulated_share: the share of the samples that have simulated turbulence in place of a
            fractional Brownian flow.
        scene_share: the share that have the flow of a `data.scene`.
        lab_share: the share that are as varied as a lab's pairs: turbulence, channels, expansion,
            scenes and thick light sheets, each with its own speeds and images. Their flow
            is NaN deep inside solids.
        **options: the arguments of `data.random_pair`. They hold for all but the lab pairs.

    Example:
        >>> import torch, torchfbm
        >>> loader = torch.utils.data.DataLoader(torchfbm.data.SyntheticPairs((32, 32)), 4)
        >>> next(iter(loader))["flow"].shape
        torch.Size([4, 2, 32, 32])
    """

    mixture = Mixture()  # for one that release 0.1.0 pickled

    def __init__(
        self,
        size: tuple[int, ...] = (64, 64),
        seed: int = 0,
        *,
        start: int = 0,
        count: int | None = None,
        batch_size: int = 1,
        simulated_share: float = 0.0,
        scene_share: float = 0.0,
        lab_share: float = 0.0,
        **options: Any,
    ) -> None:
        self.mixture = Mixture(simulated_share, scene_share, lab_share)
        self.size, self.options = size, options
        self.start, self.count, self.batch_size = start, count, batch_size
        # torch's generator keeps 32 bits of a seed, so hashing each index would repeat samples.
        self.base = int(np.random.SeedSequence(seed).generate_state(1)[0])
        self.rank, self.ranks = self._place()

    @staticmethod
    def _place() -> tuple[int, int]:
        if distributed.is_available() and distributed.is_initialized():
            return distributed.get_rank(), distributed.get_world_size()
        return 0, 1

    def sample(self, index: int) -> Sample:
        pair = self.mixture.pair(self.size, self.base, index, self.options)
        return {"name": f"synthetic_{index:06d}", **{k: v[0] for k, v in pair._asdict().items()}}

    def __iter__(self) -> Iterator[Sample]:
        # A spawned worker has no process group, and relies on what the constructor saw.
        rank, ranks = max(self._place(), (self.rank, self.ranks), key=lambda place: place[1])
        info = get_worker_info()
        worker, workers = (info.id, info.num_workers) if info else (0, 1)
        for batch in itertools.count(worker * ranks + rank, workers * ranks):
            for index in range(batch * self.batch_size, (batch + 1) * self.batch_size):
                if self.count is not None and index >= self.count:
                    return
                yield self.sample(self.start + index)


def own_masks(folder: Path) -> dict[str, Path]:
    """The images NAME_mask, by NAME."""
    paths = sorted(folder.glob("[!.~]*_mask.*"))
    images = [path for path in paths if path.name.lower().endswith(FRAME_SUFFIXES)]
    return {path.name.rpartition("_mask.")[0]: path for path in images}


def _with_frames(folder: Path) -> list[Path]:
    """The folder itself, unless only its sub-folders hold frames."""
    if not folder.is_dir():
        return [folder]
    found = [
        place
        for place, names in visible_folders(folder)
        if any(name.lower().endswith(FRAME_SUFFIXES) for name in names)
    ]
    if found and folder not in found:
        return found
    if others := [place.name for place in found if place.parent == folder != place]:
        warnings.warn(
            f"{folder}: has frames of its own, so those in {some(others)} are passed over",
            stacklevel=3,
        )
    return [folder]


def read_pair(first: Frame, second: Frame, masks: Iterable[Any]) -> tuple[Tensor, Tensor]:
    """Both frames, (2, 1, H, W), with no gaps, and the pixels that all `masks` keep."""
    with FrameReader() as reader:
        images = [reader.read(frame) for frame in (first, second)]
    size = images[0].shape
    usable = np.ones(size, bool)
    for source in masks:
        if source is not None:
            usable &= painted(source, "mask", size, MAX_MEGAPIXELS)[0]
    for frame, image in zip((first, second), images, strict=True):
        check_same_size(frame, image, size)
        if (usable & ~np.isfinite(image)).any():
            raise FileError(f"{frame}: has NaN or infinite pixels; exclude them with a mask")
    both = torch.from_numpy(np.stack(images))[:, None]
    if not (finite := both.isfinite()).all():
        both = both.where(finite, both[finite].min() if finite.any() else 0)
    return both, torch.from_numpy(usable)


def read_truth(path: Path, size: tuple[int, ...]) -> Tensor:
    flow = read_flo(path)
    if flow.shape[1:] != size:
        raise FileError(f"{path}: must hold {describe_size(size)} vectors, like its frames")
    return torch.from_numpy(flow)


def add_noise(frames: Tensor, share: float, seed: int) -> Tensor:
    """Gaussian noise, of this `share` of the least range 2ⁿ - 1 that holds the grey levels."""
    grey_range = 2 ** max(int(frames.max()).bit_length(), 1) - 1
    noise = torch.randn(frames.shape, generator=torch.Generator().manual_seed(seed))
    return frames + share * grey_range * noise


def random_crop(
    sample: Sample, crop: Sequence[int], source: object, generator: torch.Generator | None = None
) -> Sample:
    room = [n - side for n, side in zip(sample["frame0"].shape[1:], crop, strict=True)]
    if min(room) < 0:
        size = describe_size(tuple(crop))
        raise FileError(f"{source}: is smaller than the crop, {size}; in training, set data.size")
    top, left = (int(torch.randint(n + 1, (), generator=generator)) for n in room)
    part = (slice(None), slice(top, top + crop[0]), slice(left, left + crop[1]))
    return {k: v[part] if isinstance(v, Tensor) else v for k, v in sample.items()}


class PairFolder(Dataset[Sample]):
    """The image pairs of a folder, as a torch dataset.

    A sample is a dict with a `name`, and `frame0` and `frame1` of shape `(1, H, W)`, scaled
    together to run from 0 to 1. With true flows it has a `flow`, `(2, H, W)`, which is NaN where
    unknown. With masks it has a `mask`, `(1, H, W)`.

    Args:
        folder: it holds `NAME_img1` and `NAME_img2`, or `NAME_a` and `NAME_b`, and optionally their
            true flow `NAME_flow.flo`. If it has no images itself, its sub-folders count.
        pairing: how numbered frames pair: `"consecutive"` (1-2, 2-3) or `"pairs"` (1-2, 3-4).
        crop: the height and width of a random region to take from each pair.
        noise: seeded Gaussian noise to add, as a share of the format's grey range.
        mask: an image file or an array, white or True on the pixels that count. An image
            `NAME_mask` does the same for one pair. What either excludes may be NaN in the files,
            and is 0 in the samples.
        labels: whether to read the true flows.
    """

    def __init__(
        self,
        folder: PathLike,
        *,
        pairing: str | None = None,
        crop: tuple[int, int] | None = None,
        noise: float = 0.0,
        mask: Any = None,
        labels: bool = True,
    ) -> None:
        check_choice(pairing, (None, *PAIRINGS), "pairing")
        self.mask = Path(mask) if isinstance(mask, str | os.PathLike) else mask
        self.pairs: list[FramePair] = []
        self.masks: dict[str, Path] = {}
        self.labels: list[Path] = []
        for place in _with_frames(Path(folder)):
            self._add(place, place.relative_to(folder), pairing)
        self.crop, self.noise = crop, noise
        missing = [path for path in self.labels if not (labels and path.exists())]
        self.labelled = not missing
        if 0 < len(missing) < len(self.labels):
            raise FileError(f"{missing[0]}: is missing, though other pairs have a true flow")

    def _add(self, folder: Path, within: Path, pairing: str | None) -> None:
        masks = own_masks(folder)
        files = [*masks.values(), *([self.mask] if isinstance(self.mask, Path) else [])]
        for pair in folder_pairs(list_files([folder], {path.resolve() for path in files}), pairing):
            name = (within / pair.name).as_posix()
            self.pairs.append(pair._replace(name=name))
            self.labels.append(pair.first.path.with_name(f"{pair.name}_flow.flo"))
            if pair.name in masks:
                self.masks[name] = masks.pop(pair.name)
        for path in masks.values():
            warnings.warn(f"{path}: passed over, as no pair has its name", stacklevel=3)

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> Sample:
        pair = self.pairs[index]
        both, usable = read_pair(pair.first, pair.second, (self.mask, self.masks.get(pair.name)))
        if self.noise:  # glare must not set the grey range
            both = add_noise(both.where(usable, 0), self.noise, index)
        frame0, frame1 = scale_pair(both, usable)
        sample = {"name": pair.name, "frame0": frame0, "frame1": frame1}
        if self.masks or self.mask is not None:
            sample["mask"] = usable[None]
        if self.labelled:
            sample["flow"] = read_truth(self.labels[index], tuple(usable.shape))
        return random_crop(sample, self.crop, pair.first) if self.crop else sample


def scale_pair(both: Tensor, usable: Tensor | None = None) -> Tensor:
    """Two frames, stacked, as networks expect them: in [0, 1], and dark where not `usable`."""
    frames = both.reshape(1, 2, *both.shape[-2:])
    if usable is not None:
        frames = fill_masked(frames, usable) if usable.any() else torch.zeros_like(frames)
    return scale_pairs(frames).reshape(both.shape).float()
