"""A window that slides over a recording's pairs, and holds no more of them than it needs.

The windows depend on the number of pairs alone, so any block can be solved apart from the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...images.frames import Frames
from ..footprint import HELD
from ..pair import Optimum, Pooled, bind, solve
from ..readout import Extras, as_estimate, read_out
from ..result import FlowEstimate
from ..task import Task, solving
from .acceleration import material_acceleration
from .joint import solve_jointly
from .ties import Window, tied_groups

# A window gives results for a block of pairs, and takes in a margin on each side, since its outer
# pairs gain least. Longer ones gain a few percent, and take memory in proportion.
BLOCK, MARGIN = 10, 1
FEWEST_FRAMES = 3
BACKGROUND_PAIRS = 7  # round a pair; more cost memory, and mix in the flows of other times


class Step(NamedTuple):
    """A pair of a recording, and the time between its frames, or NaN if that is in doubt."""

    task: Task
    interval: float


def blocks(count: int) -> list[range]:
    """Of `count` pairs, of about even length. The outer ones need only one margin."""
    number = max(-(-(count - 2 * MARGIN) // BLOCK), 1)
    edges = [MARGIN + (count - 2 * MARGIN) * k // number for k in range(1, number)]
    return list(map(range, [0, *edges], [*edges, count]))


def _window(block: range, count: int) -> range:
    return range(max(block.start - MARGIN, 0), min(block.stop + MARGIN, count))


def window_bytes(count: int) -> int:
    """What the window over `count` pairs holds for each pixel, beside the solve of one."""
    return HELD * (min(count, BLOCK + 2 * MARGIN) - 1)


def _alone(task: Task, neighbours: Callable[[], Sequence[Tensor]]) -> Optimum:
    optimum = solve(task.frames(neighbours), task.parts)
    optimum.frames.neighbours = tuple  # or the result would keep the whole window alive
    return replace(optimum, term=bind(optimum.frames, task.parts, optimum.grid, stored=False))


def _tied(steps: Sequence[Step], optima: Sequence[Optimum]) -> list[Optimum]:
    solved = list(optima)
    if len(solved) > 1:
        window = Window.of(optima)
        groups, moving = tied_groups(window)
        for group in groups:
            presets = [steps[k].task.parts for k in group]
            solved[group.start : group.stop] = solve_jointly(window.part(group), moving, presets)
    return solved


class Sliding:
    """The estimates of `count` pairs. `load` gives each, or None for one that breaks the series."""

    def __init__(
        self, load: Callable[[int], Step | None], count: int, uncertainty: bool, acceleration: bool
    ) -> None:
        self.load, self.count = load, count
        self.uncertainty, self.acceleration = uncertainty, acceleration
        self.held: dict[int, tuple[Step, Optimum]] = {}
        self.reached = 0  # no pair before this one is solved again
        self.details: dict[int, Tensor] = {}
        self.broken: set[int] = set()

    def _load(self, index: int) -> Step | None:
        """A pair that breaks the series is asked for only once."""
        step = None if index in self.broken else self.load(index)
        if step is None:
            self.broken.add(index)
        return step

    def _details(self, index: int) -> list[Tensor]:
        """Those of the pairs round one, for its static background. Few solves ask for them."""
        first = max(min(index - BACKGROUND_PAIRS // 2, self.count - BACKGROUND_PAIRS), 0)
        near = range(first, min(first + BACKGROUND_PAIRS, self.count))
        self.details = {k: detail for k, detail in self.details.items() if k in near}
        for k in near:
            if k not in self.details and (step := self._load(k)):
                self.details[k] = step.task.frames().detail
        return [self.details[k] for k in near if k in self.details]

    def advance(self, block: range) -> Iterator[None]:
        """Solve the window round a later `block` pair by pair, and yield after each new one."""
        window = _window(block, self.count)
        self.held = {index: pair for index, pair in self.held.items() if index in window}
        for index in range(max(window.start, self.reached), window.stop):
            self.reached = index + 1
            if step := self._load(index):
                with solving(step.task.frame0.device):
                    self.held[index] = step, _alone(step.task, partial(self._details, index))
                yield

    def _add_acceleration(self, found: dict[int, dict[str, Any]], like: Frames) -> None:
        flows = torch.cat([fields["flow"] for fields in found.values()])
        measured = torch.cat([fields["measured"] for fields in found.values()])
        intervals = [step.interval for index, (step, _) in self.held.items() if index in found]
        rates = material_acceleration(flows, measured, intervals, like.before, like.periodic)
        for fields, rate in zip(found.values(), rates, strict=True):
            fields["acceleration"] = rate[None]

    def _fields(self, run: list[int], block: range) -> dict[int, dict[str, Any]]:
        """Those of the pairs of an unbroken `run` that are in `block`."""
        steps, optima = zip(*(self.held[index] for index in run), strict=True)
        needed, found = range(block.start - self.acceleration, block.stop + self.acceleration), {}
        for index, step, optimum in zip(run, steps, _tied(steps, optima), strict=True):
            if index in needed:
                extras = Extras(self.uncertainty and index in block)
                ratio = (optimum.pooled or Pooled()).variance_ratio
                tie = torch.zeros_like(optimum.spectrum.noise) if ratio is None else 1 - ratio
                found[index] = read_out(step.task, optimum, extras) | {"tie": tie.flatten()}
        if self.acceleration:
            self._add_acceleration(found, optima[0].frames)
        return {index: fields for index, fields in found.items() if index in block}

    def results(self, block: range) -> Iterator[tuple[int, FlowEstimate]]:
        """After `advance`: each pair of `block` that could be loaded, with its estimate."""
        for loaded, indices in groupby(_window(block, self.count), self.held.__contains__):
            if loaded and {*(run := list(indices))} & {*block}:
                with solving(self.held[run[0]][0].task.frame0.device):
                    found = self._fields(run, block)
                for index in list(found):
                    yield index, as_estimate(found.pop(index), single=True)
