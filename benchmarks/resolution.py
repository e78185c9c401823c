"""The stated resolution beside measured ones: python -m benchmarks.resolution [A B ...]

Faint waves of known length are added to a pair's motion, and the change of the estimate shows how
much of each is kept. Any further arguments are pairs of images, on which `torchfbm check` runs too.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import map_coordinates

import torchfbm
from torchfbm.experiments.base import markdown
from torchfbm.flow.quality.halves import check
from torchfbm.flow.task import Task
from torchfbm.io import read_image

from .cases import groups
from .scores import Array

WAVELENGTHS = np.geomspace(6, 384, 25)
AMPLITUDE = 0.01  # pixels; more would show in the fit of the prior
WAVES = 2  # of each length, at right angles


def _waves(size: tuple[int, ...], lengths: Array) -> Array:
    """Shear waves of unit amplitude, (lengths · WAVES, 2, H, W), in directions that vary."""
    (y, x), random, found = np.indices(size, np.float32), np.random.default_rng(0), []
    for length in lengths:
        for angle in random.uniform(0, np.pi) + np.pi * np.arange(WAVES) / WAVES:
            c, s = np.cos(angle), np.sin(angle)
            wave = np.sin(2 * np.pi * (c * x + s * y) / length + random.uniform(0, 2 * np.pi))
            found.append(np.array([-s * wave, c * wave], np.float32))
    return np.stack(found)


def measured_resolution(frame0: Array, frame1: Array, **options: Any) -> tuple[float, float]:
    """The wavelength of which half the amplitude is kept, and the median of the stated one."""
    lengths = WAVELENGTHS[min(frame0.shape) > WAVELENGTHS]
    waves, pixels = _waves(frame0.shape, lengths), np.indices(frame0.shape)

    def solve(sign: int) -> torchfbm.FlowEstimate:
        shift = sign * AMPLITUDE / 2 * waves.sum(0)[::-1]
        frames = (
            map_coordinates(np.float32(frame), pixels + side * shift, order=5, mode="mirror")
            for frame, side in ((frame0, 1), (frame1, -1))
        )
        return torchfbm.estimate(*frames, uncertainty=True, **options)

    more, less = solve(1), solve(-1)
    seen = (more.measured & less.measured).numpy()
    change = (more.flow - less.flow).numpy()[:, seen].ravel() / (2 * AMPLITUDE)
    basis = waves[:, :, seen].reshape(len(waves), -1)
    kept = np.linalg.solve(basis @ basis.T, basis @ change).reshape(-1, WAVES).mean(1)
    half = np.interp(0.5, np.sort(kept), np.log(lengths))
    return float(np.exp(half)), float(np.median(np.asarray(more.resolution)[seen]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, nargs="*")
    parser.add_argument("--preset", default="accurate")
    args = parser.parse_args()
    if len(args.images) % 2:
        parser.error("images come in pairs")
    warnings.simplefilter("ignore", torchfbm.FlowWarning)
    rows = []
    for name, pairs in groups(seed=0).items():
        found = np.array([measured_resolution(*pair[:2], preset=args.preset) for pair in pairs])
        ratios = np.quantile(found[:, 1] / found[:, 0], (0, 0.5, 1))
        span = f"{found[:, 0].min():.0f} to {found[:, 0].max():.0f}"
        rows.append([name, str(len(pairs)), span, *(f"{ratio:.2f}" for ratio in ratios)])
    print(
        markdown(
            ["pairs", "number", "measured (px)", "stated / measured: least", "median", "most"], rows
        )
    )
    rows = []
    for paths in zip(args.images[::2], args.images[1::2], strict=True):
        frames = [read_image(path) for path in paths]
        halves = check(Task.of(*map(torch.as_tensor, frames)))
        lengths = halves.stated, measured_resolution(*frames)[0], halves.agreed
        rows.append([str(Path(*paths[0].parts[-2:])), *(f"{length:.0f}" for length in lengths)])
    if rows:
        print(markdown(["pair", "stated (px)", "from waves", "from the halves"], rows))


if __name__ == "__main__":
    main()
