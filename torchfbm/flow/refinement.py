"""More rounds of the solve, for a data term that has unknowns of its own, such as spots."""

from torch import Tensor

from ..solvers.cg import Operator
from ..solvers.gauss_newton import Problem, gauss_newton
from ..terms.base import Solved
from .fitting import fit_prior
from .pair import Optimum
from .presets import Preset
from .search.pyramid import Report

# Of conjugate gradients, before and after the prior's fit. Scattered points load the cells
# unevenly, and so take more than a frame does.
SETTLING_ITERATIONS, ITERATIONS = 8, 16


def _solved(optimum: Optimum, left: int) -> Solved:
    spread = optimum.prior.spread(optimum.model.mean_curvature, optimum.grid.torus)
    return Solved(optimum.flow, optimum.spectrum.unit, spread, left)


def _descend(start: Optimum, resolvent: Operator, preset: Preset, iterations: int) -> Tensor:
    """The term is quadratic, so only a prior of the caller's own takes more than one step."""
    problem = Problem(start.term, resolvent, iterations, start.grid.mean_length)
    rule = start.prior.step_rule(start.grid, preset.exact_models)
    steps = 1 if preset.exact_models else preset.max_steps
    tolerance = preset.tolerance * start.spectrum.expected_error()
    return gauss_newton(problem, start.model, rule, steps, tolerance)[0].value


def refine(first: Optimum, preset: Preset, report: Report) -> Optimum:
    """In each round, fit the term to the flow, and then the prior and the flow to the term.

    If the term gives up, the `first` optimum stands.
    """
    optimum, rounds = first, preset.data.rounds
    for done in range(1, rounds + 1):
        term = optimum.term.refit(_solved(optimum, rounds - done))
        if term is None:
            return first
        # The prior's fit reads the noise from the term's pull, so the flow must first settle.
        optimum = optimum._replace(term=term, model=term.linearise(optimum.flow))
        resolvent = optimum.prior.resolvent(optimum.model.mean_curvature, optimum.grid)
        flow = _descend(optimum, resolvent, preset, SETTLING_ITERATIONS)
        model, spectrum, prior, resolvent = fit_prior(term, preset.prior, flow)
        optimum = optimum._replace(model=model, prior=prior, spectrum=spectrum)
        optimum = optimum._replace(flow=_descend(optimum, resolvent, preset, ITERATIONS))
        report((done + 1) / (rounds + 1))
    # What is left to do asks for the frames' own bandwidth, not for that of points.
    return optimum._replace(spectrum=optimum.spectrum._replace(bandwidth=first.spectrum.bandwidth))
