"""What the order of the rows tells, for programs that write a grid as it lies in the image."""

import numpy as np


def line_length(points: np.ndarray, axis: int) -> int:
    """The nodes in a line of a grid along which `axis` runs fastest, or 0 if it is no such grid.

    The last line may be incomplete.
    """
    fast, slow = points[:, axis], points[:, 1 - axis]
    length = int(np.argmax(slow != slow[0])) if len(points) else 0
    if length < 2:
        return 0
    rows = np.arange(len(points))
    regular = (fast == fast[rows % length]).all() and (slow == slow[rows - rows % length]).all()
    steps = np.diff(fast[:length]), np.diff(slow[::length])
    return length if regular and all((s > 0).all() or (s < 0).all() for s in steps) else 0


def y_direction(points: np.ndarray, axis: int) -> str | None:
    """Where y points, if the rows start at the top of the image and `axis` runs fastest."""
    if not line_length(points, axis):
        return None
    return "up" if points[-1, 1] < points[0, 1] or points[1, 1] < points[0, 1] else "down"


def check_whole_grid(points: np.ndarray, axis: int, last_line: str) -> None:
    if (length := line_length(points, axis)) and (rest := len(points) % length):
        raise ValueError(
            f"it ends in {last_line} after {rest} of the {length} vectors in a line of its grid, "
            "so it is truncated; copy it again"
        )
