"""Layers, data terms and priors."""

from .besov import BesovPrior
from .dfd import DFDLoss, Warp
from .heads import LerayHead, WaveletHead
from .map_flow import MAPFlow
from .potentials import BesselPotential, RieszBesselPrior, RieszPotential
from .prior import FBMPrior, ScalarFBMPrior
from .reconstruction import Reconstruction
from .spectral import FractionalLaplacian, LerayProjector, MonogenicSignal, RieszTransform
from .trigonometric import TrigonometricPrior
from .unsupervised import UnsupervisedFlowLoss
from .wavelet_prior import WaveletFBMPrior
from .wavelets import DivergenceFreeWaveletSynthesis, FractionalWaveletSynthesis, WaveletTransform

__all__ = [
    "BesovPrior",
    "BesselPotential",
    "DFDLoss",
    "DivergenceFreeWaveletSynthesis",
    "FBMPrior",
    "FractionalLaplacian",
    "FractionalWaveletSynthesis",
    "LerayHead",
    "LerayProjector",
    "MAPFlow",
    "MonogenicSignal",
    "Reconstruction",
    "RieszBesselPrior",
    "RieszPotential",
    "RieszTransform",
    "ScalarFBMPrior",
    "TrigonometricPrior",
    "UnsupervisedFlowLoss",
    "Warp",
    "WaveletFBMPrior",
    "WaveletHead",
    "WaveletTransform",
]
