"""Section 5.2 of Héas, Dérian and Kadri Harouna: denoising a scalar fBm."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..analysis import radial_spectrum
from ..inverse.restoration import restore
from ..ops.spectral.fourier import isotropic_filter
from ..plot.canvas import panels, save, show
from ..priors.sampling import sample_scalar_fbm
from .base import Experiment, Result, Results, bracket_minimum, need_scikit_image, write_tables

METHODS = ("observed", "laplacian", "total-variation", "non-local-means", "restore", "wiener")
PUBLISHED = {"observed": 23.40, "laplacian": 26.42, "restore": 26.48}


def psnr(estimate: Tensor, truth: Tensor) -> float:
    return -10 * math.log10(float((estimate - truth).square().mean()))


@dataclass(frozen=True, kw_only=True)
class Restoration(Experiment):
    """`restore` is told nothing; "wiener" knows the spectrum; the others are tuned on the truth."""

    size: int = 128
    hurst: float = 0.0
    psnr: float = 23.4
    draws: int = 5

    def __post_init__(self) -> None:
        need_scikit_image()

    def jobs(self) -> dict[str, tuple[Any, ...]]:
        return {f"draw{draw}": (draw,) for draw in range(self.draws)}

    def run(self, *arguments: Any) -> Result:
        from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

        generator, noise = self.generator(arguments[0]), 10 ** (-self.psnr / 20)
        field = sample_scalar_fbm(self.size, self.hurst, generator=generator)
        amplitude = 1 / float(field.max() - field.min())
        truth = (field - field.min()) * amplitude
        observed = truth + noise * torch.randn(truth.shape, generator=generator)
        array = observed[0, 0].numpy()

        def penalised(weight: float, order: float) -> Tensor:
            return isotropic_filter(observed, lambda k2: 1 / (1 + weight * k2**order), True)

        def tuned(method: Callable[[float], Any], guess: float) -> Tensor:
            def attempt(value: float) -> Tensor:
                return torch.as_tensor(method(value)).reshape(truth.shape)

            return attempt(bracket_minimum(lambda value: -psnr(attempt(value), truth), guess, 1.3))

        fields = (
            observed,
            tuned(lambda weight: penalised(weight, 2), 0.1),
            tuned(lambda weight: denoise_tv_chambolle(array, weight), noise / 2),
            tuned(lambda h: denoise_nl_means(array, 3, 5, h, sigma=noise), noise / 2),
            restore(observed.to(self.device), periodic=True).field.cpu(),
            penalised((noise / amplitude) ** 2, self.hurst + 1),
        )
        return {"truth": truth, **dict(zip(METHODS, fields, strict=True))}

    def report(self, results: Results, out: Path) -> None:
        rows = []
        for method in METHODS:
            scores = [psnr(r[method], r["truth"]) for r in results.values()]
            best = [psnr(r["wiener"], r["truth"]) for r in results.values()]
            rows.append(
                {
                    "method": method,
                    "mean PSNR (dB)": sum(scores) / len(scores),
                    "largest gap to wiener": max(b - s for b, s in zip(best, scores, strict=True)),
                    "published": PUBLISHED.get(method, math.nan),
                }
            )
        write_tables(out, rows)
        first, (figure, axes) = results[0,], panels(1, 5, 3.2, 3.3)
        for panel, name in zip(
            axes[0], ("truth", "observed", "laplacian", "restore"), strict=False
        ):
            show(panel, first[name], name).set_clim(0, 1)
            k, spectrum = radial_spectrum(first[name], periodic=True)
            axes[0, -1].loglog(k, spectrum[0], label=name)
        axes[0, -1].set(title="spectra", xlabel="k (rad/px)", ylabel="E(k)")
        axes[0, -1].legend(frameon=False)
        save(figure, out / "figure.png")
