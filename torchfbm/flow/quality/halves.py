"""A check that needs no true flow: what two halves of the particles agree on is really there.

Each half is solved with one prior for the whole frame, so that no place has a band filtered away.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.precision import LOG_NEGLIGIBLE, VANISHING
from ...core.shapes import corner
from ...images.seeding import bright_side_up, matched_peaks, particle_diameter, random_half
from ...ops.grids.flow_grid import FlowGrid
from ...ops.spectral.filters import local_mean
from ...ops.spectral.fourier import from_fourier
from ...ops.spectral.octave_filter import to_parts
from ...ops.spectral.wavenumbers import squared_wavenumber
from ...priors.fbm import FractionalBrownian
from ...solvers.loop import solve_map
from ...solvers.schedule import Fit, Stage
from ...terms.binding import Binding
from ..pair import Optimum, bind
from ..readout import Extras, as_estimate, read_out
from ..result import FlowEstimate
from ..task import Task, solving
from ..uncertainty.locking import peak_locking
from ..uncertainty.model_error import curl
from ..uncertainty.resolution import share_above

# Both halves start from the flow of all particles, and take steps enough to forget it.
SCHEDULE = (Stage(steps=3, iterations=12, fit=Fit.EVERY_STEP), Stage(steps=3, iterations=16))
STEP = math.log(2) / 2  # between the bands, in log wavelength
BAND_WIDTH = 0.25  # the standard deviation of each, in the same measure
SHORTEST = 2.5  # cells, for the first band; the last is as long as the frame's shorter side
WINDOW = 0.65  # wavelengths; the Gaussian window over which the halves are compared
AGREED = 0.5  # the correlation from which they agree


class Check(NamedTuple):
    """What `check` found. Lengths are in pixels, and maps are (H, W)."""

    estimate: FlowEstimate  # from all particles, with its `resolution`
    vorticities: Tensor  # of the two halves
    wavelengths: Tensor
    correlation: Tensor  # of those, in each band: its quartiles over the measured places, (3, n)
    agreement: Tensor  # the map of the shortest wavelength on which they agree
    peaks: Tensor  # True at each distinct particle
    diameter: float
    locking: float  # the RMS bias towards whole pixels

    @property
    def agreed(self) -> float:
        """The wavelength where the median correlation falls to a half; inf if it is never more."""
        if (self.correlation[1] <= AGREED).all():
            return math.inf
        return float(_shortest_agreed(self.correlation[1], self.wavelengths))

    @property
    def stated(self) -> float:
        """The median resolution."""
        assert self.estimate.resolution is not None
        return float(self.estimate.resolution[self.estimate.measured].median())

    @property
    def seeding(self) -> float:
        """Distinct particles a pixel."""
        return float(self.peaks.sum() / self.estimate.measured.sum())


def _shortest_agreed(correlations: Tensor, wavelengths: Tensor) -> Tensor:
    """From the `correlations` in each band, along the first axis."""
    lead = correlations - AGREED
    return wavelengths[-1] * (-STEP * share_above(lead[:-1], lead[1:]).sum(0)).exp()


def _solve_half(task: Task, whole: Optimum, half: Tensor) -> Tensor:
    """The flow of one `half`, and below it the same with the noise that its prior held back."""
    frames, prior = copy.copy(whole.frames), task.parts.prior
    assert isinstance(prior, FractionalBrownian)
    frames.weights = half.to(whole.mean.dtype)
    term = bind(frames, task.parts, whole.grid)
    found = solve_map(term, replace(prior, varying=False), whole.mean, whole.grid, SCHEDULE)
    pull = found.linearise(found.mean).gradient / found.spectrum.response
    return torch.cat([found.mean, found.mean - pull])


def _correlations(
    flows: Tensor, grid: FlowGrid, seen: Tensor, wavelengths: Tensor
) -> Iterator[Tensor]:
    """The local correlation of two `flows`' vorticity in each band, on the frame's cells."""
    torus, spacing = grid.torus, max(grid.torus.spacing)
    log_k = squared_wavenumber(torus, flows.dtype, flows.device).log() / 2
    curls = to_parts(flows, torus, 1)[0]
    for wavelength in wavelengths.tolist():
        distance = (log_k - math.log(2 * math.pi / wavelength)) / BAND_WIDTH
        band = (-(distance**2) / 2).clamp_min(LOG_NEGLIGIBLE).exp()
        first, second = from_fourier(curls * band, torus.shape)[corner(grid.cover)].split(1)
        products = torch.cat([first * second, (first**2 + second**2) / 2], 1)
        shared, power = local_mean(products, seen, WINDOW * wavelength / spacing, False)[0]
        yield (shared / (power.abs() + VANISHING)).clamp(-1, 1)


def check(task: Task) -> Check:
    """Solve one grey plane pair, and then each of two random halves of its particles."""
    with solving(task.frame0.device):
        whole = task.solve()
        fields = read_out(task, whole, Extras(uncertainty=True))
        grid, measured = whole.grid, fields["measured"][:, None]
        seen = torch.nn.functional.interpolate(measured.to(whole.mean.dtype), grid.cover)
        if not seen.any():
            raise ValueError("no motion could be measured, so there is nothing to check")
        aligned = torch.cat(Binding(whole.frames, grid).level()().align(whole.mean)[:2])
        first, second = bright_side_up(aligned).split(1)
        diameter = particle_diameter(whole.frames.detail)
        half = random_half(first + second, diameter, torch.Generator().manual_seed(0))
        flows, raw = torch.stack([_solve_half(task, whole, each) for each in (half, ~half)], 1)
        first_band = math.log(SHORTEST * max(grid.torus.spacing))
        wavelengths = torch.arange(first_band, math.log(min(grid.size)), STEP).exp().to(flows)
        local = torch.stack(list(_correlations(raw, grid, seen, wavelengths)))
        quartiles = flows.new_tensor([0.25, 0.5, 0.75])
        agreement = _shortest_agreed(local, wavelengths)[None, None]
        found = (
            curl(grid.to_pixels(flows))[:, 0],
            wavelengths,
            torch.stack([band[seen[0, 0] > 0].quantile(quartiles) for band in local], 1),
            grid.blend_to_pixels(agreement)[0, 0],
            matched_peaks(first, second, measured)[0, 0],
        )
        locking = float(peak_locking(fields["flow"], measured, False).mean().sqrt())
    return Check(as_estimate(fields, single=True), *found, diameter, locking)
