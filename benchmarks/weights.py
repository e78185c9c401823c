"""The shipped weights on pairs unlike their own: python -m benchmarks.weights prior|finetune

"prior" compares `estimate` with and without each learned prior. "finetune" runs
configs/finetune.yaml on images of kinds that the compact network never saw, and scores it on
others of the same kind.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchfbm import FlowWarning, estimate
from torchfbm.data import Pair, particle_pair, scalar_pair, scene, turbulent_flow, turbulent_movie
from torchfbm.data.depth import FLOWS, thick_scene
from torchfbm.data.scenes import SCENES
from torchfbm.experiments.base import markdown, timed
from torchfbm.models import load_network, load_prior
from torchfbm.ops.grids.torus import pixel_grid

from .frames import seeded

SIZE, TRAINING_PAIRS, TEST_PAIRS = (256, 256), 12, 6
PRIORS = ("prior", "prior2")
# The gradients of flows that are linear in space, in pixels per pixel.
LINEAR = {
    "expansion, 10%": [[0.1, 0], [0, 0.1]],
    "expansion, 3%": [[0.03, 0], [0, 0.03]],
    "rotation, 6°": [[0, -0.1], [0.1, 0]],
    "uniform shear": [[0, 0.15], [0, 0]],
}
Draw = Callable[..., Pair]  # of a flow, and `generator=`


def through_a_lens(
    spread: Callable[[Tensor, Tensor], Tensor], flow: Tensor, **options: Any
) -> Pair:
    """Sparse particles, whose images are `spread` over x and y."""
    *frames, flow = particle_pair(flow, density=0.015, diameter=2.0, **options)
    kernel = spread(*torch.meshgrid([torch.arange(-7.0, 8)] * 2, indexing="xy"))[None, None]
    first, second = (
        F.conv2d(frame, kernel / kernel.norm(), padding=7) + 0.01 * torch.randn(SIZE, **options)
        for frame in frames
    )
    return Pair(first, second, flow)


def ring(x: Tensor, y: Tensor) -> Tensor:
    return torch.exp(-((x.hypot(y) - 4) ** 2))


def streak(x: Tensor, y: Tensor) -> Tensor:
    return torch.exp(-((x + y) ** 2) / 36 - (x - y) ** 2)


UNSEEN: dict[str, Draw] = {
    "large spots, 9 px": partial(particle_pair, density=0.006, diameter=9.0, noise=0.02),
    "tiny spots, 1.1 px": partial(particle_pair, density=0.1, diameter=1.1, noise=0.01),
    "sparse, 0.003 a pixel": partial(particle_pair, density=0.003, noise=0.02),
    "15% noise": partial(particle_pair, noise=0.15),
    "rings": partial(through_a_lens, ring),
    "streaks": partial(through_a_lens, streak),
    "smooth clouds": partial(scalar_pair, slope=3.6, blur=2.5, noise=0.004),
    "speckle": partial(scalar_pair, slope=0.0, blur=0.8, noise=0.02),
}


def pairs_of(draw: Draw, seeds: range) -> Iterator[Pair]:
    for generator in map(seeded, seeds):
        flow = turbulent_flow(SIZE, 1.0, peak=5, outer=256, inner=24, generator=generator)
        yield draw(flow, generator=generator)


def solve(frame0: Tensor, frame1: Tensor, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=FlowWarning):
        return estimate(frame0, frame1, **options)


@torch.no_grad()
def error(method: Callable[[Tensor, Tensor], Tensor], pairs: list[Pair]) -> float:
    """Over the fluid: the true flow is NaN on solid bodies."""
    return float(np.mean([(method(a, b) - flow).norm(dim=1).nanmean() for a, b, flow in pairs]))


def finetuned(kind: str, overrides: list[str]) -> list[Any]:
    test = list(pairs_of(UNSEEN[kind], range(100, 100 + TEST_PAIRS)))
    with tempfile.TemporaryDirectory() as folder:
        for index, pair in enumerate(pairs_of(UNSEEN[kind], range(TRAINING_PAIRS))):
            for side in (0, 1):
                np.save(Path(folder, f"{index}_img{side + 1}.npy"), pair[side][0, 0].numpy())
        command = [sys.executable, "-m", "torchfbm", "train", "fit", "--config", "finetune"]
        command += ["--data.train", ".", "--checkpoint.dirpath", "runs", *overrides]
        seconds = timed(subprocess.run, command, check=True, capture_output=True, cwd=folder)[1]
        after = error(load_network(Path(folder, "runs", "last.ckpt")), test)
    before, solver = error(load_network("compact"), test), error(lambda *f: solve(*f).flow, test)
    figures = (f"{value:.3f}" for value in (before, after))
    return [kind, *figures, f"{1 - after / before:.0%}", f"{solver:.3f}", round(seconds)]


def prior_cases() -> Iterator[tuple[str, list[Pair]]]:
    seeds = range(3)
    for name in SCENES:
        scenes = [scene(name, generator=seeded(seed)) for seed in seeds]
        yield name, [Pair(a, b, flow.masked_fill(w, torch.nan)) for a, b, flow, w in scenes]
    for tracer, noise in (("particles", 0.0), ("particles", 0.05), ("dye", 0.005)):
        film = partial(turbulent_movie, SIZE, 2, tracer=tracer, noise=noise)
        movies = [film(generator=seeded(seed)) for seed in seeds]
        name = f"turbulence, {tracer}, {100 * noise:g}% noise"
        yield name, [Pair(f[:1, None], f[1:, None], flow) for f, flow in movies]
    for name in FLOWS:
        sheets = (
            thick_scene(name, h, generator=seeded(h + s)) for h in (3, 6, 12, 20) for s in (0, 100)
        )
        yield f"thick sheet, {name}", [Pair(*sheet[:3]) for sheet in sheets]
    places = pixel_grid((128, 128), torch.float32, torch.device("cpu")) - 64
    for name, slopes in LINEAR.items():
        linear = torch.einsum("ij,jhw->ihw", torch.tensor(slopes), places)[None]
        yield name, [particle_pair(linear, noise=0.02, generator=seeded(seed)) for seed in seeds]
    yield "fBm, 2% noise", list(pairs_of(partial(particle_pair, noise=0.02), seeds))
    for name, draw in UNSEEN.items():
        yield f"fBm, {name}", list(pairs_of(draw, seeds))


def with_prior(name: str, pairs: list[Pair]) -> list[str]:
    errors, covered = [], []
    for prior in (None, *map(load_prior, PRIORS)):
        results = [solve(a, b, prior=prior, uncertainty=True) for a, b, _ in pairs]
        misses = torch.cat([r.flow - pair.flow for r, pair in zip(results, pairs, strict=True)])
        within = misses.abs() < 1.96 * torch.cat([result.std for result in results])
        errors.append(misses.norm(dim=1).nanmean((1, 2)))
        covered.append(f"{within[misses.isfinite()].float().mean():.1%}")
    ratios = (f"{each.mean() / errors[0].mean():.2f}" for each in errors[1:])
    worst = f"{(errors[-1] / errors[0]).max():.2f}"
    return [name, f"{errors[0].mean():.4f}", *ratios, worst, covered[0], covered[-1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("prior", "finetune"))
    parser.add_argument("--kinds", nargs="+", choices=UNSEEN, default=list(UNSEEN), metavar="KIND")
    args, overrides = parser.parse_known_args()  # the rest goes to torchfbm train
    if args.what == "prior":
        header = ["pairs", "default", *PRIORS, "its worst pair", "coverage, default", PRIORS[-1]]
        print(markdown(header, [with_prior(*case) for case in prior_cases()]))
    else:
        header = ["images", "shipped", "fine-tuned", "cut", "the solver", "seconds"]
        print(markdown(header, [finetuned(kind, overrides) for kind in args.kinds]))


if __name__ == "__main__":
    main()
