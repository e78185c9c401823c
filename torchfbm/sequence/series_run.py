"""A run that solves the neighbouring pairs of a time-resolved recording together."""

import math
from collections.abc import Generator
from dataclasses import replace

import torch

from ..flow.series.sliding import Sliding, Step, blocks
from ..io import FileError
from ..io.regions import Regions
from .jobs import Share
from .run import Run


class SeriesRun(Run):
    """A block's results depend on its window alone, so any process can do any block."""

    def jobs(self) -> list[range]:
        return [block for block in blocks(len(self.pairs)) if not all(map(self.is_done, block))]

    def work(self, share: Share, device: torch.device) -> Generator[None, None, None]:
        regions: dict[int, Regions] = {}
        unread: dict[int, FileError] = {}

        def load(index: int) -> Step | None:
            if self.folder.entries[index].flag == "repeat":
                return None
            try:
                images, regions[index] = self.view.load(self.pairs[index])
            except FileError as error:
                unread[index] = error
                return None
            # A copy may stand for a lost frame, which only the end of the run can tell.
            doubtful = index > 0 and self.folder.entries[index - 1].flag == "repeat"
            interval = math.nan if doubtful else self.pairs[index].span
            return Step(self.view.task(images, regions[index], device), interval)

        extras, reached = (self.options.uncertainty, self.options.acceleration), -1
        for block in share(self.jobs()):
            if block.start != reached:  # else it starts with pairs that the last window holds
                sliding = Sliding(load, len(self.pairs), *extras)
            reached = block.stop
            yield from sliding.advance(block)
            for index, result in sliding.results(block):
                if result.acceleration is not None:  # a file counts time in its own pair's interval
                    rate = result.acceleration * self.pairs[index].span ** 2
                    result = replace(result, acceleration=rate)
                self.store(index, result, regions.pop(index))
            for index in block:
                if self.folder.entries[index].flag == "repeat":
                    self.store(index, None, self.view.regions)
                elif index in unread:
                    self.skip(index, unread[index])
