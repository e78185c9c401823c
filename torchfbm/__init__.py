"""Turbulent, incompressible motion from image pairs, with a fractional Brownian prior."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import analysis, data, inverse, io, models, nn, priors, solvers, terms
    from .analysis.directionality import unidirectionality
    from .analysis.hurst import fit_hurst
    from .core.cache import cache_info, clear_cache, set_cache_limit
    from .flow.ensemble.estimate import estimate_ensemble
    from .flow.estimate import estimate
    from .flow.result import FlowEstimate, FlowWarning
    from .flow.series.estimate import estimate_sequence
    from .flow.vectors.reconstruct import reconstruct
    from .inverse.restoration import Restoration, restore
    from .inverse.wavelet_map import wavelet_map
    from .priors.sampling import sample_fbm, sample_scalar_fbm
    from .sequence.dataset import open_run
    from .sequence.process import process

__version__ = "0.1.0"

__all__ = [
    "FlowEstimate",
    "FlowWarning",
    "Restoration",
    "analysis",
    "cache_info",
    "clear_cache",
    "data",
    "estimate",
    "estimate_ensemble",
    "estimate_sequence",
    "fit_hurst",
    "inverse",
    "io",
    "models",
    "nn",
    "open_run",
    "priors",
    "process",
    "reconstruct",
    "restore",
    "sample_fbm",
    "sample_scalar_fbm",
    "set_cache_limit",
    "solvers",
    "terms",
    "unidirectionality",
    "wavelet_map",
]

# Names load on first use, so that `torchfbm --help` does not wait for torch.
_HOMES = {
    "FlowEstimate": ".flow.result",
    "FlowWarning": ".flow.result",
    "Restoration": ".inverse.restoration",
    "cache_info": ".core.cache",
    "clear_cache": ".core.cache",
    "estimate": ".flow.estimate",
    "estimate_ensemble": ".flow.ensemble.estimate",
    "estimate_sequence": ".flow.series.estimate",
    "fit_hurst": ".analysis.hurst",
    "open_run": ".sequence.dataset",
    "process": ".sequence.process",
    "reconstruct": ".flow.vectors.reconstruct",
    "restore": ".inverse.restoration",
    "sample_fbm": ".priors.sampling",
    "sample_scalar_fbm": ".priors.sampling",
    "set_cache_limit": ".core.cache",
    "unidirectionality": ".analysis.directionality",
    "wavelet_map": ".inverse.wavelet_map",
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
