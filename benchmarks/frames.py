"""Sequences and ensembles against single pairs: python -m benchmarks.frames [FOLDER]

FOLDER holds bodies/ and recordings/. Without it, only synthetic frames are used.
"""

import argparse
import itertools
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
import torch
from scipy.io import loadmat
from torch import Tensor

from torchfbm import FlowEstimate, FlowWarning, estimate, estimate_ensemble, estimate_sequence
from torchfbm.data import Movie, turbulent_flow, turbulent_movie
from torchfbm.experiments.base import markdown
from torchfbm.experiments.dataset import peers
from torchfbm.io import read_flo, read_image
from torchfbm.ops.interpolation.warp import warp

from . import motions
from .timing import median_seconds

Row = list[Any]

SIZE = (256, 256)
TRACERS: dict[str, dict[str, Any]] = {
    "particles": {"noise": 0.04},
    "dye": {"tracer": "dye", "noise": 0.01},
}
UNEVEN = (0, 1, 1.5, 3, 4, 4.4, 5.5, 7.5, 8)
MOVIES: dict[str, Callable[..., Movie]] = {
    "turbulence, 2 px": partial(turbulent_movie, peak=2),
    "turbulence, 3 px": partial(turbulent_movie, peak=3),
    "turbulence, 5 px": partial(turbulent_movie, peak=5),
    "turbulence, 3 px, eddies of 256 px": partial(turbulent_movie, eddy=256),
    "turbulence, 3 px, eddies of 64 px": partial(turbulent_movie, eddy=64),
    "turbulence, uneven intervals": partial(turbulent_movie, times=UNEVEN),
    "steady eddies": motions.steady,
    "swinging eddies": motions.swinging,
    "a swinging wave of 0.3 px": motions.rippling,
    "an abrupt start": motions.abrupt,
    "unrelated flows": motions.unrelated,
}
BORDER = 24  # pixels that a prediction leaves out, since new fluid enters there


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def pairwise(frames: Tensor, **options: Any) -> Tensor:
    return torch.stack(
        [estimate(*frames[k : k + 2], **options).flow for k in range(len(frames) - 1)]
    )


def error(flow: Tensor, truth: Tensor) -> float:
    return float((flow - truth).norm(dim=-3).nanmean())


def coverage(result: FlowEstimate, truth: Tensor, index: Any = ...) -> float:
    assert result.std is not None
    scores = ((result.flow[index] - truth) / result.std[index]).abs()
    return float((scores[scores.isfinite()] < 1.96).float().mean())


def kept_amplitude(flow: Tensor, truth: Tensor) -> float:
    """Of the change in time, by least squares."""
    flow, truth = flow - flow.mean(0), truth - truth.mean(0)
    return float((flow * truth).sum() / truth.square().sum())


def sequences(seeds: int) -> Iterator[Row]:
    yield ["flow", "tracer", "pairs alone", "sequence", "ratio", "coverage", "amplitude kept"]
    for name, make in MOVIES.items():
        for tracer, options in TRACERS.items():
            scores = []
            for seed in range(seeds):
                frames, truth = make(SIZE, generator=seeded(seed), **options)
                result, alone = estimate_sequence(frames, uncertainty=True), pairwise(frames)
                errors = error(alone, truth), error(result.flow, truth)
                kept = kept_amplitude(alone, truth), kept_amplitude(result.flow, truth)
                scores.append([*errors, coverage(result, truth), *kept])
            before, after, covered, own, joint = np.mean(scores, 0)
            swing = f"{own:.1%} → {joint:.1%}" * ("swinging" in name)
            figures = f"{before:.3f}", f"{after:.3f}", f"{after / before:.2f}", f"{covered:.1%}"
            yield [name, tracer, *figures, swing]


def read_stack(folder: Path) -> Tensor:
    return torch.tensor(np.stack([read_image(path) for path in sorted(folder.iterdir())])).float()


