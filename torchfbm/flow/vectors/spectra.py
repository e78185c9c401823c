"""The spectra among which a fit to measurements chooses."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ...core.checks import MAX_HURST
from ...ops.spectral.radial import Densities
from ...priors.stationary import LOG_EXTREME, StationaryPrior
from ...solvers.kriging.readings import Table
from ...solvers.kriging.scoring import Unknown

Values = Mapping[str, float]

HURST = Unknown("hurst", 0.8, 0.0, MAX_HURST, 0.8, 1.0, stride=0.75)
LOG_RANGE = 30.0  # a variance stays within e to this power of its first guess
LEAST_LOG_RATIO = -9.0  # of divergent to other waves; less gains little, and slows the solve
LOG_FAINTEST = -400  # of a density; numbers too small for a float are slow to work with
DIFFERENCE = 1e-6  # the step of the finite differences
MOST_DOUBT = 9.0  # the largest factor by which doubt about a density raises its mean
LONGEST = 0.5  # the outer wavenumber is at least this many radians over the domain's length


def log_turbulent(
    k: Tensor, ndim: int, hurst: float | Tensor, k0_squared: float | Tensor, inner: float | Tensor
) -> Tensor:
    """The logarithm of (k² + k₀²)^-(H + d/2) exp(-k ℓ), for the `inner` scale ℓ."""
    return -(hurst + ndim / 2) * (k * k + k0_squared).log() - inner * k


class Family(ABC):
    """Spectra for the flow of a `table`, whose sites lie about `spacing` apart."""

    free_trends = True
    varying = False  # whether the amplitude may differ from place to place
    on_nodes = False  # whether the flow has no finer waves than the nodes can hold

    def __init__(self, table: Table, spacing: float) -> None:
        self.table, self.spacing, self.ndim = table, spacing, len(table.nodes.size)

    @property
    def unknowns(self) -> list[Unknown]:
        """One named "amplitude" is the logarithm of a factor on all densities."""
        return []

    @abstractmethod
    def densities(self, values: Values) -> Densities: ...

    def describe(self, values: Values) -> dict[str, float]:
        """The fields of a `FlowEstimate` that tell of the prior."""
        return {}


class Turbulent(Family):
    """The fBm's power law, which levels off above an outer scale and steepens below an inner one:

        A (k² + k₀²)^-(H + d/2) exp(-k ℓ)

    What is not `given`, by its name in `FractionalBrownian`, is fitted. The unknowns' own priors
    are weak, and decide only where the data cannot: for a rough, divergence-free flow with eddies
    as large as the domain.
    """

    def __init__(
        self,
        table: Table,
        spacing: float,
        given: Values,
        free_trends: bool = True,
        varying: bool = True,
    ) -> None:
        super().__init__(table, spacing)
        self.given, self.free_trends = given, free_trends
        self.varying = varying and "weight" not in given

    @property
    def unknowns(self) -> list[Unknown]:
        """The inner scale is in spacings; the outer wavenumber is a logarithm, per domain."""
        widest, extra = self.table.nodes.length / self.spacing, self.table.components - self.ndim
        every = {
            "weight": Unknown("amplitude", 0.0, -LOG_RANGE, LOG_RANGE, stride=3.0),
            "hurst": HURST,
            "inner": Unknown("inner", 0.5, 0.0, max(widest, 1.0), 0.0, widest / 4, 1 + widest / 32),
            "outer": Unknown(
                "outer", 1.0, math.log(LONGEST), math.log(2 + 10 * widest), 1.0, 1.5, 1.0
            ),
            "divergent_share": Unknown("ratio", -3.0, LEAST_LOG_RATIO, 5.0, -6.0, 4.0),
            "normal": Unknown("normal", 0.0, -LOG_RANGE, LOG_RANGE, 0.0, 4.0),
        }
        unused = {"divergent_share": extra < 0, "normal": extra <= 0}
        return [x for name, x in every.items() if name not in self.given and not unused.get(name)]

    def _ratio(self, values: Values) -> float:
        """The variance of a mode along k, over that of one across k."""
        if "ratio" in values:
            return math.exp(values["ratio"])
        share = self.given.get("divergent_share", 0.0)
        return (self.ndim - 1) * share / (1 - share)

    def _log_shape(self, values: Values, k: Tensor) -> Tensor:
        hurst = {**values, **self.given}["hurst"]
        outer = math.exp(values["outer"]) / self.table.nodes.length
        return log_turbulent(k, self.ndim, hurst, outer**2, values["inner"] * self.spacing)

    def _log_factor(self, values: Values) -> float:
        """log A. The fitted amplitude is that of waves a few spacings long, which the data tell
        nearly whatever the shape."""
        if "weight" in self.given:
            return math.log(math.prod(self.table.nodes.spacing) / self.given["weight"])
        rings = self.table.rings
        weights = rings.volumes / (4 * (rings.k * self.spacing / 1.5).log()).cosh()
        return values["amplitude"] - float(
            (self._log_shape(values, rings.k) + weights.log()).logsumexp(0)
        )

    def densities(self, values: Values) -> Densities:
        factor, parts = (
            self._log_factor(values),
            [1.0, self._ratio(values), math.exp(values.get("normal", 0))],
        )

        def densities(k: Tensor) -> Tensor:
            across = (self._log_shape(values, k) + factor).clamp_min(LOG_FAINTEST).exp()
            return torch.stack([part * across for part in parts])

        return densities

    def describe(self, values: Values) -> dict[str, float]:
        ratio = self._ratio(values)
        return {
            "hurst": {**values, **self.given}["hurst"],
            "weight": math.prod(self.table.nodes.spacing) * math.exp(-self._log_factor(values)),
            "divergent_share": ratio / (ratio + self.ndim - 1),
            "inner_scale": values["inner"] * self.spacing,
        }


class Given(Family):
    """The one spectrum of a caller's own `prior`."""

    on_nodes = True

    def __init__(self, table: Table, spacing: float, prior: StationaryPrior) -> None:
        super().__init__(table, spacing)
        self.prior = prior

    def densities(self, values: Values) -> Densities:
        nodes, prior = self.table.nodes, self.prior
        highest = math.pi * math.sqrt(sum(h**-2 for h in nodes.spacing))

        def densities(k: Tensor) -> Tensor:
            k2 = k.clamp(LONGEST / nodes.length, highest).square().view(*[1] * (self.ndim - 1), -1)
            precision = prior.checked_precision(k2, 1).clamp_min(math.exp(-LOG_EXTREME))
            across = math.prod(nodes.spacing) / precision.view_as(k2)
            parts = [across, across * prior.divergent_ratio(k2), across]
            return torch.stack(parts).view(3, *k.shape) * (k < highest)

        return densities


