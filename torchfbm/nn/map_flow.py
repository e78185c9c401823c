"""The solver of `estimate` as a layer."""

import warnings
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from ..core.callables import name_of
from ..core.checks import as_pixel_weights, check_choice, check_field, check_hurst
from ..core.defaults import Omitted, marks_omitted
from ..core.precision import full_precision, keeps_type
from ..core.shapes import sample_mean
from ..flow.pair import differentiable_flow, solve
from ..flow.parts import AnyPrior, Data, assemble, check_parts, settle_reference, with_one_prior
from ..flow.presets import LAYER_PRESETS
from ..images.checks import without_masked
from ..images.frames import Frames
from ..images.surround import without_surround
from ..ops.grids.domain import Periodic, one_flag
from ..priors.fbm import FractionalBrownian
from ..priors.stationary import StationaryPrior
from ..solvers.term import Term
from .base import Layer

Value = float | Tensor | None


def _parameters_of(prior: Any, hurst: Value, weight: Value, share: Value) -> tuple[Value, ...]:
    """What a layer with this prior keeps, so that any `Parameter` among them is trained."""
    for name, value, default in (("hurst", hurst, 1.0), ("divergent_share", share, 0.0)):
        if isinstance(value, Tensor) or value not in (None, default):
            raise ValueError(f"{name} belongs to the default prior; drop it, or drop prior=")
    if isinstance(prior, FractionalBrownian):
        return prior.hurst, prior.weight if weight is None else weight, prior.divergent_share
    return None, weight, None


