"""reconstruct() beside its peers: python -m benchmarks.vectors FOLDER [--only crops ...]"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from torchfbm import FlowWarning
from torchfbm.experiments.base import markdown, timed

from . import vector_cases as cases
from .resident import resident
from .vector_cases import Case
from .vector_peers import best_spline, each_component, local_spline, spicy_cylinder

rng = np.random.default_rng
KINDS: dict[str, Callable[..., Case]] = {
    "tracks": cases.tracks,
    "noisy tracks": partial(cases.tracks, noise=0.05),
    "windows": cases.windows,
    "noisy windows": partial(cases.windows, shared=0.1),
}
RADARS = {
    "two radars": partial(cases.doppler, radars=2),
    "one radar": partial(cases.doppler, radars=1),
}
CROP, WHOLE, SEEDS = 96, 256, 3


def ours(case: Case) -> np.ndarray:
    return case.reconstruct().at(case.probes).numpy()


def turbulent(folder: Path, make: Callable[..., Case], side: int, crops: int) -> Iterator[Case]:
    for seed, name in enumerate(cases.TURBULENT * crops):
        yield make(
            cases.crop(folder / f"classes/{name}_flow.flo", side, rng(seed)), rng(100 + seed)
        )


def synthetic(make: Callable[..., Case], count: int) -> Iterator[Case]:
    """Crops of rough and smooth flows, whose largest eddies are larger than the crop."""
    for own in map(rng, range(count)):
        flow = cases.synthetic(WHOLE, own, hurst=own.uniform(0.3, 1.5), inner=own.uniform(6, 24))
        yield make(flow[:, :CROP, :CROP], own)


def _summary(ratios: np.ndarray) -> str:
    return f"{gmean(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


def classes(folder: Path, side: int, crops: int, peers: dict[str, Callable]) -> str:
    """Errors over the best spline's, and with spurious vectors over that without."""
    rows = []
    for kind, make in KINDS.items():
        errors = []
        for seed, case in enumerate(turbulent(folder, make, side, crops)):
            found = [method(case) for method in (best_spline, *peers.values(), ours)]
            errors.append(list(map(case.error, [*found, ours(cases.spoiled(case, rng(seed)))])))
        spline, *methods, spoiled = np.transpose(errors)
        ratios = [*(each / spline for each in methods), spoiled / methods[-1]]
        rows.append([kind, f"{gmean(spline):.3f}", *map(_summary, ratios)])
    return markdown([f"{side}²", "spline, px", *peers, "reconstruct", "5% spurious"], rows)


def others(folder: Path) -> str:
    """Flows that suit the prior less. Turning each vector by 45° makes a flow half divergent."""
    rows, turn = [], np.array([[1, -1], [1, 1]]) / 2**0.5
    flows = {
        "cylinder_Re200_00001": np.eye(2),
        "backstep_Re800_00001": np.eye(2),
        "SQG_00001": turn,
    }
    for name, matrix in flows.items():
        ratios: dict[str, list[float]] = {kind: [] for kind in KINDS}
        for seed, kind in product(range(SEEDS), KINDS):
            flow = cases.crop(folder / f"classes/{name}_flow.flo", CROP, rng(seed))
            case = KINDS[kind](np.tensordot(matrix, flow, 1), rng(100 + seed))
            ratios[kind].append(case.error(ours(case)) / case.error(best_spline(case)))
        label = f"{name}, turned" if matrix is turn else name
        rows.append([label, *(_summary(np.array(each)) for each in ratios.values())])
    return markdown(["", *KINDS], rows)


def _covered(case: Case) -> float:
    """The share of the errors that lie within the 95% interval."""
    result = case.reconstruct(uncertainty=True)
    assert result.std is not None
    misses = np.abs(result.flow.flatten(1).T.numpy() - case.truth)
    return float(np.mean(misses < 1.96 * result.std.flatten(1).T.numpy()))


def coverage(folder: Path) -> str:
    rows = []
    for kind, make in (KINDS | RADARS).items():
        public = list(map(_covered, turbulent(folder, make, CROP, SEEDS)))
        made = list(map(_covered, synthetic(make, len(public))))
        rows.append([kind, *(f"{np.mean(x):.1%} (worst {min(x):.0%})" for x in (public, made))])
    return markdown(["covered", "public crops", "synthetic crops"], rows)


def channel(folder: Path) -> str:
    rows = []
    for seed in range(SEEDS):
        case = cases.channel(folder / "fields", rng(seed))
        spline, *methods = (case.error(find(case)) for find in (best_spline, each_component, ours))
        rows.append([seed, f"{spline:.4f}", *(f"{error / spline:.2f}" for error in methods)])
    return markdown(["channel", "spline", "each component", "reconstruct"], rows)


def cylinder(folder: Path) -> str:
    rows = []
    for seed in range(SEEDS):
        case = cases.cylinder(folder / "fields", rng(seed))
        (peer, slow), (own, quick) = (timed(partial(find, case)) for find in (spicy_cylinder, ours))
        errors = (f"{case.speed_error(found):.2%}" for found in (peer, own))
        rows.append([seed, *errors, f"{quick / slow:.2f}"])
    return markdown(["cylinder", "SPICY", "reconstruct", "time ratio"], rows)


def _large(make: Callable[..., Case]) -> list[str]:
    case = make(rng(0))
    result, seconds = timed(case.reconstruct)
    peak = resident("VmHWM") / 1e9
    ratio = seconds / timed(partial(local_spline, case))[1]
    return [f"{seconds:.0f}", f"{peak:.1f}", f"{ratio:.2f}", str(result.converged)]


def large(folder: Path) -> str:
    """Each in a process of its own, so that its peak of memory is its own."""
    makers = {
        "10⁵ tracks": partial(cases.many_tracks, noise=0.0),
        "10⁵ noisy tracks": cases.many_tracks,
        "convection": partial(cases.convection, folder / "fields"),
    }
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        rows = [
            [name, *row]
            for name, row in zip(makers, pool.map(_large, makers.values()), strict=True)
        ]
    return markdown(["", "seconds", "GB", "time over a local spline's", "converged"], rows)


TABLES: dict[str, Callable[[Path], str]] = {
    "frames": partial(classes, side=WHOLE, crops=1, peers={}),
    "crops": partial(classes, side=CROP, crops=SEEDS, peers={"each component": each_component}),
    "others": others,
    "coverage": coverage,
    "channel": channel,
    "cylinder": cylinder,
    "large": large,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="it holds classes/ and fields/")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    args = parser.parse_args()
    warnings.simplefilter("ignore", FlowWarning)
    for name in args.only:
        print(TABLES[name](args.folder), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
