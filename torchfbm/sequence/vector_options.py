"""The options of `torchfbm reconstruct`, checked before anything is read."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch

from ..io.mesh import check_unit
from ..priors import FractionalBrownian
from .options import flag

POSITIVE = ("window", "std", "period", "max_megabytes")
# These change no result's values or units, so a run that is resumed may have others.
FREE = ("period", "time_unit", "series", "overwrite", "max_megabytes", "max_nodes")


@dataclass(frozen=True, kw_only=True)
class VectorOptions:
    """Each field is a flag of the command, which docs/cli.md describes."""

    columns: str | None
    decimal: str | None
    series: str | None
    ensemble: bool
    flip_v: bool
    window: float | None
    std: float | None
    keep_spurious: bool

    spacing: tuple[float, ...] | None
    refine: int
    uncertainty: bool
    hurst: float | None
    divergent_share: float | None

    format: str
    length_unit: str | None
    velocity_unit: str | None
    y_axis: str | None
    period: float | None
    time_unit: str | None

    overwrite: bool
    max_megabytes: float
    max_nodes: int

    def __post_init__(self) -> None:
        for name in POSITIVE:
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{flag(name)} must be a number above 0, got {value}")
        if self.spacing and self.refine > 1:
            raise ValueError("choose either --spacing or --refine")
        if self.uncertainty and self.format not in ("nc", "mat"):
            raise ValueError(f"a .{self.format} file cannot hold --uncertainty; write .nc or .mat")
        for unit in (self.length_unit, self.velocity_unit, self.time_unit):
            check_unit(unit or "")
        if self.prior:
            self.prior.prepare(torch.zeros(1, 2, 1, 1))  # which checks its numbers

    @property
    def prior(self) -> FractionalBrownian | None:
        prior = FractionalBrownian(hurst=self.hurst, divergent_share=self.divergent_share)
        return prior if prior.given else None

    @property
    def settings(self) -> dict[str, Any]:
        """All that a result depends on, beside its vectors."""
        return {name: value for name, value in asdict(self).items() if name not in FREE}
