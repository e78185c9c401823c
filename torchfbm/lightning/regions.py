"""A few regions of a folder's pairs: for validation, or labelled by the solver for fine-tuning."""

import itertools
import math
import warnings
from collections.abc import Iterator

import torch
from torch.utils.data import Dataset

from ..data.datasets import PairFolder, Sample, random_crop
from ..flow.estimate import estimate
from ..flow.result import FlowWarning
from ..io.files import FileError

REGION = 256  # pixels a side; enough for the solver to fit its prior, at a fixed cost for any frame
EPOCH = 4000  # crops; a checkpoint is written after each epoch


def _spread(pairs: PairFolder, count: int) -> list[int]:
    """The indices of up to `count` pairs, evenly over the folder."""
    return torch.linspace(0, len(pairs) - 1, min(count, len(pairs))).round().long().tolist()


class FixedParts(Dataset[Sample]):
    """One part, of `size` at most, from each of up to `count` pairs. It is the same every time."""

    def __init__(self, pairs: PairFolder, size: tuple[int, int], count: int) -> None:
        self.pairs, self.size, self.chosen = pairs, size, _spread(pairs, count)

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, index: int) -> Sample:
        sample = self.pairs[self.chosen[index]]
        sides = list(map(min, sample["frame0"].shape[1:], self.size))
        return random_crop(sample, sides, sample["name"], torch.Generator().manual_seed(index))


def _regions(pairs: PairFolder, size: tuple[int, int], count: int) -> Iterator[Sample]:
    """From pairs that are spread over the folder, but no more of one than cover it."""
    chosen = _spread(pairs, count)
    generator = torch.Generator().manual_seed(0)
    for index in chosen:
        sample = pairs[index]
        whole = sample["frame0"].shape[1:]
        sides = [max(min(n, REGION), least) for n, least in zip(whole, size, strict=True)]
        most = min(math.ceil(math.prod(whole) / math.prod(sides)), math.ceil(count / len(chosen)))
        for _ in range(most):
            yield random_crop(sample, sides, pairs.pairs[index].first, generator)


def _labelled(region: Sample, reference: str) -> Iterator[Sample]:
    """With the solver's flow for a truth, NaN where it was not measured. A blank region is left."""
    if "mask" not in region or region["mask"].any():
        frames, mask = (region["frame0"][0], region["frame1"][0]), region.get("mask", [None])[0]
        with warnings.catch_warnings(action="ignore", category=FlowWarning):
            result = estimate(*frames, mask=mask, reference=reference)
        if result.measured.any():
            flow = result.flow.where(result.measured, torch.nan)
            own = {k: v.clone() for k, v in region.items() if k != "name"}  # frees the whole frame
            yield region | own | {"flow": flow}


class SolvedRegions(Dataset[Sample]):
    """Random crops of `size` from up to `count` regions."""

    def __init__(
        self, pairs: PairFolder, size: tuple[int, int], count: int, reference: str
    ) -> None:
        regions = itertools.islice(_regions(pairs, size, count), count)
        self.size = size
        self.regions = [each for region in regions for each in _labelled(region, reference)]
        if not self.regions:
            raise FileError(
                f"{pairs.pairs[0].first.path.parent}: the solver measures no flow in these pairs; "
                "check their pairing with torchfbm estimate"
            )

    def __len__(self) -> int:
        return EPOCH

    def __getitem__(self, index: int) -> Sample:
        region = self.regions[index % len(self.regions)]
        return random_crop(region, self.size, region["name"])
