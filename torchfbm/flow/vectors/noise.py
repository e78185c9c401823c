"""The noise of measurements that came without one."""

import math

import torch
from torch import Tensor

from ...solvers.kriging.readings import Table
from ...solvers.kriging.scoring import Unknown
from .spectra import Values

DECISIVE = 10.0  # of log-likelihood, which chance gives less than once in 10⁵ fits
MOST_ADDED = 2.0  # the relative noise's mean variance, over that of an even noise
OVERLAP = 1.05  # of the sites' spacing; narrower windows share next to nothing
LOG_STD = Unknown("", -2.0, -14.0, 1.0, -3.0, 4.0, stride=1.5)  # in units of a part's spread


class UnknownNoise:
    """For each such part of the `table`: a variance of σ² for each column, plus (ρ · value)².

    σ is in units of the part's `spread`, and differs between columns only as far as the data show.
    The relative noise ρ is zero unless they ask for it decisively.

    Windows wider than the sites' `spacing` overlap, and in PIV they then share particles and the
    errors of those. That part of their noise is the mean of a white noise over each window.
    """

    def __init__(self, table: Table, spreads: list[float], spacing: float) -> None:
        self.table, self.spreads = table, spreads
        self.fitted = [index for index, part in enumerate(table.parts) if part.variance is None]
        self.overlapping = [i for i in self.fitted if table.parts[i].window > OVERLAP * spacing]

    @property
    def shared(self) -> list[Unknown]:
        """The log of the shared noise's standard deviation, in the first such part."""
        return [LOG_STD._replace(name="shared")] if self.overlapping else []

    def white(self, values: Values) -> float:
        """The spectral density of the white noise."""
        if not self.overlapping:
            return 0.0
        first = self.overlapping[0]
        area = self.table.parts[first].window ** len(self.table.nodes.size)
        return area * (self.spreads[first] * math.exp(values["shared"])) ** 2

    @property
    def unknowns(self) -> list[Unknown]:
        """log σ for each part, and each column's offset from it."""
        unknowns = []
        for index in self.fitted:
            unknowns.append(LOG_STD._replace(name=f"noise {index}"))
            if (width := self.table.parts[index].values.shape[1]) > 1:
                offset = Unknown("", 0.0, -8.0, 8.0, 0.0, 0.3, stride=1.0)
                unknowns += [offset._replace(name=f"noise {index} {c}") for c in range(width)]
        return unknowns

    def relative(self, variance: Tensor, expected: Tensor, trusted: Tensor) -> list[Unknown]:
        """ρ² for each part with `expected` values. It may share out the even `variance` anew, but
        not add much to it: a fit that asks for that is taking a jet for noise."""
        unknowns, split = [], self.table.split
        for index in self.fitted:
            if power := float(split(expected.square() * trusted)[index].sum()):
                most = MOST_ADDED * float(split(variance * trusted)[index].sum()) / power
                unknowns.append(Unknown(f"relative {index}", 0.0, 0.0, most, evidence=DECISIVE))
        return unknowns

    def variance(self, values: Values, expected: Tensor) -> Tensor:
        """That of every row, (n, c).

        The relative noise scales with the values that are `expected` from the neighbours. The rows'
        own would bias the weights.
        """
        table = self.table
        parts, expectations = table.split(table.variance), table.split(expected)
        for index in self.fitted:
            offsets = (values.get(f"noise {index} {c}", 0) for c in range(parts[index].shape[1]))
            sigma = self.spreads[index] * math.exp(values[f"noise {index}"])
            floor = expected.new_tensor([(sigma * math.exp(x)) ** 2 for x in offsets])
            share = values.get(f"relative {index}", 0)
            parts[index] = torch.add(floor, expectations[index].square(), alpha=share)
        return table.stack(parts)
