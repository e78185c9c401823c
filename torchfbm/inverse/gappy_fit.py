"""The fBm plus white noise under which the known pixels of a field are most probable.

The likelihood and its search are those of `reconstruct`. The spectrum is that of `fit_spectrum`.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..flow.vectors.notes import FEWEST_VALUES, UNSETTLED
from ..flow.vectors.spectra import HURST, LOG_RANGE
from ..ops.spectral.power_law import log_precision
from ..ops.spectral.wavenumbers import mode_count
from ..ops.spectral.whittle import QUIETEST, Spectrum
from ..solvers.kriging.likelihood import Likelihood, Slopes
from ..solvers.kriging.scoring import Optimum, Unknown, maximise
from .pixel_blocks import PixelBlocks, Pixels

# Values in the fit. The first count finds a start cheaply; the second tells the noise to about 1%.
FIRST_VALUES, MOST_VALUES = 1000, 8000
FEWEST_BOXES = 500  # about; larger boxes hold less noise, but fewer tell H less well
STEPS = 40  # of scoring, at most; most fits take under ten
FLAT = 1e-12  # the amplitude and the noise of a constant field, for a solve that needs some


class _Model:
    """The restricted likelihood of the `blocks`, in which the means are free.

    The unknowns are H and two logarithms: of the noise's variance, and of the field's spectrum
    midway between its longest and shortest waves. Those that are `given` are kept.
    """

    def __init__(self, blocks: PixelBlocks, given: dict[str, float]) -> None:
        self.blocks, self.given, values = blocks, given, blocks.values
        means = torch.eye(blocks.width).to(values).repeat(values.numel() // blocks.width, 1)
        self.columns = torch.cat([values.reshape(-1, 1), means], 1)
        self.longest = 2 * math.pi / max(blocks.torus.period)
        self.log_middle = math.log(self.longest)  # of k²

    def unknowns(self, variance: float) -> list[Unknown]:
        """For values of this `variance`, which the search at first puts down to the field.

        Each has bounds. H and the noise have weak priors, which decide only where the data cannot.
        That of the noise is about 5% of the values' spread, give or take a factor of 50.
        """
        unit = partial(self.densities, {"field": 0.0, "hurst": HURST.start} | self.given)
        total = math.log(variance)
        field = total - math.log(self.blocks.covariance(unit).amax())
        return [
            Unknown("field", field, field - LOG_RANGE, field + LOG_RANGE, stride=3.0),
            HURST,
            Unknown("noise", total - 4, total - LOG_RANGE, total + 2, total - 6, 8.0, 3.0),
        ]

    def densities(self, values: dict[str, float], k: Tensor, by_hurst: bool = False) -> Tensor:
        """The spectrum, or its derivative by H. The mean is like the longest wave."""
        log_k2 = 2 * k.clamp_min(self.longest).log() - self.log_middle
        density = (values["field"] - log_precision(log_k2, values["hurst"], k.ndim)).exp()
        density = -log_k2 * density if by_hurst else density
        return torch.stack([density, torch.zeros_like(density), density])

    def named(self, point: np.ndarray) -> dict[str, float]:
        names = [name for name in ("field", "hurst", "noise") if name not in self.given]
        return self.given | dict(zip(names, point.tolist(), strict=True))

    def _variance(self, values: dict[str, float]) -> Tensor:
        return math.exp(values["noise"]) / self.blocks.counts.clamp_min(1)

    def likelihood(self, point: np.ndarray) -> Likelihood:
        values, blocks = self.named(point), self.blocks
        densities = partial(self.densities, values)
        known, variance = blocks.counts > 0, self._variance(values)
        return Likelihood([blocks], self.columns, known, densities, variance)

    def slopes(self, point: np.ndarray) -> Slopes:
        values, flags = self.named(point), [False] if "hurst" in self.given else [False, True]
        return Slopes(
            [partial(self.densities, values, by_hurst=flag) for flag in flags],
            [] if "noise" in self.given else [self._variance(values)],
        )

    def maximise(self, unknowns: list[Unknown], start: dict[str, float]) -> Optimum:
        free = [unknown for unknown in unknowns if unknown.name not in self.given]
        point = np.array([start[unknown.name] for unknown in free])
        return maximise(free, point, self.likelihood, self.slopes, STEPS)

    def spectrum(self, point: np.ndarray) -> Spectrum:
        """The spectrum at a `point`, with no less noise than gaps can be filled at."""
        values = self.named(point)
        amplitude = math.sqrt(self.densities(values, torch.ones_like(self.blocks.k))[0].amax())
        noise = math.hypot(math.exp(values["noise"] / 2), QUIETEST * amplitude)
        return Spectrum(values["hurst"], amplitude, noise)

    def unsettled(self, optimum: Optimum) -> str | None:
        """The amplitude is judged at the wavelength that the data tell best, as if H were known."""
        covariance = optimum.covariance
        through_hurst = 0 if "hurst" in self.given else covariance[0, 1] ** 2 / covariance[1, 1]
        if covariance[0, 0] - through_hurst > UNSETTLED**2:
            return "they do not tell the field from noise"
        return None if optimum.converged else "it was still moving when it ran out of steps"


def _varies(pixels: Pixels) -> bool:
    channels = zip(pixels.values, pixels.counts > 0, strict=True)
    return any(bool((values[known].diff() != 0).any()) for values, known in channels)


def _box_side(pixels: Pixels, density: Tensor, noise: float) -> int:
    """The side of the boxes whose means tell a field of this spectral `density` best.

    Boxes grow while the field varies less within one than the `noise` leaves in its mean.
    """
    size, count, side = pixels.values.shape[1:], int(pixels.counts.any(0).sum()), 1
    powers = density * pixels.gain * mode_count(pixels.torus.shape, density.dtype, density.device)
    while count / side ** len(size) > FEWEST_BOXES and side < min(size):
        within = float((powers * (1 - pixels.box_gain(side + 1))).sum())
        if within / math.prod(pixels.torus.shape) > noise**2 / (side + 1) ** len(size):
            break
        side += 1
    return side


def fit_known_pixels(
    pixels: Pixels, hurst: float | None, noise: float | None
) -> tuple[Spectrum, str | None]:
    """The most probable spectrum, and why the data do not settle it, if they do not.

    The values are about their channels' means. A given `hurst` or `noise` is kept.
    """
    count = int(pixels.counts.sum())
    few = count - len(pixels.values) < FEWEST_VALUES
    cause = f"too few values are known ({count})" if few else None
    given = {} if hurst is None else {"hurst": float(hurst)}
    if not _varies(pixels):
        return Spectrum(given.get("hurst", HURST.start), FLAT, FLAT), cause
    given |= {} if noise is None else {"noise": 2 * math.log(noise)}
    model = _Model(PixelBlocks(pixels, FIRST_VALUES), given)
    unknowns = model.unknowns(float(pixels.values.square().sum()) / count)
    optimum = model.maximise(unknowns, {unknown.name: unknown.start for unknown in unknowns})
    if optimum.likelihood.freedom + model.blocks.width < count:  # some values were left out
        model = _Model(PixelBlocks(pixels, MOST_VALUES), given)
        optimum = model.maximise(unknowns, model.named(optimum.values))
    values = model.named(optimum.values)
    # Under much noise the field shows only in means over many pixels, so a few do not tell it.
    side = _box_side(pixels, model.densities(values, pixels.k)[0], math.exp(values["noise"] / 2))
    if side > 1 and (boxes := pixels.binned(side)).counts.any():
        model = _Model(PixelBlocks(boxes, MOST_VALUES), given | {"noise": values["noise"]})
        optimum = model.maximise(unknowns, values)
    return model.spectrum(optimum.values), cause or model.unsettled(optimum)
