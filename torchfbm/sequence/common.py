"""What is learnt from a whole recording before any pair is solved: its background and its prior."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from tqdm import tqdm

from ..io.files import FileError, naming, whole_file
from ..io.images import Frame
from ..io.runs import REMEDY, write_json
from ..io.timeline import FramePair
from .folder import BACKGROUND, PRIOR, RunFolder, read_checksums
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


def with_background(
    view: View, pairs: list[FramePair], folder: RunFolder, kind: str, first: bool
) -> View:
    """The `first` process finds it once. It is kept for as long as any result rests on it."""
    path, names = folder.path / BACKGROUND, [pair.name for pair in pairs]
    in_use = not first or any(folder.file(name).exists() for name in read_checksums(folder.path))
    if in_use and folder.background != names:
        if not path.exists():
            raise FileError(f"{path}: is lost, and was made from other pairs; restore it, {REMEDY}")
        warnings.warn(
            f"{path}: this background was made from {len(folder.background)} pairs, not from these "
            f"{len(names)}, and is used again, so the results differ from a fresh run's; "
            "pass --overwrite to refresh it and solve all pairs again",
            stacklevel=2,
        )
    elif not (in_use and path.exists()):
        background, folder.background = find_background(view, pairs, kind), names
        with whole_file(path) as partial:
            np.save(partial, background)
    with naming(path):
        if (background := np.load(path, allow_pickle=False)).shape != (2, *view.shape):
            raise ValueError(f"its shape is {background.shape}, not {(2, *view.shape)}")
    return replace(view, background=background)


def _find_prior(view: View, pairs: list[FramePair], device: torch.device) -> dict[str, float]:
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


def with_prior(view: View, pairs: list[FramePair], folder: RunFolder, device: torch.device) -> View:
    if not (path := folder.path / PRIOR).exists():
        sound = [pair for pair, entry in zip(pairs, folder.entries, strict=True) if not entry.flag]
        write_json(path, _find_prior(view, sound, device))
    with naming(path):
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        if set(stored) != set(FITTED):
            raise ValueError(f"it must give {', '.join(FITTED)}, and no more")
        return replace(view, estimation=view.estimation | {n: float(stored[n]) for n in FITTED})
