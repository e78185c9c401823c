"""The Gaussian whose negative log-density is the energy of `fbm_energy`, at unit amplitude.

With that energy summed over the cells as ½ uᵀ Q u, whitening is a W with Wᵀ W = Q. Colouring finds
the field that W takes nearest to the noise, among the divergence-free ones for a flow. What costs
nothing, such as the mean, is left at zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..core.autograd import ordinary
from ..core.checks import check_finite
from ..core.precision import as_double
from ..core.shapes import Size, size_of
from ..core.tracing import possibly
from ..ops.grids.domain import Domain
from ..ops.grids.potentials import curl, curl_transposed, padded_size, polynomial_flows, widened
from ..ops.spectral.fourier import filter_field, mode_wavenumbers
from ..ops.spectral.free_modes import FreeModes
from ..ops.spectral.helmholtz import leray_project
from ..ops.spectral.power_law import Scales, difference_order, log_precision, within
from ..solvers.cg import Operator
from ..solvers.symmetric import solve, square_root
from .fbm_energy import flow_energy

Method = Callable[["FBMGaussian", Tensor, Tensor, Tensor], Tensor]
TIGHT, LOOSE = (
    1e-10,
    1e-6,
)  # the relative error of an iterative solve: for float64, and for the rest


@dataclass(frozen=True)
class FBMGaussian:
    """In closed form, for a torus of `cells` with a unit volume each.

    `hurst` is (B or 1, 1, ...). `divergence_weight` is None unless the fields are flows.
    """

    hurst: Tensor
    cells: Domain
    scales: Scales | None
    divergence_weight: float | None

    def _precision(self, k2: Tensor, costs: Tensor, exponent: float = 1.0) -> Tensor:
        """A power of each mode's, and 0 for those that cost nothing."""
        costs = costs if self.scales is None else costs & within(k2, self.scales)
        logs = log_precision(k2.where(costs, 1).log(), self.hurst, k2.ndim)
        return (exponent * logs).exp() * costs

    def _filter(self, field: Tensor, exponent: float, gain: Callable[[Tensor], Tensor]) -> Tensor:
        """By the `gain` of a power of the precision, which differs for a flow's divergent part."""
        k2, weight = mode_wavenumbers(field, self.cells), self.divergence_weight or 1
        symbol = self._precision(k2, k2 > 0, exponent)
        whole = filter_field(field, gain(weight**exponent * symbol), self.cells)
        if weight == 1:
            return whole
        change = gain(symbol) - gain(weight**exponent * symbol)
        return whole + filter_field(leray_project(field, self.cells), change, self.cells)

    def _allowed(self, field: Tensor) -> Tensor:
        return field if self.divergence_weight is None else leray_project(field, self.cells)

    def whiten(self, field: Tensor) -> Tensor:
        centred = field - field.mean(tuple(range(2, field.ndim)), keepdim=True)  # it keeps digits
        return self._filter(centred, 0.5, lambda symbol: symbol)

    def colour(self, noise: Tensor) -> Tensor:
        k2 = mode_wavenumbers(noise, self.cells)
        return filter_field(self._allowed(noise), self._precision(k2, k2 > 0, -0.5), self.cells)

    def prox(self, field: Tensor, weight: Tensor) -> Tensor:
        return self._filter(field, 1.0, lambda symbol: 1 / (1 + weight * symbol))


