"""What is learnt from a whole recording before any pair is solved: its background and its prior."""

from collections.abc import Iterator

import numpy as np
import torch
from tqdm import tqdm

from ..io import FileError
from ..io.images import Frame
from ..io.timeline import FramePair
from .view import View

FITTED = ("hurst", "weight", "divergent_share")
PRIOR_PAIRS = 5
FEWEST_FOR_BACKGROUND = 3
DARK = 1.2  # dark tracers take pixels this many times further below their mean than above it


def check_enough_for_background(count: int) -> None:
    if count < FEWEST_FOR_BACKGROUND:
        raise ValueError(
            f"--background needs {FEWEST_FOR_BACKGROUND} or more frames of each exposure, "
            f"got {count}; with fewer it would remove the particles"
        )


def _readable(view: View, frames: list[Frame]) -> Iterator[np.ndarray]:
    for frame in tqdm(frames, "background", unit="frame", leave=False, disable=None):
        try:
            yield view.read(frame)
        except FileError:
            continue  # it is reported when its pair comes up


def _reduce(view: View, frames: list[Frame], kind: str) -> np.ndarray:
    """NaN where too few frames have a value, which masks those pixels."""
    total, darkest, brightest = (np.full(view.shape, start) for start in (0.0, np.inf, -np.inf))
    count = np.zeros(view.shape, np.int32)
    for image in _readable(view, frames):
        seen = np.isfinite(image)
        for gather, out in ((np.add, total), (np.minimum, darkest), (np.maximum, brightest)):
            gather(out, image, out=out, where=seen)
        count += seen
    check_enough_for_background(int(count.max()))
    known = count >= FEWEST_FOR_BACKGROUND
    found = mean = total / count.clip(1)
    if kind == "min":
        below, above = ((side - mean)[known].sum() for side in (darkest, brightest))
        found = brightest if -below > DARK * above else darkest
    return np.where(known, found, np.nan)


def find_background(view: View, pairs: list[FramePair], kind: str) -> np.ndarray:
    """The "min" or "mean" image. Two exposures get one each, as their lasers differ.

    Under dark tracers, "min" is the image with the least of them: each pixel's brightest value.
    """
    firsts, seconds = [pair.first for pair in pairs], [pair.second for pair in pairs]
    if len(frames := list(dict.fromkeys(firsts + seconds))) < 2 * len(pairs):
        return np.stack([_reduce(view, frames, kind)] * 2)
    return np.stack([_reduce(view, frames, kind) for frames in (firsts, seconds)])


def find_prior(view: View, pairs: list[FramePair], device: torch.device) -> dict[str, float]:
    """The prior of median stiffness among a few pairs spread over the recording."""
    priors = []
    for pair in pairs[:: -(-len(pairs) // PRIOR_PAIRS) or 1]:
        try:
            result = view.solve(*view.load(pair), device, uncertainty=False)
        except FileError:
            continue
        if result.measured.any():
            priors.append({name: float(getattr(result, name)) for name in FITTED})
    if not priors:
        raise ValueError("--share-prior found no pair with measurable motion to fit")
    # Priors are compared at a wavelength of 20 pixels, about where the data give out.
    priors.sort(key=lambda prior: prior["weight"] * 0.3 ** (2 * prior["hurst"]))
    return priors[len(priors) // 2]