class MAPFlow(Layer):
    r"""The solver of `estimate` as a layer: the most probable flow, with gradients.

    .. math:: \hat u = \arg\min_u \; \mathrm{data}(I_0, I_1, u) + \mathrm{prior}(u)

    Gradients reach the frames, the data weights, and any of the first three arguments that is a
    tensor or `Parameter`. They come from implicit differentiation, so memory does not grow with the
    iterations.

    Each of those three is one number, or one per sample. One that is None is fitted to each pair,
    as `estimate` does, and is a constant in the backward pass. Only if all three are None may the
    prior vary over the frame. The frames' noise, by which `terms.Vectors` are weighed against
    them, is always fitted, and is a constant too.

    Args:
        hurst: the prior's Hurst exponent H, from 0 (rough) to 3 (smooth).
        weight: how much the prior counts. With a callable as `data` or `prior`, it is None unless
            given: fitted to the `data`, or no factor on the `prior`.
        divergent_share: the part of the flow's variance that is not divergence-free.
        reference: where each vector sits: in the `"first"` frame, or at the `"midpoint"` of its
            path.
        periodic: whether the frames wrap round, along all axes or none.
        preset: `"converged"` solves until the gradients match finite differences. `"accurate"` and
            `"fast"` stop where `estimate` does, many times sooner, with flows as good and gradients
            that are rough but serve for training.
        data: a data term, as for `estimate`. Gradients reach whatever it depends on, through its
            second derivatives.
        prior: a prior, likewise. It takes the place of `hurst` and `divergent_share`.

    Example:
        >>> import torch
        >>> from torchfbm import data, nn
        >>> frame0, frame1, truth = data.random_pair((48, 48), reference="first")
        >>> layer = nn.MAPFlow(weight=torch.nn.Parameter(torch.tensor(5.0)), preset="accurate")
        >>> (layer(frame0, frame1) - truth).abs().mean().backward()
        >>> bool(layer.weight.grad != 0)
        True
    """

    _version = 2  # of its `state_dict`

    @marks_omitted("weight", "reference")
    def __init__(
        self,
        hurst: Value = 1.0,
        weight: Value = 5.0,
        divergent_share: Value = 0.0,
        *,
        reference: str = "first",
        periodic: Periodic = False,
        preset: str = "converged",
        data: nn.Module | Data = None,
        prior: nn.Module | AnyPrior = None,
    ) -> None:
        super().__init__()
        check_choice(preset, LAYER_PRESETS, "preset")
        check_parts(data, prior)
        if isinstance(data, Term) and data.rounds:
            raise ValueError(f"data ({name_of(data)}) has no gradients; it serves `estimate` alone")
        if isinstance(weight, Omitted):  # its default suits the default parts alone
            own = prior is not None or not (data is None or (isinstance(data, Term) and data.exact))
            weight = None if own else weight.default
        if prior is not None:
            hurst, weight, divergent_share = _parameters_of(prior, hurst, weight, divergent_share)
        if hurst is not None:
            check_hurst(hurst)
        self.hurst, self.weight, self.divergent_share = hurst, weight, divergent_share
        self.reference = settle_reference(reference, data)
        self.periodic = one_flag(periodic, "MAPFlow")
        self.preset, self.data, self.prior = preset, data, prior

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("data", "prior"):  # a plain function may take the place of a module
            self._modules.pop(name, None)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In an older pickle, `data` and `prior` are missing, or are no submodules."""
        super().__setstate__(state)
        self.data, self.prior = (getattr(self, name, None) for name in ("data", "prior"))

    def _load_from_state_dict(self, state: dict, prefix: str, metadata: dict, *rest: Any) -> None:
        """A state of version 1 lacks a `StationaryPrior`'s parameters, which stay as they are."""
        if metadata.get("version", 1) < 2 and isinstance(self.prior, StationaryPrior):
            shared = set(
                map(id, self.parameters(recurse=False))
            )  # they load under the layer's name
            for name, value in self.prior.state_dict(
                prefix=f"{prefix}prior.", keep_vars=True
            ).items():
                if name not in state and id(value) not in shared:
                    warnings.warn(f"the state has no {name}, which keeps its value", stacklevel=2)
                state.setdefault(name, value)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    @keeps_type
    @full_precision
    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        mask: Tensor | None = None,
        *,
        data_weights: Tensor | None = None,
        hurst: Value = None,
        weight: Value = None,
    ) -> Tensor:
        """Solve for the flow.

        Args:
            frame0, frame1: frames or feature maps, `(B, C, *size)` each.
            mask: `(*size)` or `(B, *size)`; True on the pixels that count. Other numbers are taken
                as data weights.
            data_weights: `(B, 1, *size)`; factors on the data term at each pixel, which may be
                learnt.
            hurst: a value to use in place of the layer's own.
            weight: the same for the weight.

        Returns:
            The flow, `(B, d, *size)`, in pixels.
        """
        check_field(frame0, "frame0")
        if frame0.shape[0] == 0 and frame1.shape == frame0.shape:
            return (frame1 - frame0)[:, :1].repeat(1, frame0.ndim - 2, *[1] * (frame0.ndim - 2))
        frame0, frame1, usable = without_masked(frame0, frame1, mask)
        parts = assemble(
            LAYER_PRESETS[self.preset],
            frame0,
            self.data,
            self.prior,
            hurst=self.hurst if hurst is None else hurst,
            weight=self.weight if weight is None else weight,
            divergent_share=self.divergent_share,
        )
        if isinstance(parts.prior, FractionalBrownian) and parts.prior.given:
            parts = with_one_prior(parts)  # a varying one would hide that from the gradients
        given = {"mask": mask, "data_weights": data_weights}
        factors = [as_pixel_weights(w, frame0, name) for name, w in given.items() if w is not None]
        weights = reduce(torch.mul, factors) if factors else None
        if weights is not None and parts.prior.fits_weight:
            # The fit undoes the weights' overall scale, so training must gain nothing from it.
            mean = sample_mean(weights)
            weights = weights / torch.where(mean > 0, mean, 1)
        pair, shown = without_surround(frame0, frame1, usable)
        layout: dict[str, Any] = {"reference": self.reference, "periodic": bool(self.periodic)}
        frames = Frames(*pair, **layout, mask=shown, weights=weights)
        optimum = solve(frames, parts)
        flow = differentiable_flow(parts, optimum) if torch.is_grad_enabled() else optimum.mean
        return optimum.grid.to_pixels(flow).contiguous()
