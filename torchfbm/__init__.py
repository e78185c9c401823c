"""Turbulent, incompressible motion from image pairs, with a fractional Brownian prior."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import analysis, data, inverse, io, models, nn, solvers
    from .analysis.directionality import unidirectionality
    from .analysis.hurst import fit_hurst
    from .flow.estimate import estimate
    from .flow.result import FlowEstimate, FlowWarning
    from .flow.wavelet_map import wavelet_map
    from .functional.fbm import sample_fbm, sample_scalar_fbm
    from .inverse.restoration import Restoration, restore

__version__ = "0.1.0"

__all__ = [
    "FlowEstimate",
    "FlowWarning",
    "Restoration",
    "analysis",
    "data",
    "estimate",
    "fit_hurst",
    "inverse",
    "io",
    "models",
    "nn",
    "restore",
    "sample_fbm",
    "sample_scalar_fbm",
    "solvers",
    "unidirectionality",
    "wavelet_map",
]

# Names load on first use, so that `torchfbm --help` does not wait for torch.
_HOMES = {
    "FlowEstimate": ".flow.result",
    "FlowWarning": ".flow.result",
    "Restoration": ".inverse.restoration",
    "estimate": ".flow.estimate",
    "fit_hurst": ".analysis.hurst",
    "restore": ".inverse.restoration",
    "sample_fbm": ".functional.fbm",
    "sample_scalar_fbm": ".functional.fbm",
    "unidirectionality": ".analysis.directionality",
    "wavelet_map": ".flow.wavelet_map",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchfbm' has no attribute {name!r}")
    if name in _HOMES:
        globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
        return globals()[name]
    return import_module(f".{name}", __name__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
