"""`reconstruct` as a layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..core.arrays import as_gappy, as_measured
from ..core.checks import (
    MAX_HURST,
    as_pixel_weights,
    check_choice,
    check_finite,
    check_hurst,
    check_measurements,
    check_positive,
    check_share,
    is_map,
    per_sample,
)
from ..core.precision import as_double, autocasts, widen
from ..flow.footprint import check_memory, layer_footprint
from ..flow.vectors.conditional import Spectrum, conditional_mean, padded_torus
from ..flow.vectors.grid import Grid
from ..ops.grids.domain import Periodic, Spacing
from .base import Layer

Value = float | Tensor
# What can be learnt, with the upper end of its range. All start at 0.
LEARNABLE = dict.fromkeys(("std", "amplitude", "inner_scale", "outer_scale"), math.inf) | {
    "hurst": MAX_HURST,
    "divergent_share": 1.0,
}
# The share of its first residual at which a solve ends, for float64 inputs and for all others.
TIGHT, LOOSE = 1e-10, 1e-4


def _check(name: str, value: Value | None) -> None:
    if value is None:
        if name not in ("std", "amplitude"):
            raise ValueError(f"the layer does not fit {name}; learn it, or give reconstruct's")
    elif isinstance(value, list | tuple):
        raise TypeError(f"{name} must be a number or a tensor, got {value}; use torch.as_tensor")
    elif name == "std" and isinstance(value, int | float) and not 0 <= value < math.inf:
        raise ValueError(f"std must be finite and 0 or more, got {value}")
    elif name == "hurst":
        check_hurst(value)
    elif name == "divergent_share":
        check_share(value)
    elif name == "amplitude":
        check_positive(value, name)
    elif name == "outer_scale":
        if not torch.as_tensor(value > 0).all():
            raise ValueError(f"outer_scale must be above 0, got {value}")
    elif name == "inner_scale" and not torch.as_tensor((value >= 0) & (value < math.inf)).all():
        raise ValueError(f"inner_scale must be a finite number, 0 or more, got {value}")


def _like(value: Any, like: Tensor) -> Tensor:
    """A number or a tensor, in the type and on the device of another, with its gradients."""
    if isinstance(value, Tensor):
        return value.to(like.device).to(like.dtype)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def _noise(std: Tensor, values: Tensor) -> Tensor:
    """`std`, shaped like the `values`."""
    shaped = std.reshape(()) if std.numel() == 1 else std[..., None] if std.ndim == 2 else std
    sides = zip(shaped.shape, values.shape, strict=False)
    if shaped.ndim not in (0, 3) or any(n not in (1, whole) for n, whole in sides):
        raise ValueError(
            f"std must be one number, or have the shape (B, 1), (B, n) or that of the values, "
            f"{tuple(values.shape)}; got {tuple(std.shape)}"
        )
    shaped = shaped.expand_as(values)
    if not (((shaped >= 0) & shaped.isfinite()) | values.isnan()).all():
        raise ValueError("std must be finite and 0 or more, wherever values is not NaN")
    return shaped


class Reconstruction(Layer):
    r"""`reconstruct` as a layer: the most probable flow on a grid, given vectors at any points.

    With the prior's mean m and covariance C, the map A that reads a flow at the points, and their
    noise N, it is the conditional mean

    .. math:: \hat u = m + C A^\top (A C A^\top + N)^{-1} (y - A m)

    So a network can guess m, and the layer makes the guess agree with the measurements. The
    correction is divergence-free, and a uniform stream, rotation and shear in it cost nothing.
    The prior has the spectrum

    .. math:: S(k) = \sigma^2 \, (k^2 + k_0^2)^{-(H + d/2)} \, e^{-k \ell}

    Gradients reach the values, m, and all of the arguments from `hurst` to `divergent_share` that
    are tensors, also through what is fitted. They are first derivatives, from one more solve.

    Args:
        size: the number of nodes, `(H, W)` or `(D, H, W)`. The grid must hold all the points.
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth): one number, or one per sample.
        std: the standard deviation of the values' noise: one number, `(B, n)`, or like the values.
            If None, one is fitted to each sample.
        amplitude: σ: one number, one per sample, or a map of shape `(*size)` or `(B, *size)`, which
            multiplies the white noise that the prior colours. If None, it is fitted to each sample.
        inner_scale: ℓ, as `reconstruct` reports it. Simulated and measured turbulence has one.
        outer_scale: the wavelength 2π / k₀, above which the spectrum levels off.
        divergent_share: the part of the prior's variance that is not divergence-free.
        learn: the names of those six that become parameters, which keep within their ranges. Each
            starts from the value that is given, which must lie inside its range.
        spacing: the distance between nodes: one number, or one for each of x, y and z.
        origin: the place of the first node, likewise. Node i lies at `origin + i * spacing`.
        periodic: whether the flow wraps round: one flag, or one for each of x, y and z.

    Example:
        >>> import torch, torchfbm
        >>> layer = torchfbm.nn.Reconstruction((24, 32), hurst=1.5, std=0.01)
        >>> points, values = 23 * torch.rand(4, 50, 2), torch.randn(4, 50, 2)
        >>> guess = torch.zeros(4, 2, 24, 32, requires_grad=True)  # say, from a network
        >>> flow = layer(points, values, mean=guess)
        >>> flow.square().mean().backward()
        >>> flow.shape, bool(guess.grad.any())
        (torch.Size([4, 2, 24, 32]), True)
    """

    def __init__(
        self,
        size: tuple[int, ...],
        hurst: Value = 1.0,
        std: Value | None = None,
        *,
        amplitude: Value | None = None,
        inner_scale: Value = 0.0,
        outer_scale: Value = math.inf,
        divergent_share: Value = 0.0,
        learn: str | tuple[str, ...] = (),
        spacing: Spacing = 1,
        origin: Any = 0,
        periodic: Periodic = False,
    ) -> None:
        super().__init__()
        grid = Grid.of(size, spacing, origin, periodic)
        self.size, self.origin = grid.nodes.size, grid.origin
        self._place(periodic, spacing)
        if not isinstance(learn, str | tuple | list):
            raise TypeError(f"learn must name some of {', '.join(LEARNABLE)}; got {learn!r}")
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in self.learn:
            check_choice(name, LEARNABLE, "learn")
        given = (std, amplitude, inner_scale, outer_scale, hurst, divergent_share)
        for name, value in zip(LEARNABLE, given, strict=True):
            _check(name, value)
            if name in self.learn:
                self._make_parameter(name, value)
            elif isinstance(value, Tensor) and not value.requires_grad:
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def _make_parameter(self, name: str, value: Value | None) -> None:
        """It is the logarithm of the `value`, or its logit within a bounded range."""
        start = torch.as_tensor(math.nan if value is None else value).detach()
        most = LEARNABLE[name]
        free = start.log() if most == math.inf else (start / most).logit()
        if not free.isfinite().all():
            raise ValueError(f"to learn {name}, start it between 0 and {most:g}; got {value}")
        self.register_parameter(f"free_{name}", nn.Parameter(free))

    def __getattr__(self, name: str) -> Any:
        """What is learnt reads as its present value."""
        if name not in vars(self).get("learn", ()):
            return super().__getattr__(name)
        free, most = widen(getattr(self, f"free_{name}")), LEARNABLE[name]
        return free.exp() if most == math.inf else most * free.sigmoid()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("learn", ()):
            raise AttributeError(f"{name} is learnt; pass another to a call, or build a new layer")
        super().__setattr__(name, value)

    def _measurements(self, points: Tensor, values: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """The places from the first node, and the values, in float64."""
        if points.requires_grad and torch.is_grad_enabled():
            raise ValueError("no gradient reaches the points; pass points.detach()")
        if values.ndim != 3 or points.shape[:-1] not in (values.shape[:2], values.shape[1:2]):
            raise ValueError(
                "points must have the shape (B, n, d) or (n, d), and values (B, n, components); "
                f"got {tuple(points.shape)} and {tuple(values.shape)}"
            )
        if values.shape[2] not in (1, 3, len(self.size)):
            raise ValueError(
                f"values must have 1 component, or one for each axis, or 3; got {values.shape[2]}"
            )
        values = as_double(values)
        check_measurements(values, None)
        points = _like(points.detach(), values).expand(len(values), -1, -1)
        if points.shape[2] == len(self.size):  # a row of NaN may lie anywhere
            points = points.where(~values.isnan().all(2, True), points.new_tensor(self.origin))
        return grid.places(points), values

    def _field(self, mean: Tensor, values: Tensor) -> Tensor:
        shape = (len(values), values.shape[2], *self.size)
        if tuple(mean.shape) not in (shape, (1, *shape[1:]), shape[1:]):
            raise ValueError(f"mean must have the shape {shape}, got {tuple(mean.shape)}")
        check_finite(mean, "mean", "check the network that gave it")
        return _like(mean, values).expand(shape)

    def _amplitude(self, amplitude: Tensor, values: Tensor) -> Tensor:
        like = values.new_empty(len(values), 0, *self.size)
        shape = as_pixel_weights if is_map(amplitude, like) else per_sample
        shaped = shape(amplitude, like, "amplitude")
        return shaped.expand(len(values), *shaped.shape[1:])

    def forward(
        self,
        points: Tensor,
        values: Tensor,
        mean: Tensor | None = None,
        *,
        hurst: Value | None = None,
        std: Value | None = None,
        amplitude: Value | None = None,
    ) -> Tensor:
        """Condition the prior on the vectors.

        Args:
            points: `(B, n, d)` in the order x, y, z, or `(n, d)` for all samples.
            values: `(B, n, components)`, NaN where a component is not known. Rows of NaN pad a
                sample that has fewer points; one with none gets its `mean`. A scalar field has one
                component, and a slice of a 3D flow may have three.
            mean: `(B, components, *size)`, about which the prior is centred; by default, zero.
            hurst: a value to use in place of the layer's own.
            std: the same for the noise.
            amplitude: the same for the amplitude.

        Returns:
            The flow on the nodes, `(B, components, *size)`, in the unit of the values.
        """
        chosen = {"hurst": hurst, "std": std, "amplitude": amplitude}
        given = {n: getattr(self, n) if chosen.get(n) is None else chosen[n] for n in LEARNABLE}
        for name, value in given.items():
            _check(name, value)
        narrow = getattr(values, "dtype", None) == torch.bfloat16
        points, values = as_measured(points, "points"), widen(as_gappy(values, "values"))
        mean = None if mean is None else as_measured(mean, "mean")
        dtype = values.dtype if mean is None else torch.promote_types(values.dtype, mean.dtype)
        device, tolerance = values.device, TIGHT if dtype == torch.float64 else LOOSE
        dtype = torch.bfloat16 if narrow and not autocasts(device.type) else dtype
        grid = Grid.of(self.size, self.spacing, self.origin, self.periodic)
        places, values = self._measurements(points, values, grid)
        need = layer_footprint(padded_torus(grid.nodes).shape, values.shape)
        check_memory(need, values.shape, values.device, "values", "take a smaller batch or grid")
        with torch.autocast(values.device.type, enabled=False):
            flow = self._solve(places, values, mean, grid, given, tolerance)
        return flow.to(dtype).to(device)

    def _solve(
        self,
        places: Tensor,
        values: Tensor,
        mean: Tensor | None,
        grid: Grid,
        given: dict[str, Any],
        tolerance: float,
    ) -> Tensor:
        own: dict[str, Any] = {n: x if x is None else _like(x, values) for n, x in given.items()}
        mean = None if mean is None else self._field(mean, values)
        std = None if own["std"] is None else _noise(own["std"], values)
        sigma = None if own["amplitude"] is None else self._amplitude(own["amplitude"], values)
        columns = (per_sample(own[name], values, name).flatten() for name in Spectrum._fields)
        spectra = torch.stack(torch.broadcast_tensors(*columns), 1)

        def solve(part: slice, spectrum: Tensor) -> Tensor:
            centre, amplitude, noise = (x if x is None else x[part] for x in (mean, sigma, std))
            prior = Spectrum(*spectrum), centre, amplitude
            return conditional_mean(
                places[part], values[part], grid.nodes, *prior, noise, tolerance
            )

        if len(spectra) <= 1:  # samples that share a spectrum are solved together
            return solve(slice(None), spectra.sum(0))
        return torch.cat([solve(slice(i, i + 1), each) for i, each in enumerate(spectra)])
