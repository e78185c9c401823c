"""A particle volume moved by a divergence-free fBm, beside scikit-image's optical flow."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..analysis import end_point_error, vorticity
from ..data import Pair, particle_pair, turbulent_flow
from ..flow.estimate import estimate
from ..plot.canvas import panels, save, show, symmetric_limit
from .base import Experiment, Result, Results, need_scikit_image, timed, write_tables

# Each peer runs with its defaults and with every one of these settings; the best one counts.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "torchfbm": [],
    "ilk": [{"radius": r, "gaussian": g} for r, g in product((2, 3, 4, 5, 7, 9), (False, True))],
    "tvl1": [{"attachment": a, "num_warp": n} for a, n in product((15, 40, 100), (2, 3, 8))],
}


@dataclass(frozen=True, kw_only=True)
class Volume(Experiment):
    """`density` is in particles per voxel. The flow starts in the first frame, as the peers' do."""

    size: int = 64
    hurst: float = 1.0
    peak: float = 3.0
    density: float = 0.02
    noise: float = 0.01

    def __post_init__(self) -> None:
        need_scikit_image()

    def jobs(self) -> dict[str, tuple[Any, ...]]:
        return {method: (method,) for method in SETTINGS}

    def pair(self) -> Pair:
        generator = self.generator()
        flow = turbulent_flow((self.size,) * 3, self.hurst, peak=self.peak, generator=generator)
        return particle_pair(
            flow,
            density=self.density,
            diameter=3,
            noise=self.noise,
            reference="first",
            generator=generator,
        )

    def run(self, *arguments: Any) -> Result:
        from skimage import registration

        (method,), (frame0, frame1, truth) = arguments, self.pair()

        def solve(**options: Any) -> Tensor:
            if method == "torchfbm":
                frames = frame0.to(self.device), frame1.to(self.device)
                return estimate(*frames, volume=True, reference="first").flow.cpu()
            peer = getattr(registration, f"optical_flow_{method}")
            flow = peer(frame0[0, 0].numpy(), frame1[0, 0].numpy(), **options)
            return torch.from_numpy(flow).flip(0)[None]

        trials: list[tuple[Result, Tensor]] = []
        for options in ({}, *SETTINGS[method]):
            flow, seconds = timed(solve, **options)
            error = float(end_point_error(flow, truth))
            trials.append(
                (
                    {
                        "settings": str(options or "default"),
                        "error (px)": error,
                        "seconds": seconds,
                    },
                    flow,
                )
            )
        row, flow = min(trials, key=lambda trial: trial[0]["error (px)"])
        return {"rows": [trials[0][0]] + [row] * (row is not trials[0][0]), "flow": flow}

    def report(self, results: Results, out: Path) -> None:
        write_tables(
            out, [{"method": m, **row} for (m,), r in results.items() for row in r["rows"]]
        )
        flows = {"truth": self.pair().flow, **{m: r["flow"] for (m,), r in results.items()}}
        slices = {name: vorticity(flow)[0, 2, self.size // 2] for name, flow in flows.items()}
        figure, axes = panels(1, len(flows), 3, 3.2)
        for panel, (name, values) in zip(axes[0], slices.items(), strict=True):
            show(panel, values, f"{name}: z-vorticity", symmetric_limit(slices["truth"]))
        save(figure, out / "figure.png")
