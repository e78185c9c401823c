"""Fitting a prior to a pair, between Gauss-Newton steps (empirical Bayes)."""

from typing import NamedTuple

from torch import Tensor

from ..priors.base import Prior
from ..priors.whittle_flow import FlowSpectrum, fit_flow_spectrum
from ..solvers.cg import Operator
from ..terms.base import DataModel, LevelTerm


class Fitted(NamedTuple):
    """A data term's model near a flow, and the spectrum and prior that were fitted to it."""

    model: DataModel
    spectrum: FlowSpectrum
    prior: Prior
    resolvent: Operator


def observe(term: LevelTerm, flow: Tensor) -> tuple[DataModel, FlowSpectrum]:
    """The term's model near `flow`, and the spectra of signal and noise that it shows."""
    model = term.linearise(flow)
    assert model.response is not None
    assert model.bandwidth is not None
    return model, fit_flow_spectrum(
        model.observed or model, term.grid, model.response, model.bandwidth
    )


def fit_prior(term: LevelTerm, prior: Prior, flow: Tensor) -> Fitted:
    (model, spectrum), grid = observe(term, flow), term.grid
    prior = prior.fit(model.observed or model, grid, spectrum)
    return Fitted(model, spectrum, prior, prior.resolvent(model.mean_curvature, grid))
