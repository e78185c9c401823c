"""The cost of one gradient in the main paper's methods C, D and E: python -m benchmarks.paper_steps

`wavelet_map` takes the curl by FFT in D and E alike, and differentiates by autograd. Here each
gradient is written out step by step, with the transforms that algorithms 1 to 4 and 6 list and no
others. A wavelet transform is one matrix product for each axis, which at the paper's size is
quicker than filter banks. A divergence-free one has the derivative folded into its matrix.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfbm.experiments.base import markdown
from torchfbm.experiments.paper import Paper
from torchfbm.ops.grids.torus import Torus
from torchfbm.ops.interpolation.spline import sample_spline, spline_coefficients
from torchfbm.ops.interpolation.warp import positions
from torchfbm.ops.spectral.fourier import filter_field, from_fourier, power, to_fourier
from torchfbm.ops.spectral.wavenumbers import squared_wavenumber, wavevector
from torchfbm.ops.wavelets.connection import separable_power
from torchfbm.ops.wavelets.transform import orthogonal_filters, wavelet_matrix

from .timing import take_turns

Force = Callable[[Tensor], Tensor]  # from a flow to the data term's gradient at each pixel


def data_force(frame0: Tensor, frame1: Tensor) -> Force:
    """The gradient of ½ Σ (frame1(x + u) - frame0)², which every method needs alike."""
    spline = spline_coefficients(frame1, periodic=True)

    def force(flow: Tensor) -> Tensor:
        flow = flow.detach().requires_grad_()
        difference = sample_spline(spline, positions(flow), True) - frame0
        return torch.autograd.grad(difference, flow, difference.detach())[0]

    return force


class Gradients:
    """Of the data term plus the prior, summed over a square of `n` pixels a side."""

    def __init__(self, n: int, hurst: float, wavelet: str, dtype: torch.dtype) -> None:
        like, torus = (dtype, torch.device("cpu")), Torus.of((n, n))
        self.hurst, self.wavelet, self.size = hurst, wavelet, (n, n)
        self.values = wavelet_matrix(orthogonal_filters(wavelet), n, *like)  # a wavelet in each row
        k, k2 = wavevector(torus, *like), squared_wavenumber(torus, *like)
        self.slopes = torch.fft.irfft(1j * k[0, 0] * torch.fft.rfft(self.values), n)
        self.precision = k2 ** (hurst + 2)
        self.across = torch.stack([k[1], -k[0]]) * power(k.square().sum(0), -0.5)
        self.coloured = self.across * power(k2, -(hurst + 1) / 2)

    def _transform(self, field: Tensor) -> Tensor:
        return self.values @ field @ self.values.mT

    def _inverse(self, coefficients: Tensor) -> Tensor:
        return self.values.mT @ coefficients @ self.values

    def _colour(self, field: Tensor) -> Tensor:
        """The Leray projection and the fractional integral, in one pair of FFTs."""
        spectrum = (self.across * to_fourier(field)).sum(1, keepdim=True)
        return from_fourier(self.coloured * spectrum, self.size)

    def _data_part(self, d: Tensor, force: Force) -> Tensor:
        """Algorithm 4, then step i of algorithms 3 and 6."""
        w, s = self.values, self.slopes
        along_x, along_y = force(torch.cat([s.mT @ d @ w, -(w.mT @ d @ s)], 1)).split(1, 1)
        return s @ along_x @ w.mT - w @ along_y @ s.mT

    def c(self, eps: Tensor, force: Force) -> Tensor:
        """Algorithms 1 and 2."""
        return self._transform(self._colour(force(self._colour(self._inverse(eps))))) + eps

    def d(self, d: Tensor, force: Force) -> Tensor:
        """Algorithms 3 and 4."""
        prior = self._transform(filter_field(self._inverse(d), self.precision, True))
        return self._data_part(d, force) + prior

    def e(self, d: Tensor, force: Force) -> Tensor:
        """Algorithms 6 and 4, which take no FFT."""
        return self._data_part(d, force) + separable_power(d, self.wavelet, self.hurst + 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100)
    args, paper, rows = parser.parse_args(), Paper(), []
    for hurst in (1 / 3, 1.0):
        frame0, frame1, _ = paper.pair(hurst)
        steps = Gradients(paper.size, hurst, paper.wavelet, frame0.dtype)
        x = 1e-3 * torch.randn(1, 2, *steps.size, generator=paper.generator())
        forces = {"the whole gradient": data_force(frame0, frame1), "without the warp": lambda u: u}
        for name, force in forces.items():
            calls = {
                "C": partial(steps.c, x, force),
                "D": partial(steps.d, x[:, :1], force),
                "E": partial(steps.e, x[:, :1], force),
            }
            c, d, e = take_turns(calls, args.rounds, 3).values()
            times = (f"{1e3 * np.median(seconds):.1f}" for seconds in (c, d, e))
            rows.append([f"{hurst:.2f}", name, *times, f"{np.median(np.divide(e, d)):.2f}"])
    print(markdown(["H", "work", "C (ms)", "D (ms)", "E (ms)", "E / D"], rows))


if __name__ == "__main__":
    main()
