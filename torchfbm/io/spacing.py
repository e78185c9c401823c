"""From frames' numbers or times to their places on an even clock."""

from collections.abc import Sequence

import numpy as np

WHOLE = 1e-3  # periods; a step this near a whole number is that number


def usual_step(values: Sequence[float]) -> float:
    """The period of increasing values. Gaps only lengthen steps, so a short one is typical."""
    steps = np.sort(np.diff(values))
    short = steps[(len(steps) - 1) // 4]
    return float(f"{steps[np.abs(steps / short - 1) < 0.5].mean():.12g}")


def is_increasing(values: Sequence[float | None]) -> bool:
    return len(values) > 1 and None not in values and bool((np.diff(np.array(values)) > 0).all())


def tidy(periods: np.ndarray) -> np.ndarray:
    return np.where(np.abs(periods - np.rint(periods)) < WHOLE, np.rint(periods), periods)


def places(numbers: Sequence[float | None]) -> list[float]:
    """0, 1, 2 and so on, with room for missing numbers. Numbers in no order say nothing."""
    for sign in (1, -1):
        if is_increasing(values := [None if n is None else sign * n for n in numbers]):
            known = np.array(values)
            steps = np.rint(np.diff(known) / usual_step(known.tolist())).clip(1)
            return [0.0, *steps.cumsum().tolist()]
    return [float(index) for index in range(len(numbers))]
