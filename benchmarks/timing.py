"""Fair timing: contenders take turns, in one process, on the same threads."""

import statistics
from collections.abc import Callable, Mapping
from typing import Any

import cv2
import numpy as np
import torch

from torchfbm.experiments.base import timed

Row = list[Any]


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


def ratio_row(work: str, ours: list[float], peer: list[float], target: float | None) -> Row:
    """Ratios are taken within a round, so that a change in the machine's load hits both sides."""
    low, ratio, high = np.percentile(np.divide(ours, peer), [25, 50, 75])
    times = (f"{float(f'{1e3 * np.median(seconds):.3g}'):g}" for seconds in (ours, peer))
    bound = "" if target is None else f"{target:.2f}"
    return [work, *times, f"{ratio:.3g}", f"{low:.3g} to {high:.3g}", bound]


def compare(
    work: str,
    ours: Callable[[], Any],
    peer: Callable[[], Any],
    target: float | None,
    rounds: int,
    calls: int = 1,
) -> Row:
    times = take_turns({"ours": ours, "peer": peer}, rounds, calls)
    return ratio_row(work, times["ours"], times["peer"], target)
