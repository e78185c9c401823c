"""Fair timing: contenders take turns, in one process, on the same threads."""

import statistics
from collections.abc import Callable, Mapping

import cv2
import torch

from torchfbm.experiments.base import timed


def take_turns(
    contenders: Mapping[str, Callable[[], object]], rounds: int, calls: int = 1
) -> dict[str, list[float]]:
    """Each contender's median seconds in every round, after one call to warm it up."""
    cv2.setNumThreads(torch.get_num_threads())
    for call in contenders.values():
        call()
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            times[name].append(statistics.median(timed(call)[1] for _ in range(calls)))
    return times


def median_seconds(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    return {name: statistics.median(t) for name, t in take_turns(contenders, rounds).items()}
