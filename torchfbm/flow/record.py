"""From an estimate to what a result file holds."""

from typing import Any

import numpy as np

from ..io import Calibration, FlowField
from .result import FlowEstimate


def to_field(
    result: FlowEstimate, mask: np.ndarray | None, units: Calibration, settings: dict[str, Any]
) -> FlowField:
    """The estimate of one pair, with NaN where `mask` is False and its prior among the settings."""
    flow = result.flow.cpu().numpy()
    found = ("hurst", "weight", "divergent_share", "converged", "notes")
    return FlowField(
        flow=flow if mask is None else np.where(mask, flow, np.float32("nan")),
        std=result.std,
        measured=result.measured,
        calibration=units,
        settings={**settings, **{name: getattr(result, name) for name in found}},
    )
