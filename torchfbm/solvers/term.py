"""Data terms, and their sums, multiples and compositions with a linear map.

A term is first given by its options or its measurements. `bind` then makes it a function of the
field on the solver's cells alone, which is all that the loop sees.
"""

import inspect
from collections.abc import Iterable
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core.arrays import as_measured
from ..core.callables import name_of, takes_keyword
from ..core.parts import Part
from ..core.precision import VANISHING
from ..core.shapes import Size
from ..ops.maps import Components, LinearMap
from .quadratic import Quadratic, add
from .spectrum import FlowSpectrum, Scatter


class Support(NamedTuple):
    """Where a term `measured` the field, and where it has any data at all. Each is (B, 1, ...).

    A term that compares frames adds their `agreement`, from which it found those.
    """

    measured: Tensor
    has_data: Tensor
    agreement: Any = None


class Solved(NamedTuple):
    """A field at its optimum, to which a term may fit unknowns of its own.

    `noise_scale` times `unit_variance` is the posterior's variance in pixels². Both are
    (B, 1, ...). `rounds_left` more rounds follow the next. The term was weighted for its
    `scatter`, if there is one. `depth` is that of the flow's spectrum.
    """

    mean: Tensor
    noise_scale: Tensor
    unit_variance: Tensor
    rounds_left: int
    scatter: Scatter | None
    depth: Tensor


class Term(Part):
    r"""The base of all data terms. Subclass it for a new kind of measurement.

    Write `forward(flow)`: the measurement's negative log-likelihood, as a mean over the pixels and
    samples. For Gaussian errors that is

    .. math:: \tfrac12 \operatorname{mean} \big( (A u - y)^2 / \sigma^2 \big)

    A term that compares the frames is `forward(frame0, frame1, flow)` instead, on any scale. The
    solver takes its derivatives from autograd.

    Terms combine: `a + b` is their sum, `2 * a` counts twice as much against the others, and
    `a @ matrix` is `a` on the flow with each vector multiplied by the matrix.

    Attributes:
        pointwise: for a term of the flow alone, set it to True if each pixel's cost depends on
            its own vector alone, and is about quadratic in it. The solver then needs no line
            search, and is several times as quick.
    """

    pointwise = False
    __array_ufunc__ = None  # so that a numpy number leaves a product to the term

    @property
    def informs(self) -> bool:
        """Whether the prior and the noise are fitted to the term, as to one that compares frames.

        Any other term is a negative log-likelihood, which `weight` brings to their scale.
        """
        arguments = inspect.signature(self.forward).parameters.values()
        return sum(a.default is a.empty and a.kind is not a.VAR_KEYWORD for a in arguments) > 1

    @property
    def exact(self) -> bool:
        """Whether the curvature of its model can be trusted for a whole step."""
        return self.pointwise and not self.informs

    @property
    def rounds(self) -> int:
        """How often `refit` and a new solve follow the first solve."""
        return 0

    @property
    def summands(self) -> list["Term"]:
        return [self]

    def bind(self, binding: Any) -> "Term":
        """The term as a function of the field on the cells of a `terms.binding.Binding`."""
        return binding.differentiate(self)

    # The rest is asked of a bound term.

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        """The model near `point`. A given `mean_curvature` is kept, to reuse a resolvent.

        It also tells a term that does not inform the fit how stiff it is beside those that do.
        """
        raise TypeError(f"{type(self).__name__} must be bound to the solver's cells first")

    def weight(self, noise_scale: Tensor, mean_curvature: Tensor) -> Tensor:
        """The factor on a term that does not inform the fit, given the scales of those that do."""
        return noise_scale

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> Support | None:
        """Where the term vouches for `point`, on the frame's pixels or cells: `size` of them.

        `pixel` is the length of a pixel, in the units of `point`.
        """
        return None

    def refit(self, solved: Solved) -> "Term | None":
        """The term for the next round, with its own unknowns fitted; None if it gives up."""
        return self

    def __add__(self, other: Any) -> "Term":
        if isinstance(other, Term):
            return Sum([self, other])
        if callable(other):
            raise TypeError(
                f"only terms add, and {name_of(other)} is none; "
                "call it from the `forward` of a subclass of terms.Term"
            )
        return self if isinstance(other, int) and not other else NotImplemented  # as in `sum`

    def __mul__(self, factor: Any) -> "Term":
        if not isinstance(factor, Real | Tensor):
            return NotImplemented
        factor = factor if isinstance(factor, Tensor) else as_measured(float(factor), "a factor")
        _check_factor(factor)
        return _sum_of(Scaled(term, factor) for term in self.summands)

    def __matmul__(self, linear: Any) -> "Term":
        if isinstance(linear, Tensor | np.ndarray | list | tuple):
            linear = Components(as_measured(linear, "the matrix"))
        if not isinstance(linear, LinearMap):
            return NotImplemented
        return _sum_of(Composed(term, linear) for term in self.summands)

    __radd__, __rmul__ = __add__, __mul__


def _check_factor(factor: Tensor) -> None:
    """Also at each use, since training may change it."""
    if factor.numel() != 1 or not 0 < factor < torch.inf:
        raise ValueError(f"a term's factor must be one number above 0, got {factor.tolist()}")


def _by_position(fields: tuple[Tensor, ...], options: dict[str, Any]) -> tuple[Tensor, ...]:
    """The frames and the flow of a call. Those given by name are taken out of its `options`."""
    return *fields, *(options.pop(n) for n in ("frame0", "frame1", "flow") if n in options)


