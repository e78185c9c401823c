"""From the caller's `data`, `prior` and parameters to the parts that the solver runs with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..core.callables import name_of
from ..core.checks import check_choice
from ..core.defaults import Omitted
from ..ops.interpolation.warp import REFERENCES
from ..priors.autograd import AutogradPrior
from ..priors.base import Prior
from ..priors.fbm import FractionalBrownian
from ..terms.autograd import AutogradData
from ..terms.base import DataTerm
from ..terms.spots.term import RigidSpots
from .presets import Preset, sized
from .search.pyramid import BetterStart

Data = DataTerm | Callable[..., Tensor] | None
AnyPrior = Prior | Callable[[Tensor], Tensor] | None

# A callable's curvature is only probed, so its steps are many and approximate.
CALLABLE_STEPS = 10  # times the preset's most steps
CALLABLE_TOLERANCE = 0.25  # times its tolerance
CALLABLE_ITERATIONS = 16  # at most, in each; an approximate model is not worth solving exactly


def _check_part(part: Any, kind: type, name: str, arguments: str) -> None:
    if isinstance(part, type):
        raise TypeError(f"{name} is the class {part.__name__}; pass {part.__name__}(...)")
    if not (part is None or isinstance(part, kind) or callable(part)):
        raise TypeError(
            f"{name} must be a part from torchfbm.{'terms' if name == 'data' else 'priors'}, or a "
            f"callable of {arguments}; got {type(part).__name__}"
        )


def check_parts(data: Data, prior: AnyPrior) -> None:
    _check_part(data, DataTerm, "data", "(frame0, frame1, flow)")
    _check_part(prior, Prior, "prior", "(flow)")


def settle_reference(reference: str | Omitted, data: Data) -> str:
    """Where the vectors sit: as the caller says, or else the data term, as `nn.DFDLoss` does."""
    own = getattr(data, "reference", None)
    own = own if isinstance(own, str) and own in REFERENCES else None
    if isinstance(reference, Omitted):
        return own or reference.default
    check_choice(reference, REFERENCES, "reference")
    if own not in (None, reference):
        raise ValueError(
            f"reference is {reference!r}, but data ({name_of(data)}) has reference={own!r}; "
            "give them the same"
        )
    return reference


def _with_prior(preset: Preset, prior: AnyPrior, parameters: dict[str, Any]) -> Preset:
    part = preset.prior if prior is None else prior
    given = {name: value for name, value in parameters.items() if value is not None}
    if isinstance(part, FractionalBrownian):
        return replace(preset, prior=replace(part, **given))
    weight = None if isinstance(part, Prior) else given.pop("weight", None)
    if given:
        raise ValueError(
            f"prior ({name_of(part)}) takes no {' or '.join(given)} from here; "
            "set it on that prior itself"
        )
    if isinstance(part, Prior):
        return replace(preset, prior=part)
    return replace(preset, prior=AutogradPrior(part, weight), cell=1, fitting_steps=1)


def with_one_prior(preset: Preset) -> Preset:
    """`preset`, with an fBm prior kept from varying over the frame."""
    if isinstance(preset.prior, FractionalBrownian):
        return replace(preset, prior=replace(preset.prior, varying=False))
    return preset


def assemble(
    preset: Preset, like: Tensor, data: Data, prior: AnyPrior, **parameters: Any
) -> Preset:
    """`preset` with the caller's parts in place of its own, checked for the frames `like`."""
    check_parts(data, prior)
    if preset.data.rounds and not isinstance(data, RigidSpots | None):
        raise ValueError(
            f"the best preset is its data term, terms.RigidSpots, which data ({name_of(data)}) "
            "would replace; drop one of the two"
        )
    if isinstance(data, DataTerm | None) and isinstance(prior, Prior | None):
        preset = sized(preset, tuple(like.shape[2:]))
    preset = _with_prior(preset, prior, parameters)
    if isinstance(data, DataTerm):
        preset = replace(preset, data=data)
    elif data is not None:
        term = AutogradData(data)
        preset = replace(preset, data=term, search=BetterStart(preset.search, term))
    if isinstance(preset.data, AutogradData) or isinstance(preset.prior, AutogradPrior):
        preset = replace(
            with_one_prior(preset),  # a line search needs the prior's cost in closed form
            max_steps=CALLABLE_STEPS * preset.max_steps,
            iterations=min(preset.iterations, CALLABLE_ITERATIONS),
            tolerance=CALLABLE_TOLERANCE * preset.tolerance,
            exact_models=False,
        )
    return replace(preset, prior=preset.prior.prepare(like))
