"""One method's errors on one pair."""

import zlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...analysis.errors import end_point_error, mbae, rmse
from ...data.datasets import add_noise, read_pair, read_truth
from ...flow.result import FlowEstimate
from ...io.files import FileError
from ...io.flo import as_array
from ...io.images import Frame
from ..base import timed
from .cases import Case
from .methods import Method
from .peers import moved_to

ERRORS = {"epe": end_point_error, "rmse": rmse, "mbae": mbae}


class Loaded(NamedTuple):
    """Both frames and the truth, each (2, H, W). The truth is NaN where it does not count."""

    name: str
    both: Tensor
    truth: Tensor
    usable: Tensor | None


def load(case: Case) -> Loaded:
    assert case.first
    assert case.second
    assert case.truth
    both, usable = read_pair(Frame(case.first), Frame(case.second), [case.mask])
    truth = read_truth(case.truth, tuple(usable.shape)).where(usable, torch.nan)
    if truth.isnan().all():
        raise FileError(f"{case.truth}: has no known vector{' within the mask' * bool(case.mask)}")
    return Loaded(case.name, both[:, 0].float(), truth, usable if case.mask else None)


def _as_flow(output: Any, size: tuple[int, ...]) -> np.ndarray:
    """(2, H, W), from that, from OpenCV's (H, W, 2), or from a pair of components."""
    if isinstance(output, FlowEstimate):
        output = output.flow
    parts = [as_array(part) for part in output] if isinstance(output, tuple | list) else output
    flow = np.asarray(as_array(parts), np.float32).squeeze()
    if flow.shape == (*size, 2):
        flow = np.moveaxis(flow, 2, 0)
    if flow.shape != (2, *size):
        raise ValueError(f"it must return a flow of shape {(2, *size)}, got {flow.shape}")
    return flow


def score(method: Method, pair: Loaded, noise: float, reference: str) -> dict[str, Any]:
    """The noise depends on the pair's own name alone, so every method and run meets the same."""
    seed = zlib.crc32(pair.name.rpartition("/")[2].encode(errors="replace"))
    both = add_noise(pair.both, noise, seed) if noise else pair.both
    output, seconds = timed(method.solve, both, pair.usable)
    flow = moved_to(_as_flow(output, tuple(both.shape[1:])), method.reference, reference)
    found, known = torch.tensor(flow), pair.truth[0].isfinite()
    if missed := int((known & ~found.isfinite().all(0)).sum()):
        raise ValueError(f"its flow is not finite at {missed} known vectors")
    errors = {name: float(error(found[None], pair.truth[None])) for name, error in ERRORS.items()}
    return {**errors, "seconds": seconds, "vectors": int(known.sum())}