def bodies(folder: Path) -> Iterator[Row]:
    yield ["case", "middle pair alone", "in the sequence", "coverage", "mean of the three flows"]
    for case in sorted(path for path in folder.glob("bodies/*/*") if path.is_dir()):
        frames, truth = read_stack(case), torch.from_numpy(read_flo(case.parent / "flow.flo"))
        result = estimate_sequence(frames, uncertainty=True)
        errors = [error(flow, truth) for flow in (estimate(*frames[1:3]).flow, result.flow[1])]
        yield [
            f"{case.parent.name}/{case.name}",
            *(f"{each:.3f}" for each in errors),
            f"{coverage(result, truth, 1):.1%}",
            f"{error(result.flow.mean(0), truth):.3f}",
        ]


def rankine(folder: Path, count: int = 32) -> tuple[Tensor, Tensor, Tensor]:
    stored = loadmat(folder / "recordings/rankine_100_pairs.mat")
    first, second = (torch.from_numpy(stored[name]).movedim(-1, 0)[:count] for name in "AB")
    return first, second, torch.from_numpy(np.stack([stored["u"], stored["v"]])).float()


def _ensemble_cases(folder: Path | None) -> Iterator[tuple[str, Tensor, Tensor, Tensor]]:
    if folder:
        yield "Rankine vortex, 32 public pairs", *rankine(folder)
    eddies = turbulent_flow(SIZE, 1.5, peak=10, inner=16, generator=seeded(0))
    rough = turbulent_flow(SIZE, 1.0, peak=10, generator=seeded(0))
    across = torch.linspace(-1, 1, 128)[:, None].expand(128, 256)
    channel = torch.stack([10 * (1 - across**2), 0 * across])[None]
    cases: dict[str, tuple[Tensor, dict[str, float]]] = {
        "eddies, no noise": (eddies, {}),
        "eddies, 2% noise": (eddies, {"noise": 0.02}),
        "eddies, 10% noise": (eddies, {"noise": 0.1}),
        "eddies down to one pixel, 2% noise": (rough, {"noise": 0.02}),
        "channel, 2% noise": (channel, {"noise": 0.02}),
        "channel, 2% noise, Brownian motion": (channel, {"noise": 0.02, "jitter": 0.5}),
    }
    for name, (flow, options) in cases.items():
        yield name, *motions.many_pairs(flow, 200, seeded(1), density=0.001, **options), flow[0]


def ensembles(folder: Path | None) -> Iterator[Row]:
    yield ["case", "one pair", "median of the pairs", "pairs as channels", "ensemble", "coverage"]
    for name, first, second, truth in _ensemble_cases(folder):
        alone = torch.stack([estimate(*pair).flow for pair in zip(first, second, strict=True)])
        result = estimate_ensemble(first, second, uncertainty=True)
        flows = alone, alone.median(0).values, estimate(first[None], second[None]).flow, result.flow
        yield [name, *(f"{error(f, truth):.4f}" for f in flows), f"{coverage(result, truth):.1%}"]


def _moved(frame: Tensor, shift: Tensor) -> Tensor:
    return warp(frame[None, None], shift[None])[0, 0]


def _dis(frames: Tensor) -> Tensor:
    """OpenCV's flows, moved from the start of each path to its middle."""
    images = frames.byte().numpy()
    return torch.tensor(
        np.stack(
            [
                peers.moved_to(peers.opencv_dis(*two), "first", "midpoint")
                for two in itertools.pairwise(images)
            ]
        )
    )


def prediction_errors(frames: Tensor, method: Callable[[Tensor], Tensor], usable: Tensor) -> Row:
    """The mean absolute error on frames that were left out: between two, and after the last."""
    between, after = [], []
    for k in range(1, len(frames) - 1, 2):
        flow = method(torch.cat([frames[:k], frames[k + 1 :]]))[k - 1]
        guess = (_moved(frames[k - 1], -flow / 2) + _moved(frames[k + 1], flow / 2)) / 2
        between.append((guess - frames[k])[usable].abs().mean())
    for k in range(len(frames) - 2, len(frames)):
        flow = ahead = method(frames[:k])[-1:]
        for _ in range(3):  # the fluid keeps its velocity
            ahead = warp(flow, -1.5 * ahead)
        after.append((_moved(frames[k - 1], -ahead[0]) - frames[k])[usable].abs().mean())
    return [float(np.mean(errors)) for errors in (between, after)]


