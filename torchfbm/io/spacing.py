"""From frames' numbers or times to their places on an even clock."""

import math
from collections.abc import Sequence

import numpy as np

WHOLE = 1e-3  # periods; a step this near a whole number is that number
UNEVEN = 0.15  # periods; a step further than this from a whole number is worth a warning
# Steps of 1 and 2 are a rounded clock's, not a counter's with gaps, from this share of 2s on.
ROUNDED_DECIMALS, ROUNDED_INTEGERS = 0.3, 0.45
MOST_LOST = 2  # long steps among stamps that may be lost frames; more, evenly spread, are rounding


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


def _on_clock(stamps: Sequence[float], period: float, tick: float) -> tuple[int, list[float]]:
    """How many stamps no clock of this period explains, and the times by that clock.

    Each step is the fewest periods that keep all rounding errors within one tick of each other.
    """
    slack = tick * (0.5 if math.isclose(period, tick) else 1.01)  # the former rounds nothing
    times, low, high, misses = [stamps[0]], 0.0, 0.0, 0
    for stamp in stamps[1:]:
        time = times[-1] + period * max(math.ceil((stamp - times[-1] - low - slack) / period), 1)
        low, high = min(low, stamp - time), max(high, stamp - time)
        if high - low > slack:
            time, low, high, misses = stamp, 0.0, 0.0, misses + 1
        times.append(time)
    return misses, times


def steady(stamps: Sequence[float], rate: float, tick: float) -> list[float]:
    """Stamps without the rounding of a clock that counts in `tick`s.

    The stated `rate`, which is 0 if it is unknown, holds unless a fitted one explains more of them.
    """
    periods, steps, counts = [1 / rate] if rate else [], np.diff(stamps), np.arange(len(stamps))
    if is_increasing(stamps):
        line = np.polyval(np.polyfit(counts, stamps, 1), counts)
        longer = (steps > steps.min() + tick / 2).sum()
        if not rate and np.ptp(stamps - line) <= 1.1 * tick and longer > MOST_LOST:
            return line.tolist()
        periods.append(np.polyfit(places(stamps), stamps, 1)[0])
    found = [_on_clock(stamps, period, tick) for period in periods]
    return min(found, key=lambda each: each[0])[1] if found else list(stamps)


def places(numbers: Sequence[float | None]) -> list[float]:
    """0, 1, 2 and so on, with room for missing numbers."""
    return [0.0, *np.rint(_steps(numbers)).clip(1).cumsum().tolist()] if numbers else []


def first_uneven(numbers: Sequence[float | None]) -> int | None:
    """The index of the first number that is no whole count of periods after the one before it."""
    steps = _steps(numbers)
    off = np.abs(steps - np.rint(steps).clip(1)) > UNEVEN
    return int(off.argmax()) + 1 if off.any() else None
