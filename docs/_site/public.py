"""What is public: the names that the reference shows, and that a release must keep."""

import re
from argparse import ArgumentParser
from importlib import import_module
from typing import Any

from torchfbm.cli.parser import _parsers

PACKAGES = ("nn", "terms", "priors", "analysis", "analysis.metrics", "data", "io", "models")
PACKAGES += ("lightning", "inverse", "solvers")

_FBM = ["energy", "negative_log_likelihood", "hurst", "amplitude"]
_FBM += ["colour", "whiten", "sample", "log_prob", "prox"]
_METRIC = ["update", "compute"]

# Besides these and a module's `forward`, a class's methods and properties are internal.
_MEMBERS = {
    "BesovPrior": ["analyze", "synthesize", "sample", "prox"],
    "DivergenceFreeWaveletSynthesis": ["analyze", "zeros"],
    "DualWaveletBases": ["synthesize", "synthesize_dual", "analyze"],
    "EndPointError": _METRIC,
    "FBMPrior": _FBM,
    "FlowField": ["coordinates", "masked"],
    "MBAE": _METRIC,
    "RieszBesselPrior": ["sample", "colour", "whiten"],
    "RMSE": _METRIC,
    "SAE": _METRIC,
    "ScalarFBMPrior": _FBM,
    "StationaryPrior": ["precision"],
    "TrigonometricPrior": ["analyze", "synthesize", "sample"],
    "WaveletFBMPrior": ["precision"],
    "WaveletTransform": ["inverse"],
}


def parser() -> ArgumentParser:
    """The command line's, with the flags and patterns in its help marked as code."""
    main, commands = _parsers()
    for command in commands.values():
        for action in command._actions:
            action.help = re.sub(r'--[\w-]+|"\*.*"', r"``\g<0>``", action.help or "")
    return main


def public_objects() -> dict[str, Any]:
    """Each public function and class, by its full name."""
    modules = map(import_module, ["torchfbm", *(f"torchfbm.{name}" for name in PACKAGES)])
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: thing for name, thing in found.items() if callable(thing)}


def public_members(thing: Any) -> list[str]:
    """The public methods and properties of a class."""
    is_ours = getattr(thing, "forward", object).__module__.startswith("torchfbm")
    return ["forward"] * is_ours + _MEMBERS.get(thing.__name__, [])
