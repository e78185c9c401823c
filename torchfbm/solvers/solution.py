"""What every solver returns."""

from typing import NamedTuple

from torch import Tensor


class Solution(NamedTuple):
    """The last iterate, whether each problem met the tolerance, and the iterations spent."""

    value: Tensor
    converged: Tensor
    iterations: int
