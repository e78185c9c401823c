"""The options of `torchfbm reconstruct`, checked before anything is read."""

from dataclasses import asdict, dataclass
from typing import Any

import torch

from ..io.mesh import check_unit
from ..priors import FractionalBrownian
from .flags import VectorFlags

# These change no result's values or units, so a run that is resumed may have others.
FREE = ("period", "time_unit", "series", "overwrite", "max_megabytes", "max_nodes")


@dataclass(frozen=True, kw_only=True)
class VectorOptions(VectorFlags):
    """Flags that go together, and what follows from them."""

    format: str = "nc"

    def __post_init__(self) -> None:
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
