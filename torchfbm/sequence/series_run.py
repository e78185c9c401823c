"""A run that solves the neighbouring pairs of a time-resolved recording together."""

import math
from collections.abc import Generator
from dataclasses import replace
from itertools import groupby

import torch

from ..flow.series.sliding import Sliding, Step, blocks
from ..io import FileError
from ..io.regions import Regions
from .run import Run


class SeriesRun(Run):
    """A block's results depend on its window alone, so any process can do any block."""

    def jobs(self) -> list[range]:
        """The blocks that are left, in a long stretch for each process: neighbours share pairs."""
        left = [block for block in blocks(len(self.pairs)) if not all(map(self.is_done, block))]
        jobs: list[range] = []
        for _, share in groupby(enumerate(left), lambda each: each[0] * self.world // len(left)):
            own: list[range] = []
            for _, block in share:
                start = own.pop().start if own and own[-1].stop == block.start else block.start
                own.append(range(start, block.stop))
            jobs += own
        return jobs

    def work(self, job: range, device: torch.device) -> Generator[None, None, None]:
        regions: dict[int, Regions] = {}

        def load(index: int) -> Step | None:
            if self.folder.entries[index].flag == "repeat":
                return None
            try:
                images, regions[index] = self.view.load(self.pairs[index])
            except FileError as error:
                if index in job:
                    self.skip(index, error)
                return None
            # A copy may stand for a lost frame, which only the end of the run can tell.
            doubtful = index > 0 and self.folder.entries[index - 1].flag == "repeat"
            interval = math.nan if doubtful else self.pairs[index].span
            return Step(self.view.task(images, regions[index], device), interval)

        options = self.options
        sliding = Sliding(load, len(self.pairs), options.uncertainty, options.acceleration)
        for block in blocks(len(self.pairs)):
            if block.start not in job:
                continue
            yield from sliding.advance(block)
            for index, result in sliding.results(block):
                if result.acceleration is not None:  # a file counts time in its own pair's interval
                    rate = result.acceleration * self.pairs[index].span ** 2
                    result = replace(result, acceleration=rate)
                self.store(index, result, regions.pop(index))
            for index in block:
                if self.folder.entries[index].flag == "repeat":
                    self.store(index, None, self.view.regions)
