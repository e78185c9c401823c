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
from ..solvers.loop import needs_line_search
from ..solvers.term import Composed, Term, plain
from ..terms.autograd import FromCallable
from ..terms.walls import Walls
from .fitted_std import with_fitted_std
from .presets import Preset
from .search.pyramid import BetterStart

Data = Term | Callable[..., Tensor] | None
AnyPrior = Prior | Callable[[Tensor], Tensor] | None


def _check_part(part: Any, kind: type, name: str, arguments: str) -> None:
    if isinstance(part, type):
        raise TypeError(f"{name} is the class {part.__name__}; pass {part.__name__}(...)")
    fits = isinstance(part, kind) if isinstance(part, Term | Prior) else callable(part)
    if part is not None and not fits:
        raise TypeError(
            f"{name} must be a part from torchfbm.{'terms' if name == 'data' else 'priors'}, or a "
            f"callable of {arguments}; got {type(part).__name__}"
        )


def check_parts(data: Data, prior: AnyPrior) -> None:
    _check_part(data, Term, "data", "(frame0, frame1, flow)")
    _check_part(prior, Prior, "prior", "(flow)")
    if not isinstance(data, Term):
        return
    if any(isinstance(part, Composed) and part.informs for part in data.modules()):
        raise ValueError(
            "a term that compares the frames takes no matrix here, since the search would not "
            "heed it; apply the matrix to the result"
        )
    if not data.informs:
        raise ValueError(
            f"data ({name_of(data)}) never compares the frames; add terms.FrameDifference() to it"
        )


def settle_reference(reference: str | Omitted, data: Data) -> str:
    """Where the vectors sit: as the caller says, or else the data term, as `nn.DFDLoss` does."""
    terms = [plain(term) for term in data.summands] if isinstance(data, Term) else [data]
    found = [(getattr(term, "reference", None), name_of(term)) for term in terms]
    stated = [(own, name) for own, name in found if isinstance(own, str) and own in REFERENCES]
    if isinstance(reference, Omitted):
        reference = stated[0][0] if stated else reference.default
    check_choice(reference, REFERENCES, "reference")
    for own, name in stated:
        if own != reference:
            raise ValueError(
                f"reference is {reference!r}, but data ({name}) has reference={own!r}; "
                "give them the same"
            )
    return str(reference)


def _with_prior(preset: Preset, prior: AnyPrior, parameters: dict[str, Any]) -> Preset:
    part = preset.prior if prior is None else prior
    given = {name: value for name, value in parameters.items() if value is not None}
    if isinstance(part, FractionalBrownian):
        return replace(preset, prior=replace(part, **given) if given else part)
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


def _with_line_search(preset: Preset) -> Preset:
    """For parts whose curvature is only probed. Their steps are many, and each is approximate."""
    search, compared = preset.search, [term for term in preset.data.summands if term.informs]
    if own := [term for term in compared if not term.exact]:
        search = BetterStart(search, sum(own[1:], own[0]))
    return replace(
        with_one_prior(preset),  # a line search needs the prior's cost in closed form
        search=search,
        widest_cell=preset.cell,
        max_steps=10 * preset.max_steps,
        quadratic_steps=10 * preset.max_steps,
        iterations=min(preset.iterations, 16),  # such a model is not worth solving exactly
        tolerance=preset.tolerance / 4,
        measured_suffices=False,  # and `measured` may not know what the parts can match
        fills_blanks=False,
        refits_noise=True,
    )


def assemble(
    preset: Preset,
    like: Tensor,
    data: Data,
    prior: AnyPrior,
    solid: Tensor | None = None,
    **parameters: Any,
) -> Preset:
    """`preset` with the caller's parts and walls, checked and sized for the frames `like`."""
    check_parts(data, prior)
    term = preset.data if data is None else data if isinstance(data, Term) else FromCallable(data)
    if preset.data.rounds and not term.rounds:
        raise ValueError(
            f"the best preset is its data term, terms.RigidSpots, which data ({name_of(data)}) "
            "would replace; drop one of the two"
        )
    preset = _with_prior(preset, prior, parameters)
    term = with_fitted_std(term, tuple(like.shape[2:]))
    if not all(each.informs for each in term.summands):
        # Other measurements may lie where the frames are blank. They are not to be overwritten
        # there, nor smoothed away by a varying prior, which is fitted to the frames alone.
        preset = replace(with_one_prior(preset) if prior is None else preset, fills_blanks=False)
    term = term if solid is None else term + Walls(solid)
    preset = replace(preset, data=term)
    if not all(each.informs for each in term.summands):  # they may resolve more than the frames
        preset = replace(preset, widest_cell=preset.cell)
    sized = preset.sized(tuple(like.shape[2:]))
    if needs_line_search(term, preset.prior):
        sized = _with_line_search(replace(preset, search=sized.search))
    return replace(sized, prior=sized.prior.prepare(like))