def mean_densities(
    family: Family, values: Values, unknowns: list[Unknown], covariance: np.ndarray
) -> Densities:
    """Their mean over all the spectra that a fit allows, which error bars need.

    It exceeds the most probable where the data say little, as for the finest eddies. Each density
    is taken as log-normal, with the `unknowns` that lie on a bound held there.
    """
    free = [i for i, x in enumerate(unknowns) if x.lower < values[x.name] < x.upper]
    root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariance)[np.ix_(free, free)]))
    base, names, moved = family.densities(values), [unknowns[i].name for i in free], []
    for step in (DIFFERENCE * root.T[: len(family.unknowns)]).tolist():
        shifted = {name: values[name] + x for name, x in zip(names, step, strict=True)}
        moved.append(family.densities({**values, **shifted}))

    def densities(k: Tensor) -> Tensor:
        own = base(k)
        variance = torch.zeros_like(own)
        for other in moved:
            variance += ((other(k) / own - 1) / DIFFERENCE).nan_to_num().square()
        return own * (variance / 2).exp().clamp_max(MOST_DOUBT)

    return densities


def shown_and_hidden(table: Table, densities: Densities) -> tuple[Tensor, Tensor]:
    """The flow's variance about its mean that the `table`'s finest window keeps, and the rest."""
    rings = table.rings
    varying = 1 - 1 / (1 + (rings.k * table.nodes.length) ** 2 / 12)
    variances = rings.variances(densities, table.components).mean(0) * varying
    kept = rings.gains[rings.alike][table.finest_kind]
    return variances @ kept, variances @ (1 - kept)