def predictions(folder: Path) -> Iterator[Row]:
    yield ["recording", "frame left out", "no motion", "OpenCV DIS", "pairs alone", "sequence"]
    for name in ("vsj", "sand", "radar"):
        frames = read_stack(folder / "recordings" / name)
        mask = (frames < 255).all(0) if name == "radar" else None  # 255 is out of its range
        usable = torch.zeros_like(frames[0], dtype=torch.bool)
        usable[BORDER:-BORDER, BORDER:-BORDER] = True
        if mask is not None:
            frames, usable = frames * mask, usable & mask
        methods: list[Callable[[Tensor], Tensor]] = [
            lambda some: torch.zeros(len(some) - 1, 2, *some.shape[1:]),
            _dis,
            partial(pairwise, mask=mask),
            partial(_sequence_flow, mask=mask),
        ]
        errors = [prediction_errors(frames, method, usable) for method in methods]
        for kind, row in zip(("between", "next"), zip(*errors, strict=True), strict=True):
            yield [name, kind, *(f"{each:.3f}" for each in row)]


def _sequence_flow(frames: Tensor, **options: Any) -> Tensor:
    return estimate_sequence(frames, **options).flow


def times() -> Iterator[Row]:
    yield ["frames", "time / pairs alone"]
    for side, count in ((256, 9), (256, 33), (512, 9), (1024, 9)):
        frames = turbulent_movie(side, count, noise=0.04, generator=seeded(0)).frames
        alone, joint = partial(pairwise, frames), partial(estimate_sequence, frames)
        seconds = median_seconds({"alone": alone, "joint": joint}, 3)
        yield [f"a sequence of {count}, {side}²", f"{seconds['joint'] / seconds['alone']:.2f}"]
    for side, count in ((256, 32), (1024, 16)):
        flow = turbulent_flow((side, side), 1.5, peak=10, inner=16, generator=seeded(0))
        pairs = motions.many_pairs(flow, count, seeded(1), density=0.02, noise=0.02)
        seconds = median_seconds(
            {
                "alone": lambda pairs=pairs: list(map(estimate, *pairs)),  # type: ignore[misc]
                "joint": partial(estimate_ensemble, *pairs),
            },
            3,
        )
        yield [
            f"an ensemble of {count} pairs, {side}²",
            f"{seconds['joint'] / seconds['alone']:.2f}",
        ]


_PEAK = """
import sys, tempfile, warnings
import numpy as np, torchfbm
from benchmarks.resident import resident
warnings.simplefilter("ignore")
frames = np.load(sys.argv[1], mmap_mode="r")
with tempfile.TemporaryDirectory() as folder:
    for k in range({count}):  # to and fro
        np.save(f"{{folder}}/{{k}}.npy", frames[abs((k + 8) % 16 - 8)])
    torchfbm.process(folder, folder + "/out", pairing="consecutive", {option})
print(resident("VmHWM") / 2**20)
"""


def memory() -> Iterator[Row]:
    counts = 23, 63
    yield ["run at 512²", *(f"peak MB, {count} frames" for count in counts)]
    with NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, turbulent_movie((512, 512), noise=0.04, generator=seeded(0)).frames)
        for option in ("", "time_resolved=True", "ensemble=True"):
            programs = (_PEAK.format(count=count, option=option) for count in counts)
            peaks = (
                subprocess.run(
                    [sys.executable, "-c", program, file.name], capture_output=True, check=True
                )
                for program in programs
            )
            yield [option or "pairs alone", *(f"{float(peak.stdout):.0f}" for peak in peaks)]


def main() -> None:
    names = ["sequences", "bodies", "ensembles", "predictions", "times", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=2, help="of each simulated sequence")
    args = parser.parse_args()
    tables = {"sequences": sequences(args.seeds), "ensembles": ensembles(args.folder)}
    tables |= {"times": times(), "memory": memory()}
    if args.folder:
        tables |= {"bodies": bodies(args.folder), "predictions": predictions(args.folder)}
    warnings.simplefilter("ignore", FlowWarning)
    for name in filter(tables.__contains__, args.only):
        header, *rows = tables[name]
        print(markdown(header, rows), flush=True)


if __name__ == "__main__":
    main()