def beside(term: Term, point: Tensor, mean_curvature: Tensor) -> Quadratic:
    """The model of a `term` that adds nothing to the `mean_curvature` of the other summands."""
    return term.linearise(point, mean_curvature).with_mean(torch.zeros_like(mean_curvature))


def _sum_of(terms: Iterable[Term]) -> Term:
    return reduce(Term.__add__, terms)


class Sum(Term):
    """The sum of `terms`. Its summands are never sums themselves."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms: Any = nn.ModuleList(part for term in terms for part in term.summands)

    @property
    def summands(self) -> list[Term]:
        return list(self.terms)

    @property
    def informs(self) -> bool:
        return any(term.informs for term in self.terms)

    @property
    def exact(self) -> bool:
        return all(term.exact for term in self.terms)

    @property
    def rounds(self) -> int:
        return max(term.rounds for term in self.terms)

    def forward(self, *fields: Tensor, **options: Any) -> Tensor:
        """Each summand gets the frames, if it compares them, and the options that it takes."""
        fields = _by_position(fields, options)
        costs, unused = [], set(options)
        for term in self.terms:
            own = {name: x for name, x in options.items() if takes_keyword(plain(term), name)}
            costs.append(term(*(fields if term.informs else fields[-1:]), **own))
            unused -= set(own)
        if unused:
            raise TypeError(f"no term of the sum takes {' or '.join(sorted(unused))}")
        return reduce(torch.add, costs)

    def bind(self, binding: Any) -> Term:
        return Sum(term.bind(binding) for term in self.terms)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        """The summands that inform the fit share a given `mean_curvature`."""
        if mean_curvature is None:
            return add([term.linearise(point) for term in self.terms])
        if not (count := sum(term.informs for term in self.terms)):
            return self.linearise(point).with_mean(mean_curvature)
        share = mean_curvature / count
        return add(
            [
                t.linearise(point, share) if t.informs else beside(t, point, mean_curvature)
                for t in self.terms
            ]
        )

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> Support | None:
        found = filter(None, (term.support(point, spectrum, size, pixel) for term in self.terms))
        if not (parts := list(zip(*found, strict=True))):
            return None
        measured, has_data = (reduce(torch.logical_or, masks) for masks in parts[:2])
        return Support(measured, has_data, next(filter(None, parts[2]), None))

    def refit(self, solved: Solved) -> Term | None:
        terms = list(filter(None, (term.refit(solved) for term in self.terms)))
        return Sum(terms) if len(terms) == len(self.terms) else None


class _Wrapped(Term):
    """A `term`, which is no sum, changed in some way."""

    term: Term

    @property
    def informs(self) -> bool:
        return self.term.informs

    @property
    def exact(self) -> bool:
        return self.term.exact

    @property
    def rounds(self) -> int:
        return self.term.rounds

    def weight(self, noise_scale: Tensor, mean_curvature: Tensor) -> Tensor:
        return self.term.weight(noise_scale, mean_curvature)


def plain(term: Term) -> Term:
    """A summand without its factors and maps."""
    return plain(term.term) if isinstance(term, _Wrapped) else term


class Scaled(_Wrapped):
    """`term` times a `factor`: one number, or in a solve one for each sample."""

    def __init__(self, term: Term, factor: Tensor) -> None:
        self.term, self.factor = term, factor

    def forward(self, *fields: Tensor, **options: Any) -> Tensor:
        _check_factor(self.factor)
        cost = self.term(*fields, **options)
        return self.factor.to(cost).reshape(()) * cost

    def bind(self, binding: Any) -> Term:
        _check_factor(self.factor)
        return Scaled(self.term.bind(binding), self.factor)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        factor = self.factor.to(point)
        own = None if mean_curvature is None else mean_curvature / (factor.detach() + VANISHING)
        return self.term.linearise(point, own).times(factor)

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> Support | None:
        return self.term.support(point, spectrum, size, pixel)

    def refit(self, solved: Solved) -> Term | None:
        factor = self.factor.to(solved.mean)
        noise_scale, unit_variance = solved.noise_scale / factor, solved.unit_variance * factor
        term = self.term.refit(
            solved._replace(noise_scale=noise_scale, unit_variance=unit_variance)
        )
        return term and Scaled(term, self.factor)


class Composed(_Wrapped):
    """`term` on the image of the field under the map `linear`."""

    def __init__(self, term: Term, linear: LinearMap) -> None:
        self.term, self.linear = term, linear

    def forward(self, *fields: Tensor, **options: Any) -> Tensor:
        fields = _by_position(fields, options)
        return self.term(*fields[:-1], self.linear(fields[-1]), **options)

    def bind(self, binding: Any) -> Term:
        return Composed(self.term.bind(binding), self.linear)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        own = None if mean_curvature is None else mean_curvature / self.linear.gain
        return self.term.linearise(self.linear(point), own).through(self.linear, point)

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> Support | None:
        """A term that sees fewer components than the field has does not measure it."""
        image = self.linear(point)
        support = self.term.support(image, spectrum, size, pixel * float(self.linear.gain) ** 0.5)
        if support is None or image.numel() >= point.numel():
            return support
        return support._replace(measured=torch.zeros_like(support.measured))

    def refit(self, solved: Solved) -> Term | None:
        term = self.term.refit(solved._replace(mean=self.linear(solved.mean)))
        return term and Composed(term, self.linear)
