"""What is doubtful about a flow from measurements, in words."""

import math

from .fit import Fit
from .mistakes import mistake
from .solve import Solution
from .spectra import shown_and_hidden

FEWEST_VALUES = 30  # beyond those that the trends take; so many tell a variance to a quarter
UNSETTLED = math.log(2)  # the standard error of the amplitude's logarithm
MOSTLY_TREND = 0.5  # of the values' RMS: if less is left about the trends, they are the flow
MUCH_UNMEASURED = 0.1
OVERRATED = 0.15  # the median squared miss over the noise's variance is above 0.45 for even noise
HARMLESS = 0.01  # of the values' spread; a noise so small smooths nothing that matters


def unsettled(fit: Fit) -> str | None:
    """Why the data do not settle the fit, if they do not."""
    optimum, names = fit.optimum, [unknown.name for unknown in fit.unknowns]
    if not names:
        return None
    if optimum.likelihood.freedom < FEWEST_VALUES:
        return f"there are only {int(fit.trusted.sum())} values"
    rest, whole = (
        x.flatten()[fit.trusted.flatten()].norm() for x in (fit.columns[:, 0], fit.table.values)
    )
    if rest <= MOSTLY_TREND * whole or "amplitude" not in names:
        return None
    index = names.index("amplitude")
    if optimum.covariance[index, index] > UNSETTLED**2:
        return "they do not tell the flow's eddies from noise"
    return None if optimum.converged else "it was still moving when it ran out of steps"


def _uneven_noise(fit: Fit) -> str | None:
    """Neighbours cannot predict a value to better than its noise, unless that is overrated."""
    table = fit.table
    sites = table.unknown_noise[fit.sound[table.unknown_noise]]
    least = HARMLESS * table.values.new_tensor(fit.noise.spreads)[table.source, None]
    misses, noise = (
        (x * table.known)[sites].sum(1)
        for x in ((table.values - fit.expected).square() + least**2, fit.variance)
    )
    if len(sites) < FEWEST_VALUES or (misses / noise).median() > OVERRATED:
        return None
    return (
        "some vectors are far noisier than most, so the fitted noise smooths the others too much; "
        "if a region is mostly noise, set its values to NaN, or else give each vector a std"
    )


def _wide_window(fit: Fit, solution: Solution) -> str | None:
    """A window that is given too wide makes the fit credit the flow with much that it hides."""
    shown, hidden = shown_and_hidden(fit.table, solution.mean_densities)
    if not hidden > shown:
        return None
    return (
        "by the fit, most of the flow's eddies are finer than the windows, so the error bars are "
        "wide; check that the window is that of the last pass"
    )


def describe(fit: Fit, solution: Solution, unmeasured: float, copies: int) -> list[str]:
    """`unmeasured` is the share of the fluid that is so. So many `copies` were left out."""
    notes = [mistake(fit), _uneven_noise(fit), _wide_window(fit, solution)]
    if copies:
        notes.append(
            f"{copies} vectors repeat others exactly, and count once; give their std if each is a "
            "measurement of its own"
        )
    if spurious := int((~fit.sound).sum()):
        notes.append(
            f"{spurious} of {len(fit.table.located)} vectors disagree with their neighbours, and "
            "were left out as spurious; `outliers` marks them"
        )
    if cause := unsettled(fit):
        notes.append(
            f"the data do not settle the fit of the prior and the noise: {cause}. The error bars "
            "are rough; give more points, or their std"
        )
    if solution.kriging.trends.blind:
        notes.append(
            "the data would not show a uniform stream in some direction, so the flow's mean along "
            "it is a guess, and no node counts as measured; add a vector that has it"
        )
    elif unmeasured > MUCH_UNMEASURED:
        notes.append(
            f"the data leave {unmeasured:.0%} of the flow a guess; `measured` is False there"
        )
    if not solution.converged:
        notes.append("the solve did not converge; give a larger std, or leave it to the fit")
    return [note for note in notes if note]
