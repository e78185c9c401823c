"""From frames' numbers or times to their places on an even clock."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

WHOLE = 1e-3  # periods; a step this near a whole number is that number
UNEVEN = 0.15  # periods; a step further than this from a whole number is worth a warning
# Steps of 1 and 2 are a rounded clock's, not a counter's with gaps, from this share of 2s on.
ROUNDED_DECIMALS, ROUNDED_INTEGERS = 0.3, 0.45
MOST_LOST = 2  # long steps among stamps that may be lost frames; more, evenly spread, are rounding
GAP = 1.6  # shortest steps; just past halfway to two, so that a rounded step of 3 to 2 is no gap
SPREAD = 1.5  # ticks; stamps spread by one about their true line, and by more about a fitted one


def usual_step(values: Sequence[float]) -> float:
    """The period of increasing values. Gaps only lengthen steps, so a short one is typical."""
    steps = np.sort(np.diff(values))
    short = steps[(len(steps) - 1) // 4]
    return float(f"{steps[np.abs(steps / short - 1) < 0.5].mean():.12g}")


def is_increasing(values: Sequence[float | None]) -> bool:
    return len(values) > 1 and None not in values and bool((np.diff(np.array(values)) > 0).all())


def tidy(periods: np.ndarray) -> np.ndarray:
    return np.where(np.abs(periods - np.rint(periods)) < WHOLE, np.rint(periods), periods)


def _is_rounded(numbers: np.ndarray) -> bool:
    """Whether these are even steps cut to few digits, as 0.00, 0.02, 0.03, 0.05 is 60 Hz."""
    offsets = numbers - numbers[0]
    for digits in range(7):
        ticks = offsets * 10**digits
        if np.abs(ticks - np.rint(ticks)).max() < WHOLE:
            steps = np.diff(np.rint(ticks))
            straight = np.ptp(ticks - np.linspace(0, ticks[-1], len(ticks))) <= 1 + WHOLE
            share = ROUNDED_DECIMALS if digits else ROUNDED_INTEGERS
            many = (steps > 1).sum() >= max(share * len(steps), 2)
            return bool(np.ptp(steps) <= 1 and (steps.min() > 1 or (straight and many)))
    return False


def _steps(numbers: Sequence[float | None]) -> np.ndarray:
    """From each number to the next, in periods. Numbers in no order say nothing."""
    for sign in (1, -1):
        if is_increasing(values := [None if n is None else sign * n for n in numbers]):
            if not _is_rounded(known := np.array(values, float)):
                return np.diff(known) / usual_step(known.tolist())
            break
    return np.ones(len(numbers) - 1)


def _on_clock(stamps: Sequence[float], period: float, tick: float) -> tuple[list[float], bool]:
    """The times by a clock of this period, and whether its rounding explains all the stamps.

    Each step is the fewest periods that keep all rounding errors within one tick of each other.
    """
    slack = tick * (0.5 if math.isclose(period, tick) else 1.01)  # the former rounds nothing
    times, low, high, explained = [stamps[0]], 0.0, 0.0, True
    for before, stamp in pairwise(stamps):
        step = period * max(math.ceil((stamp - times[-1] - low - slack) / period), 1)
        low, high = min(low, error := stamp - times[-1] - step), max(high, error)
        if high - low > slack:
            step = period * max(round((stamp - before) / period), 1)
            step, explained = step if abs(stamp - before - step) <= slack else stamp - before, False
            low = high = stamp - times[-1] - step
        times.append(times[-1] + step)
    return times, explained


def _gap_count(times: Any) -> int:
    return int((np.diff(times) > GAP * np.diff(times).min()).sum())


def steady(stamps: Sequence[float], rate: float, tick: float) -> list[float]:
    """Stamps without the rounding of a clock that counts in `tick`s.

    The stated `rate`, which is 0 if it is unknown, holds unless a fitted one explains them better.
    """
    stated, explained = _on_clock(stamps, 1 / rate, tick) if rate else (list(stamps), False)
    if is_increasing(stamps):
        may_be_even = not (gaps := _gap_count(stamps)) or (not rate and gaps > MOST_LOST)
        for counts in [np.arange(len(stamps))] * may_be_even + [np.array(places(stamps))]:
            line = np.polyval(np.polyfit(counts, stamps, 1), counts)
            if np.ptp(stamps - line) <= SPREAD * tick:
                is_better = not explained or _gap_count(line) < _gap_count(stated)
                return line.tolist() if is_better else stated
    return stated


def places(numbers: Sequence[float | None]) -> list[float]:
    """0, 1, 2 and so on, with room for missing numbers."""
    return [0.0, *np.rint(_steps(numbers)).clip(1).cumsum().tolist()] if numbers else []


def first_uneven(numbers: Sequence[float | None]) -> int | None:
    """The index of the first number that is no whole count of periods after the one before it."""
    steps = _steps(numbers)
    off = np.abs(steps - np.rint(steps).clip(1)) > UNEVEN
    return int(off.argmax()) + 1 if off.any() else None
