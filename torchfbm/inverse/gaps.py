"""Conditioning a stationary Gaussian field on part of its noisy pixels."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.checks import as_pixel_weights
from ..core.shapes import sample_mean
from ..solvers.cg import Operator
from ..solvers.gauss_newton import gauss_newton_step
from ..solvers.quadratic import Quadratic
from ..solvers.solution import Solution

STIFFER = (1e6, 1e4, 1e2)


def known_pixels(observed: Tensor, mask: Tensor | None, flow: bool = False) -> Tensor:
    """1 where `observed` is not NaN and `mask` is not 0, shaped like `observed`.

    Every channel needs some, unless the channels are a `flow`, whose components tell of each other.
    """
    known = ~observed.isnan()
    if mask is not None:
        known = known & (as_pixel_weights((mask != 0).to(observed.device), observed) > 0)
    if observed[known].isinf().any():
        raise ValueError(
            "observed has infinite values; mark gaps with NaN, or exclude them by mask"
        )
    for index, seen in enumerate(known.flatten(2).any(2).tolist()):
        name = f"sample {index} of observed" if len(known) > 1 else "observed"
        if not any(seen):
            raise ValueError(f"{name} has no known pixel; mask must be True on the pixels to use")
        if not (flow or all(seen)):
            raise ValueError(
                f"channel {seen.index(False)} of {name} has no known pixel, and the other channels "
                "tell nothing of it; leave it out"
            )
    return known.to(observed.dtype)


def fill_gaps(
    observed: Tensor,
    known: Tensor,
    resolvent: Callable[[Tensor], Operator],
    *,
    iterations: int = 3000,
    tolerance: float = 1e-4,
) -> Solution:
    """`observed`, with its expected value where `known` is 0.

    Any linear estimate from the gappy data is then the stationary filter of this field.
    `resolvent(shift)` is (R + shift · I)⁻¹, for the signal's precision R in units of the noise's.
    """
    if known.all():
        return Solution(observed, torch.ones(len(observed), dtype=torch.bool), 0)
    shift = sample_mean(known)
    uneven = known - shift

    def step(point: Tensor, stiffness: float, iterations: int) -> Solution:
        model = Quadratic(point, known * (point - observed), shift, lambda x: uneven * x)
        softer = resolvent(shift / stiffness)
        return gauss_newton_step(model, lambda x: softer(x) / stiffness, iterations, tolerance)

    # Wide gaps converge slowly under a weak prior, so stiffer ones fill them first.
    start = observed * known
    for stiffness in STIFFER:
        start = step(start, stiffness, 40).value
    solution = step(start, 1.0, iterations)
    return solution._replace(value=torch.lerp(solution.value, observed, known))
