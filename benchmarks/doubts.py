"""Fit the thresholds and the variances of the error bars' doubts: python -m benchmarks.doubts

They should leave few of the sweep's vectors wrong yet measured, and yet hardly widen the error
bars of ordinary pairs. The fit starts from the present values, and prints those that it finds.
"""

import argparse
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchfbm import FlowWarning
from torchfbm.data import particle_pair
from torchfbm.flow.readout import flow_of
from torchfbm.flow.task import Task
from torchfbm.flow.uncertainty.constants import DOUBTS, Doubt
from torchfbm.flow.uncertainty.doubts import Sign, signs_of, variance_of
from torchfbm.flow.uncertainty.error_bars import ErrorBars
from torchfbm.images.evidence import BLOCK, SPACING

from .cases import groups
from .scores import Array, Pair
from .trials import trial

KEPT = 300  # of a pair's wrong vectors, and as many of its right ones
# What it costs to double the mean std of right vectors, on ordinary pairs and on the sweep's. The
# unit is the root of the share that is wrong yet measured, so that one bad pair does not decide.
PRICES = 0.1, 0.004
LEAST_WRONG = 0.003  # a share that is added under that root, since less matters little
STEPS = 300


class Vectors(NamedTuple):
    """Some measured vectors of many pairs, along the last axis."""

    pair: Tensor
    weight: Tensor  # the share of its frame that a wrong one stands for; 0 for a right one
    error: Tensor
    std: Tensor  # without the doubts
    signs: dict[str, Sign]


def sampled(index: int, frames: Array, truths: list[Array], preset: str) -> Vectors:
    with warnings.catch_warnings(action="ignore", category=FlowWarning), torch.no_grad():
        optimum = (task := Task.of(*frames, preset=preset)).solve()
        flow, measured, agreement = flow_of(task, optimum)
        std = ErrorBars(optimum, flow, measured, torch.Generator()).std()
        signs = signs_of(agreement, optimum.spectrum.bandwidth)
    first, second = ((flow - torch.tensor(truth)).abs() for truth in truths)
    error = second.where(second.norm(dim=1) < first.norm(dim=1), first).clamp_max(99)
    centres = (0, slice(None), slice(1, None, SPACING * BLOCK), slice(2, None, SPACING * BLOCK))
    error, std, measured = (x[centres].flatten(1).float() for x in (error, std, measured))
    length, measured = error.norm(dim=0), measured[0] > 0
    wrong, right = (length > 1) & (error > 3 * std).any(0) & measured, (length < 0.5) & measured
    order = torch.randperm(len(length), generator=torch.Generator().manual_seed(index))
    kept = torch.cat([order[chosen[order]][:KEPT] for chosen in (wrong, right)])
    weight = wrong[kept] * wrong.float().mean() / wrong[kept].sum().clamp_min(1)
    shape, none = (1, 2, *agreement.flow.shape[2:]), Sign(torch.zeros(()))

    def at_kept(field: Tensor | float) -> Tensor:
        return torch.as_tensor(field).expand(shape)[0].flatten(1)[:, kept]

    signs = {name: Sign(*map(at_kept, signs.get(name, none))) for name in DOUBTS}
    return Vectors(torch.full_like(kept, index), weight, error[:, kept], std[:, kept], signs)


def resolved_pairs() -> list[Pair]:
    """Steep but smooth layers, and slow fluids that lose particles: easy to doubt for no reason."""
    rows, pairs = torch.arange(160.0)[:, None].expand(-1, 192) - 79.5, []
    speeds = 16 * torch.tanh(rows / 16), 8 * torch.exp(-((rows / 12) ** 2)), 0 * rows, rows**0 / 2
    for speed, density in product(speeds, (0.008, 0.02, 0.05, 0.1)):
        flow, generator = torch.stack([speed, 0 * speed])[None], torch.Generator().manual_seed(1)
        frames = particle_pair(flow, density=density, noise=0.02, dropout=0.1, generator=generator)
        pairs.append((frames[0][0, 0].numpy(), frames[1][0, 0].numpy(), flow[0].numpy()))
    return pairs


def joined(parts: list[Vectors]) -> Vectors:
    *fields, signs = zip(*parts, strict=True)
    each = {name: zip(*(own[name] for own in signs), strict=True) for name in DOUBTS}
    both = {name: Sign(*(torch.cat(field, 1) for field in sign)) for name, sign in each.items()}
    return Vectors._make([*(torch.cat(field, -1) for field in fields), both])


def judged(vectors: Vectors, doubts: dict[str, Doubt]) -> tuple[Tensor, Tensor, Tensor]:
    """For each pair: the share that is wrong, the same made smooth, and the growth of `std`."""
    std = (vectors.std.square() + variance_of(vectors.signs, doubts)).sqrt()
    excess, right = (vectors.error / (3 * std) + 1e-6).log().amax(0), vectors.weight == 0

    def summed(values: Tensor) -> Tensor:
        return torch.zeros(int(vectors.pair.max()) + 1).index_add(0, vectors.pair, values)

    smooth = torch.sigmoid(5 * excess) + 0.3 * excess.clamp_min(0)
    wide, plain = (summed(x.mean(0) * right) + 1e-6 for x in (std, vectors.std))
    return summed(vectors.weight * (excess > 0)), summed(vectors.weight * smooth), wide / plain


def fit(ordinary: Vectors, swept: Vectors) -> dict[str, Doubt]:
    logs = torch.tensor([*DOUBTS.values()]).log().requires_grad_()
    optimiser = torch.optim.Adam([logs], 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        doubts = {name: Doubt(*row) for name, row in zip(DOUBTS, logs.exp(), strict=True)}
        (*_, widened), (_, wrong, grown) = judged(ordinary, doubts), judged(swept, doubts)
        cost = (wrong + LEAST_WRONG).sqrt().mean()
        cost = cost + PRICES[0] * widened.log2().mean() + PRICES[1] * grown.log2().mean()
        optimiser.zero_grad()
        cost.backward()
        optimiser.step()
        schedule.step()
    rounded = [[float(f"{value:.2g}") for value in row] for row in logs.exp().tolist()]
    return {name: Doubt(*row) for name, row in zip(DOUBTS, rounded, strict=True)}


def report(ordinary: Vectors, swept: Vectors, doubts: dict[str, Doubt]) -> str:
    wrong, widened = judged(swept, doubts)[0], judged(ordinary, doubts)[2]
    return (
        f"wrong yet measured {wrong.mean():.2%}, and over 1% on {(wrong > 0.01).float().mean():.1%}"
        f" of the pairs; ordinary pairs' std is {widened.log().mean().exp():.3f} times as wide"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=600, help="of the sweep; a third go to fast")
    args = parser.parse_args()
    pairs = [pair for group in groups(0).values() for pair in group] + resolved_pairs()
    ordinary = joined(
        [
            sampled(index, np.stack(frames), [truth, truth], "accurate")
            for index, (*frames, truth) in enumerate(tqdm(pairs, "ordinary", disable=None))
        ]
    )
    trials = enumerate(map(trial, tqdm(range(args.pairs), "sweep", disable=None)))
    swept = joined(
        [
            sampled(seed, pair.frames, [pair.truth, pair.other], "accurate" if seed % 3 else "fast")
            for seed, pair in trials
        ]
    )
    found = fit(ordinary, swept)
    print("now:", report(ordinary, swept, DOUBTS))
    print("fitted:", report(ordinary, swept, found), *found.items(), sep="\n")


if __name__ == "__main__":
    main()
