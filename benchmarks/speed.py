"""Every speed target, as a ratio to a peer: python -m benchmarks.speed [--challenge FOLDER]"""

import argparse
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.ticker import LogLocator
from torch import Tensor

from torchfbm import estimate, nn
from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.experiments.base import markdown, timed
from torchfbm.ops.wavelets.filter_banks import load_pytorch_wavelets
from torchfbm.plot.canvas import panels, save
from torchfbm.solvers import lbfgs
from torchfbm.terms import FrameDifference, Term

from . import accuracy, lab_speed
from .resident import resident
from .timing import Row, compare, median_seconds

TIMED_FURTHER = ("256²", "1024²", "jet", "patterns")  # the pairs for more than the peers


def scene(height: int, width: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """8-bit particle images of a turbulence that looks alike at every size, and its flow."""
    generator = torch.Generator().manual_seed(seed)
    flow = turbulent_flow((height, width), 1.0, outer=150, inner=12, generator=generator)
    pair = particle_pair(flow / flow.std(), density=0.06, noise=0.01, generator=generator)
    frame0, frame1 = ((f[0, 0].clamp(0, 1) * 255).byte().numpy() for f in pair[:2])
    return frame0, frame1, pair.flow[0].numpy()


def estimators() -> Iterator[Row]:
    ours, peer = (
        partial(accuracy.METHODS[n], *scene(256, 256)[:2]) for n in ("torchfbm", "OpenPIV")
    )
    yield compare("256² / OpenPIV, four passes", ours, peer, 1, 25, 3)
    pairs = [scene(128, 128, seed)[:2] for seed in range(16)]
    batch = partial(accuracy.ours, np.stack(pairs)[:, 0], np.stack(pairs)[:, 1])
    yield compare(
        "16 pairs of 128² / singly", batch, lambda: [accuracy.ours(*p) for p in pairs], 0.5, 5
    )
    awkward, round_size = (
        partial(accuracy.ours, *scene(*size)[:2]) for size in ((1009, 1013), (1024, 1024))
    )
    yield compare("1009 × 1013 / 1024²", awkward, round_size, 1.2, 7)


class Doppler(Term):
    """The manual's new term: the flow's y component, measured at each pixel."""

    pointwise = True

    def __init__(self, speed: Tensor, std: float) -> None:
        self.speed, self.std = speed, std

    def forward(self, flow: Tensor) -> Tensor:
        return ((flow[:, 1] - self.speed) / self.std).square().mean() / 2


def own_terms() -> Iterator[Row]:
    """The frame difference plus that term, on the manual's noisy frames."""
    generator = torch.Generator().manual_seed(0)
    for n, std in ((256, 0.2), (256, 0.03), (1024, 0.2)):
        truth = turbulent_flow((n, n), peak=3, inner=12, generator=generator)
        default = partial(estimate, *particle_pair(truth, noise=0.05, generator=generator)[:2])
        speed = truth[:, 1] + std * torch.randn(n, n, generator=generator)
        own = partial(default, data=FrameDifference() + Doppler(speed, std))
        yield compare(f"{n}², std {std} px / the default's", own, default, None, 15)


def own_parts(frame0: np.ndarray, frame1: np.ndarray) -> Iterator[Row]:
    """DFDLoss + 0.02 FBMPrior on frames in [0, 1]: its time, and its minimum beside L-BFGS's."""
    frames = torch.from_numpy(np.stack([frame0, frame1]))[:, None, None] / 255
    data, prior, weight = nn.DFDLoss(), nn.FBMPrior(1.0), 0.02

    def objective(flow: Tensor) -> Tensor:
        return data(*frames, flow) + weight * prior(flow)

    solve = partial(estimate, *frames, data=data, prior=prior, weight=weight)
    yield compare("time / the default's", solve, partial(estimate, *frames), 10, 15)
    start = estimate(*frames, reference="first").flow
    reference, seconds = timed(lbfgs, objective, start, tolerance=0, max_iterations=2000)
    ratio = float(objective(solve().flow) / objective(reference.value))
    yield [
        "objective / that of L-BFGS, run until it stalls",
        "",
        f"{1e3 * seconds:.0f}",
        f"{ratio:.4f}",
        "",
        "1.01",
    ]


def _backward(function: Callable[[Tensor], Tensor], x: Tensor) -> None:
    torch.autograd.grad(function(x.requires_grad_()), x)


def loss_share(name: str, channels: int) -> Row:
    """The loss on 4 pairs of 128², beside a step with 4 updates. RAFT always sees 3 channels."""
    from torchvision.models.optical_flow import raft_small

    frames = torch.rand(2, 4, channels, 128, 128)
    inputs = frames.expand(-1, -1, 3, -1, -1).contiguous()
    raft, data, prior = raft_small(), nn.DFDLoss(), nn.FBMPrior(1.0)
    optimiser = torch.optim.AdamW(raft.parameters())

    def training_step() -> None:
        optimiser.zero_grad()
        torch.stack(raft(*inputs, num_flow_updates=4)).abs().mean().backward()
        optimiser.step()

    loss = partial(_backward, lambda u: data(*frames, u) + prior(u), torch.randn(4, 2, 128, 128))
    return compare(f"DFDLoss + FBMPrior, {name} / raft_small step", loss, training_step, 0.05, 25)


def layers() -> Iterator[Row]:
    load_pytorch_wavelets()
    from pytorch_wavelets import DWTForward

    transform, library = nn.WaveletTransform("coif5"), DWTForward(3, "coif5", "periodization")

    def library_energy(x: Tensor) -> Tensor:
        smooth, details = library(x)
        return sum((detail.square().sum() for detail in details), smooth.square().sum())

    for n, target, rounds in ((256, 1 / 3, 30), (2048, 1, 3)):
        x = torch.randn(1, 2, n, n)
        ours = partial(_backward, lambda x: transform(x).square().sum(), x)
        yield compare(
            f"coif5, {n}² / pytorch-wavelets",
            ours,
            partial(_backward, library_energy, x),
            target,
            rounds,
        )
    for n, calls in ((256, 10), (1024, 3)):
        x = torch.randn(1, 2, n, n)
        bare = partial(lambda x: torch.fft.irfft2(torch.fft.rfft2(x)), x)
        for layer in (nn.LerayProjector(True), nn.FractionalLaplacian(0.7, True)):
            yield compare(
                f"{type(layer).__name__}, {n}² / FFT pair", partial(layer, x), bare, 1.3, 45, calls
            )
    yield from (loss_share(name, channels) for name, channels in (("grey", 1), ("colour", 3)))


def _python(*words: str) -> str:
    return subprocess.run(
        [sys.executable, *words], check=True, capture_output=True, text=True
    ).stdout


def start_up() -> Iterator[Row]:
    code = (
        "import time, torch; start = time.perf_counter(); "
        "import torchfbm; torchfbm.nn, torchfbm.estimate; print(time.perf_counter() - start)"
    )
    extra = np.median([float(_python("-c", code)) for _ in range(3)])
    yield ["import and first use, after `import torch` (s)", f"{extra:.2f}", 0.3]
    seconds = median_seconds({"help": partial(_python, "-m", "torchfbm", "--help")}, 5)
    yield ["`torchfbm --help` (s)", f"{seconds['help']:.2f}", 0.5]


def peak_bytes(method: str, n: int) -> tuple[int, int]:
    """The peak of a process of its own, and how much of that the imports and the frames take."""
    frames = [np.tile(frame, (-(-n // 512),) * 2)[:n, :n] for frame in scene(512, 512)[:2]]
    before = resident("VmRSS")
    accuracy.METHODS[method](*frames)
    return resident("VmHWM"), before


def _peak(method: str, n: int) -> list[int]:
    code = f"from benchmarks.speed import peak_bytes; print(*peak_bytes({method!r}, {n}))"
    return list(map(int, _python("-c", code).split()))


def scaling() -> Iterator[Row]:
    small, large = (partial(accuracy.ours, *scene(n, n)[:2]) for n in (256, 4096))
    before, after = median_seconds({"": small}, 15)[""], timed(large)[1]
    yield ["time per pixel, 4096² / 256²", f"{after / 256 / before:.2f}", 2.0]
    for method, n in (("torchfbm", 4096), *((name, 1024) for name in list(accuracy.METHODS)[:4])):
        peak, before = _peak(method, n)
        rate = round((peak - before) / n**2)
        yield [f"peak bytes a pixel, {method}, {n}²", rate, 180 if n == 4096 else ""]
    yield [
        "peak of the whole process, torchfbm, 8000² (GB)",
        f"{_peak('torchfbm', 8000)[0] / 1e9:.1f}",
        8,
    ]


def plot(table: dict[str, list[float]], path: Path) -> None:
    figure, ((axes,),) = panels(1, 1, 5.5, 3.8)
    for name, (*_, error, seconds) in table.items():
        axes.plot(seconds, error, "C3o" if name.startswith("torchfbm") else "ks")
        axes.annotate(name, (seconds, error), (0, 7), textcoords="offset points", ha="center")
    axes.set(xscale="log", xlabel="seconds a pair", ylabel="end-point error (px), geometric mean")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.margins(0.2)
    axes.set_ylim(bottom=0)
    save(figure, path)


def main() -> None:
    parts: dict[str, Callable[[], Iterator[Row]]] = {
        "peers": lambda: lab_speed.beside_peers(frames),
        "ffpiv": lambda: lab_speed.beside_ffpiv(some),
        "error-bars": lambda: lab_speed.error_bars(some),
        "ffts": lambda: lab_speed.beside_its_ffts(some),
        "recording": lambda: lab_speed.recording(some.get("jet") or some["1024²"]),
        "estimators": estimators,
        "own-parts": lambda: own_parts(*pairs.get("dns", next(iter(pairs.values())))[:2]),
        "own-terms": own_terms,
        "layers": layers,
        "start-up": start_up,
        "scaling": scaling,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truth", type=Path, help="pairs to score (default: synthetic ones)")
    parser.add_argument("--challenge", type=Path, help="pairs NAME_a and NAME_b to time")
    parser.add_argument("--plot", type=Path, help="where to draw error against time")
    parser.add_argument("--only", choices=("errors", *parts), nargs="+", default=("errors", *parts))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    pairs = accuracy.truth_pairs(args.truth) if args.truth else {"synthetic": scene(256, 256)}
    frames = {f"{n}²": scene(n, n)[:2] for n in (256, 1024)}
    frames |= lab_speed.read_pairs(args.challenge) if args.challenge else {}
    some = {name: pair for name, pair in frames.items() if name in TIMED_FURTHER}
    if "errors" in args.only:
        table = accuracy.truth_table(pairs)
        print(accuracy.format_truth(list(pairs), table), flush=True)
        if args.plot:
            plot(table, args.plot)
    for name in (name for name in parts if name in args.only):
        rows = list(parts[name]())
        middle = (
            ["ours (ms)", "peer (ms)", "ratio", "quartiles"] if len(rows[0]) > 3 else ["measured"]
        )
        print(markdown([name, *middle, "at most"], rows), flush=True)


if __name__ == "__main__":
    main()
