"""From the solver's optimum to what the caller gets."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.checks import check_finite
from ..core.flags import Flag
from ..images.agreement import Agreement
from ..images.evidence import CHANCE
from ..solvers.weighing import observe
from ..terms.particles import within
from ..terms.spots.term import particle_reports
from .pair import Optimum
from .quality.blanks import guess_blanks
from .quality.notes import assess, describe, directional_fields
from .quality.own_terms import OwnTerms
from .result import PRIOR_FIELDS, FlowEstimate, FlowWarning
from .search.validation import SMALLEST
from .task import Task
from .uncertainty.doubts import Sign, signs_of
from .uncertainty.error_bars import ErrorBars
from .uncertainty.locking import without_locking
from .uncertainty.resolution import resolution

quietly = Flag("quietly")  # no notes are raised; a filter of warnings would hold for all threads


class Extras(NamedTuple):
    """The arguments of `estimate` that ask for more than the flow."""

    uncertainty: bool = False
    samples: int = 0
    directionality: bool = False
    generator: torch.Generator | None = None


def flow_of(task: Task, optimum: Optimum) -> tuple[Tensor, Tensor, Agreement]:
    """The flow on the pixels with its blanks filled, where it was measured, and the evidence."""
    flow = optimum.grid.to_pixels(optimum.mean)
    check_finite(flow, "the solver's flow", "leave hurst and weight unset, or raise the weight")
    support = optimum.term.support(optimum.mean, optimum.spectrum, optimum.grid.size)
    assert support is not None, "a term that compares the frames has one"
    measured, has_data, agreement = support
    if task.solid is not None:
        measured = measured & ~task.solid
    pooled = optimum.pooled
    if task.parts.fills_blanks:
        # Frames that drown in noise are measured on a few specks, which do not bound the rest.
        sure = measured & (agreement.evidence.overall > CHANCE / 2)
        known, shown = (x if pooled is None else x | pooled.known for x in (sure, has_data))
        flow = guess_blanks(flow, known, optimum.prior.trusted(known), ~shown, task.periodic)
    return flow, measured, agreement


def _signs(optimum: Optimum, agreement: Agreement, extras: Extras) -> dict[str, Sign]:
    """The signs of doubt, if there are error bars, or the search has suspected a background."""
    covered = optimum.frames.covered
    if len(optimum.grid.size) != 2 or min(optimum.grid.size) < SMALLEST:
        return {}
    if extras.uncertainty or extras.samples or (covered is not None and covered.any()):
        return signs_of(agreement, optimum.spectrum.bandwidth)
    return {}


def _at_rest(field: Tensor, solid: Tensor) -> Tensor:
    """A flow, its deviation or its samples, with zeros on the `solid` pixels."""
    return field.masked_fill(solid if field.ndim == solid.ndim else solid[:, None], 0)


def _prior(optimum: Optimum) -> dict[str, Tensor]:
    """The result's fields that describe the prior, if it is the library's."""
    fields = {name: value.flatten() for name, value in optimum.prior.parameters.items()}
    if fields:
        amplitude = optimum.prior.amplitude(optimum.model.mean_curvature)
        fields["amplitude"] = amplitude[:, 0]
    return fields


def _posterior(
    optimum: Optimum, flow: Tensor, measured: Tensor, signs: dict[str, Sign], extras: Extras
) -> dict[str, Tensor]:
    if not (extras.uncertainty or extras.samples):
        return {}
    generator = extras.generator or torch.Generator().manual_seed(0)  # the same on any device
    bars = ErrorBars(optimum, flow, measured, generator, signs)
    std, fields = bars.std(), {}
    if extras.samples:
        errors = islice(bars.errors(std), extras.samples)
        fields["samples"] = torch.stack([flow + error for error in errors], 1)
    if extras.uncertainty:
        fields["std"] = std
        if flow.shape[1] == 2:
            fields["vorticity_std"] = bars.vorticity_std()
    return fields


def read_out(task: Task, optimum: Optimum, extras: Extras) -> dict[str, Any]:
    """The fields of a `FlowEstimate`, for a batch."""
    reports, usable = particle_reports(optimum.term), task.usable
    if (extras.uncertainty or extras.samples) and task.parts.refits_noise:
        spectrum_of = partial(task.parts.prior.spectrum_of, grid=optimum.grid)
        scatter = optimum.scatter
        model, spectrum, *_ = observe(optimum.term, optimum.mean, spectrum_of, lambda _: scatter)
        optimum = replace(optimum, model=model, spectrum=spectrum)
    flow, measured, agreement = flow_of(task, optimum)
    signs = _signs(optimum, agreement, extras)
    del agreement
    own_terms = OwnTerms(optimum)
    optimum, measured, signs = own_terms.overrule(measured, signs)
    fields: dict[str, Any] = {"flow": flow, **_posterior(optimum, flow, measured, signs, extras)}
    if optimum.pooled is not None:  # more pairs average the noise away, but not this bias
        fields["flow"] = without_locking(flow, measured, task.periodic)
    if task.solid is not None:
        fields = {name: _at_rest(field, task.solid) for name, field in fields.items()}
    if "vorticity_std" in fields:
        fields["vorticity_std"] = fields["vorticity_std"][:, 0]
        fields["resolution"] = resolution(optimum, measured)[:, 0]
    if extras.directionality:
        fields |= directional_fields(optimum, fields["flow"])
    fields |= {"measured": measured[:, 0], "converged": optimum.converged, **_prior(optimum)}
    if reports:
        weights = torch.stack([report.weight for report in reports])
        fields["spot_weight"] = weights if usable is None else weights * usable[:, 0]
        fields["particles"] = tuple(report.particles for report in reports)
    samples, has_bars = fields.get("samples"), extras.uncertainty or extras.samples
    distrust = own_terms.distrust(measured) if has_bars else [""] * len(flow)
    findings = assess(optimum, flow, measured, usable, reports, samples, signs, distrust)
    return fields | {"notes": describe((task.frame0, task.frame1), findings, task.preset)}


def as_estimate(fields: dict[str, Any], single: bool) -> FlowEstimate:
    """Call it outside `solving`: its copies are ordinary tensors, which autograd accepts."""
    found: dict[str, Any] = dict.fromkeys(PRIOR_FIELDS)
    for name, value in fields.items():
        if isinstance(value, Tensor):
            value = value.clone(memory_format=torch.contiguous_format)
            value = value if not single else value.item() if value.ndim == 1 else value[0]
        elif name == "particles":
            value = tuple(map(within, value, fields["measured"]))
            value = value[0] if single else value
        found[name] = value
    return FlowEstimate(**found)


def warn_of(result: FlowEstimate, stacklevel: int) -> FlowEstimate:
    """Raise its notes as warnings. `stacklevel` is as the caller would give it."""
    for note in () if quietly else result.notes:
        warnings.warn(note, FlowWarning, stacklevel=stacklevel + 1)
    return result
