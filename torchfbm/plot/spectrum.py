"""A result's energy spectrum, with its slope where it follows a power law."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from scipy.ndimage import distance_transform_edt, find_objects, gaussian_filter

from ..analysis import radial_spectrum
from ..io import Calibration, FlowField
from ..io.field import Units
from .canvas import plain, with_unit

FEWEST = 16  # vectors a side
# A slope is drawn only for a flow that passes all of these.
HOLES = 0.2  # the most that may be unknown, within the rectangle round what is known
FAINT = 0.05  # pixels; a flow that varies less is mostly the estimate's noise
FAINT_SHARE = 0.01  # the same for a flow without pixels, as a share of its RMS speed
RANGE = 3.0  # the least ratio of the band's last wavenumber to its first
BEND = 1.2  # the most by which the slopes of the band's two halves differ
SCATTER = 0.4  # the most RMS distance of log E from the line


class Spectrum(NamedTuple):
    """In the width of the grid's cells. `line` is log E's slope and intercept over the `band`."""

    k: np.ndarray
    energy: np.ndarray
    band: slice
    line: np.ndarray | None


def _power_law(k: np.ndarray, energy: np.ndarray) -> np.ndarray | None:
    if len(k) < 6 or k[-1] < RANGE * k[0]:
        return None
    x, y = np.log(k), np.log(energy)
    middle = int(np.clip(np.searchsorted(x, (x[0] + x[-1]) / 2), 3, len(x) - 3))
    line, low, high = (np.polyfit(x[p], y[p], 1) for p in np.s_[:, : middle + 1, middle - 1 :])
    straight = abs(low[0] - high[0]) < BEND and np.std(y - np.polyval(line, x)) < SCATTER
    return line if straight else None


def typical_resolution(field: FlowField) -> float | None:
    """In pixels: the median over the measured vectors, if the field has one."""
    if field.resolution is None or not field.evidence.any():
        return None
    return float(np.median(field.resolution[field.evidence]))


def find_spectrum(field: FlowField) -> Spectrum | None:
    """Of the known vectors' components in the plane, or None if they are too few or all alike."""
    box = next(iter(find_objects(field.known.astype(np.int8))), np.s_[:0, :0])
    flow, unknown = field.flow[:2, *box].astype(np.float64), ~field.known[box]
    if min(unknown.shape) < FEWEST:
        return None
    variation = np.sqrt(flow[:, ~unknown].var(1).sum())
    speed = np.sqrt(np.square(flow[:, ~unknown]).sum(0).mean())
    faint = FAINT if isinstance(field.calibration, Calibration) else FAINT_SHARE * speed
    if unknown.any():
        # A smooth fill adds less false power than the holes' edges would.
        rows, columns = distance_transform_edt(unknown, return_distances=False, return_indices=True)
        nearest = flow[:, rows, columns]
        flow = np.where(unknown, gaussian_filter(nearest, (0, 3, 3)), nearest)
    spacing = [cell / field.cells[0] for cell in field.cells]
    found = radial_spectrum(torch.from_numpy(flow)[None], spacing=spacing)
    k, energy = (x.flatten().numpy() for x in found)
    if len(k) < FEWEST // 2:  # a strip, no wider than a few of its long cells
        return None
    # Past the estimate's resolution the prior makes the spectrum plunge; stop where it sets in.
    enstrophy = (energy * k**2).cumsum()
    resolved = min(max(int((enstrophy < 0.95 * enstrophy[-1]).sum()), 5), len(k) - 1)
    if not (energy[: resolved + 1] > 0).all():
        return None
    band = slice(max(int(energy[: resolved - 3].argmax()), resolved // 8, 1), resolved)
    # A mean flow has lost its eddies, and has steps wherever its count changes.
    turbulent = not field.statistics and unknown.mean() < HOLES and variation > faint
    return Spectrum(k, energy, band, _power_law(k[band], energy[band]) if turbulent else None)


def _energy_unit(units: Units) -> str:
    if isinstance(units, Calibration):
        return f"{units.length}³/{units.time}²"
    return units.length and units.speed and f"({units.speed})² {units.length}"


def draw_spectrum(axes: Axes, field: FlowField) -> None:
    axes.set_title("Energy spectrum", loc="left")
    if (spectrum := find_spectrum(field)) is None:
        axes.text(
            0.5, 0.5, "uniform, or too little measured", ha="center", transform=axes.transAxes
        )
        axes.set(xticks=[], yticks=[])
        return
    units, (cells, _, band, line) = field.calibration, spectrum
    length = field.cells[0] * units.length_factor
    scale = length * float(units.factors[0, 0, 0]) ** 2
    k, energy = cells / length, spectrum.energy * scale
    axes.loglog(k, energy, "k", label="estimate")
    if line is not None:
        fitted = scale * np.exp(np.polyval(line, np.log(cells[band])))
        axes.loglog(k[band], fitted, "C3--", label=f"slope {line[0]:.2f}")
    low, high = 0.8 * k[0], min(4 * k[band.stop], k[-1])
    if (resolution := typical_resolution(field)) is not None:
        wavelength = resolution * units.length_factor
        label = plain(f"resolution, {wavelength:.3g} {units.length}")
        axes.axvline(limit := 2 * np.pi / wavelength, color="0.4", linestyle=":", label=label)
        low, high = min(low, 0.8 * limit), max(high, 1.25 * limit)
    axes.legend(frameon=False, title="no power law" if line is None else None)
    axes.set(xlim=(low, high), ylim=(energy[band.stop] / 1e4, 3 * energy.max()))
    axes.set_xlabel(plain(with_unit("k", units.length and f"rad/{units.length}")))
    axes.set_ylabel(plain(with_unit("E(k)", _energy_unit(units))))
    # Over a short range Matplotlib labels every minor tick, and the labels collide.
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 40 * low else (1,)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
