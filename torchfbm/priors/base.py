"""What the solver asks of a prior."""

from abc import abstractmethod

from torch import Tensor

from ..core.parts import Part
from ..ops.grids.flow_grid import FlowGrid
from ..solvers.gauss_newton import FittedPrior
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import FlowSpectrum
from .whittle_flow import fit_flow_spectrum


class Prior(Part):
    """The `prior` of `estimate`. A subclass writes `fit`, and `forward` for the cost of a flow."""

    exact = True  # whether the resolvent of its fit is exact, so that steps need no line search
    _least_hurst = 0.0  # that its spectrum may be fitted with

    @abstractmethod
    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> FittedPrior:
        """The prior to solve with, given the data's `model` and the `spectrum` that it shows."""

    @property
    def fits_weight(self) -> bool:
        """Whether `fit` scales the prior to the data term, whose own scale then has no effect."""
        return False

    @property
    def provisional(self) -> "Prior":
        """The prior for the steps before the last fit, if a cheaper one will do for them."""
        return self

    def prepare(self, like: Tensor) -> "Prior":
        """The prior with its settings checked, and shaped for the batch of frames `like`."""
        return self

    def spectrum_of(self, model: Quadratic, grid: FlowGrid) -> FlowSpectrum:
        """The spectra of signal and noise that the data's `model` shows."""
        assert model.response is not None
        assert model.bandwidth is not None
        seen, least = model.observed or model, model.response.new_full((1, 1), self._least_hurst)
        return fit_flow_spectrum(
            seen, grid, model.response, model.bandwidth, least, least_cutoff=model.least_cutoff
        )
