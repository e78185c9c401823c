"""How the summands of a term count against each other.

Those that inform the fit have no natural scale, so their noise scale is fitted. The others are
negative log-likelihoods, which are multiplied by that scale.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import VANISHING
from ..core.shapes import sample_mean
from .quadratic import Quadratic, add
from .scatter import weighted
from .spectrum import FlowSpectrum, Scatter
from .term import Scaled, Sum, Term, beside

UNEVEN = 4  # times the mean curvature; particle images reach it, so any schedule copes with it
POWER_STEPS = 4  # they come within a factor of 2 of the largest eigenvalue, which is enough


class Observation(NamedTuple):
    """A term's `model` near a point, and the `spectrum` that it shows."""

    model: Quadratic
    spectrum: FlowSpectrum
    likelihood_scale: Tensor  # the factor on the summands that are negative log-likelihoods
    stiffness: float  # how far those take the curvature from its mean, as a ratio beyond UNEVEN
    scatter: Scatter | None


def _weighed(term: Term, likelihood_scale: Tensor, mean_curvature: Tensor) -> list[Term]:
    others = (each for each in term.summands if not each.informs)
    return [Scaled(each, each.weight(likelihood_scale, mean_curvature)) for each in others]


def linearise(
    term: Term,
    likelihood_scale: Tensor,
    mean_curvature: Tensor,
    scatter: Scatter | None,
    point: Tensor,
) -> Quadratic:
    """The model near another `point`, with the weights and the mean curvature of an observation."""
    informing = [each for each in term.summands if each.informs]
    others = _weighed(term, likelihood_scale, mean_curvature)
    model = (Sum(informing) if others else term).linearise(point, mean_curvature)
    model = model if scatter is None else weighted(model, scatter.weights)
    return add([model, *(beside(each, point, mean_curvature) for each in others)])


def _factor(term: Term) -> float:
    return math.prod(float(x.factor.detach()) for x in term.modules() if isinstance(x, Scaled))


def _largest_curvature(model: Quadratic) -> Tensor:
    """Each sample's, by the power method."""
    field = torch.randn(model.point.shape[1:], generator=torch.Generator().manual_seed(0))
    field = field.to(model.point).expand_as(model.point)
    for _ in range(POWER_STEPS):
        field = model.curvature(field / (sample_mean(field.abs()) + VANISHING))
    return sample_mean(field.abs())


def _stiffness(model: Quadratic, rest: Quadratic) -> float:
    """The `rest` may far exceed the `model`, or be weak and alone where that has no curvature."""
    uniform = torch.ones_like(model.point)
    own, added = (each.curvature(uniform).abs() / model.mean_curvature for each in (model, rest))
    typical = (added * (own + added)).sum() / (added.sum() + VANISHING)
    ratio = float(added.max().maximum(1 / typical)) if typical > 0 else 0.0
    if not rest.local:
        largest = float((_largest_curvature(rest) / model.mean_curvature).max())
        ratio = max(ratio, largest)
    return max(ratio - UNEVEN, 0)


def observe(
    term: Term,
    point: Tensor,
    spectrum_of: Callable[[Quadratic], FlowSpectrum],
    scatter_of: Callable[[Quadratic], Scatter | None],
) -> Observation:
    """Linearise the summands that inform the fit, find their noise, and add the others."""
    if not (informing := [each for each in term.summands if each.informs]):
        raise ValueError("none of the data's terms informs the fit of the prior")
    model = add(models := [each.linearise(point) for each in informing])
    if scatter := scatter_of(model):
        model = weighted(model, scatter.weights)
        # The prior's fit should see the whole noise, with what the last flow has absorbed of it.
        seen = replace(model, gradient=model.gradient / scatter.unfitted, scatter=scatter)
        model = replace(model, observed=seen)
    spectrum, curvature = spectrum_of(model), model.mean_curvature
    if len(informing) == len(term.summands):
        return Observation(model, spectrum, spectrum.noise_scale, 0.0, scatter)
    # The fitted noise scale grows with a factor on these summands, and would undo that factor.
    plain = sum(m.mean_curvature / _factor(t) for m, t in zip(models, informing, strict=True))
    scale = spectrum.noise_scale * plain / curvature
    rest = add([beside(each, point, curvature) for each in _weighed(term, scale, curvature)])
    return Observation(add([model, rest]), spectrum, scale, _stiffness(model, rest), scatter)