@dataclass(frozen=True)
class IterativeFBMGaussian(FBMGaussian):
    """The same for any borders, and for `local` weights on the energy. All is in float64.

    Q is applied through the energy's gradient. The free modes make it nearly diagonal, so a few
    dozen iterations reach the `tolerance`. All samples need differences of the same order.
    """

    size: Size
    local: Tensor | None
    tolerance: float

    @cached_property
    def _order(self) -> int:
        hurst = float(self.hurst.detach().max())
        return 1 if self.cells.is_torus else difference_order(hurst, len(self.size))

    @cached_property
    def _modes(self) -> FreeModes:
        return FreeModes.of(self.size, self._order, self.cells, self.hurst.device)

    def _power(self, exponent: float) -> Tensor:
        return self._precision(self._modes.k2, self._modes.degree >= self._order, exponent)

    @property
    def _amplitude(self) -> Tensor:
        return self.hurst.new_ones(()) if self.local is None else self.local.rsqrt()

    def _hessian(self, field: Tensor) -> Tensor:
        """Q times the `field`. It has gradients only if the prior's settings ask for them."""
        hurst, local = ordinary(self.hurst), ordinary(self.local)
        learnt = torch.is_grad_enabled() and any(
            x is not None and x.requires_grad for x in (hurst, local)
        )
        with torch.inference_mode(False), torch.enable_grad():
            field = ordinary(field) if field.requires_grad else field.clone().requires_grad_()
            given = hurst if learnt or hurst.numel() > 1 else float(hurst.detach())
            terms = flow_energy(
                field, given, self.cells, self.scales, local, self.divergence_weight
            )
            total = math.prod(self.size) * terms[0].sum()
            return torch.autograd.grad(total, field, create_graph=learnt)[0]

    def _balanced(self, hurst: Tensor, local: Tensor | None = None) -> Operator:
        """S R Q R S, for the amplitude S and the diagonal R that is about Q^(-1/2)."""
        own = replace(self, hurst=hurst, local=local)
        root, amplitude = partial(own._modes.filter, symbol=own._power(-0.5)), own._amplitude
        return lambda white: amplitude * root(own._hessian(root(amplitude * white)))

    def _balanced_root(self, white: Tensor) -> Tensor:
        if self.scales is not None and not self.cells.is_torus:
            raise ValueError(
                "with scales, only a periodic prior can colour and whiten; at open borders the "
                "waves that cost nothing mix with the others. Drop scales, or use sample"
            )
        settings = (self.hurst,) if self.local is None else (self.hurst, self.local)
        return square_root(self._balanced, settings, white, self.tolerance)

    def whiten(self, field: Tensor) -> Tensor:
        return self._balanced_root(self._modes.filter(field, self._power(0.5)) / self._amplitude)

    def _synthesis(self) -> tuple[Operator, Operator, Tensor]:
        """A map E onto the allowed fields, its transpose, and about the inverse of Eᵀ Q E."""
        power = self._amplitude.detach().square()
        if self.divergence_weight is None or self.cells.is_torus:
            root = partial(self._modes.filter, symbol=self._power(-0.5).detach())

            def both_ways(x: Tensor) -> Tensor:
                return root(self._allowed(x))

            return both_ways, both_ways, power
        cells, order, device = self.cells, self._order + 1, power.device
        modes = FreeModes.of(padded_size(self.size, cells), order, cells, device)
        symbol = (
            self._precision(modes.k2, modes.degree >= order, -0.5) * modes.slope2.rsqrt()
        ).detach()
        trends = polynomial_flows(self.size, order, cells, device)

        def without_trends(flow: Tensor) -> Tensor:
            return flow - (flow.flatten(1) @ trends.T @ trends).view_as(flow)

        return (
            lambda white: without_trends(curl(modes.filter(white, symbol), cells)),
            lambda flow: modes.filter(curl_transposed(without_trends(flow), cells), symbol),
            widened(power, cells) if power.ndim else power,
        )

    def colour(self, noise: Tensor) -> Tensor:
        pull = self._modes.filter(self._balanced_root(noise) / self._amplitude, self._power(0.5))
        synthesise, analyse, power = self._synthesis()
        amounts = solve(
            lambda x: analyse(self._hessian(synthesise(x))),
            power.mul,
            analyse(pull),
            self.tolerance,
        )
        return synthesise(amounts)

    def prox(self, field: Tensor, weight: Tensor) -> Tensor:
        symbol = 1 / (1 + weight * self._power(1.0)).detach()
        if (
            self.scales
            and not self.cells.is_torus
            and self._modes.k2.max() * self.scales[0] ** 2 > math.tau**2
        ):
            symbol = torch.ones_like(symbol)  # these modes would misplace the band's sharp edge
        precondition = partial(self._modes.filter, symbol=symbol)
        return solve(lambda x: x + weight * self._hessian(x), precondition, field, self.tolerance)


def mean_variance(prior: FBMGaussian, like: Tensor) -> Tensor:
    """The variance of each component of a field `like` this on the torus, on average."""
    impulse = like.new_zeros(1, 1, *size_of(like))
    impulse.view(-1)[0] = 1
    scalar = FBMGaussian(prior.hurst, prior.cells, prior.scales, None).colour(impulse)
    if not possibly(scalar.any()):
        raise ValueError(f"no wave of a field of size {size_of(like)} lies within scales")
    share = 1 if prior.divergence_weight is None else 1 - 1 / like.shape[1]
    return share * scalar.square().sum(tuple(range(1, like.ndim)), keepdim=True)


def run(method: Method, prior: FBMGaussian, local: Tensor | None, *inputs: Tensor) -> Tensor:
    """The `method` of a `prior` with these `local` weights, in whichever form those need.

    The `inputs` are a batch of fields, and then tensors that broadcast against it.
    """
    field = inputs[0]
    if (prior.cells.is_torus and local is None) or not len(field):
        return method(replace(prior, cells=prior.cells.wrapped()), *inputs)
    check_finite(field, "the field", "replace them")
    orders = (prior.hurst.detach() + (field.ndim - 2) / 2).floor()
    mixed, results = bool((orders != orders.max()).any()), []

    def cut(x: Tensor, part: slice) -> Tensor:
        return as_double(x if len(x) == 1 else x[part])

    for part in [slice(i, i + 1) for i in range(len(field))] if mixed else [slice(None)]:
        own = IterativeFBMGaussian(
            cut(prior.hurst, part),
            prior.cells,
            prior.scales,
            prior.divergence_weight,
            size_of(field),
            None if local is None else cut(local, part),
            TIGHT if field.dtype == torch.float64 else LOOSE,
        )
        results.append(method(own, *(cut(x, part) for x in inputs)))
    return torch.cat(results).to(field.dtype).to(field.device)
