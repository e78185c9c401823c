"""Plane, incompressible flow on a torus, by the pseudo-spectral method.

The vorticity obeys ∂ω/∂t + u·∇ω = ν Δω. Lengths are in pixels, and times in frames.
"""

import math

import torch
from torch import Tensor

from ..core.shapes import size_of
from ..ops.grids.torus import Torus
from ..ops.interpolation.spline import sample_spline, spline_coefficients
from ..ops.spectral.fourier import from_fourier, power, to_fourier
from ..ops.spectral.wavenumbers import below_nyquist, squared_wavenumber, wavevector

COURANT = 0.8  # cells that the fastest fluid may cross in one step; Runge-Kutta holds up to 1.3


class NavierStokes:
    """A fluid that starts from the divergence-free part of `velocity`, (1, 2, H, W).

    That is given on the centres of cells that are `cell` pixels wide. Only the lower two thirds of
    the wavenumbers are kept, so that products do not alias. What the fluid carries, its
    `vorticity`, is |k|^order times the stream function: with `order` 1 it is the temperature of
    surface quasi-geostrophic flow. `hyperviscosity` damps each mode at that rate times |k|⁸.
    """

    def __init__(
        self,
        velocity: Tensor,
        viscosity: float,
        cell: int = 1,
        *,
        order: int = 2,
        hyperviscosity: float = 0.0,
    ) -> None:
        self.shape, self.cell = size_of(velocity), cell
        torus = Torus(tuple(n * cell for n in self.shape), self.shape)
        like = velocity.dtype, velocity.device
        k2, self.derivative = squared_wavenumber(torus, *like), 1j * wavevector(torus, *like)
        self.kept = below_nyquist(self.shape, tuple(2 * n // 3 for n in self.shape), *like)
        x, y = self.derivative
        self.induction = torch.stack([y, -x]) * power(k2, -order / 2)
        self.decay = viscosity * k2 + hyperviscosity * k2**4
        u, v = to_fourier(velocity).split(1, 1)
        self.vorticity = (x * v - y * u) * self.kept * power(k2, order / 2 - 1)
        self.mean = velocity.mean((2, 3), keepdim=True)

    def _velocity(self, vorticity: Tensor) -> Tensor:
        return from_fourier(vorticity * self.induction, self.shape) + self.mean

    @property
    def velocity(self) -> Tensor:
        return self._velocity(self.vorticity)

    def _rates(self, vorticity: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        velocity = self._velocity(vorticity)
        slopes = from_fourier(vorticity * self.derivative, self.shape)
        carried = to_fourier((velocity * slopes).sum(1, keepdim=True)) * self.kept
        if not points.numel():
            return -carried, points
        cells = (points + 0.5) / self.cell - 0.5
        return -carried, sample_spline(spline_coefficients(velocity, True), cells, True)

    def advance(self, time: float, points: Tensor | None = None) -> Tensor:
        """Go on for `time`, and return where that takes `points`, (1, 2, ·, ·), in pixels.

        The steps are fourth-order Runge-Kutta, with an integrating factor for the viscosity.
        """
        x = self.mean[..., :0] if points is None else points
        while time > 0:
            speed = float(self.velocity.abs().sum(1).max())
            dt = time / max(math.ceil(time * speed / (COURANT * self.cell)), 1)
            w, half = self.vorticity, torch.exp(-dt / 2 * self.decay)
            w1, x1 = self._rates(w, x)
            w2, x2 = self._rates(half * (w + dt / 2 * w1), x + dt / 2 * x1)
            w3, x3 = self._rates(half * w + dt / 2 * w2, x + dt / 2 * x2)
            w4, x4 = self._rates(half * (half * w + dt * w3), x + dt * x3)
            self.vorticity = half * (half * (w + dt / 6 * w1) + dt / 3 * (w2 + w3)) + dt / 6 * w4
            x, time = x + dt / 6 * (x1 + 2 * (x2 + x3) + x4), time - dt
        return x
