"""Cross-correlation of plane frames by FFT, and what its peaks say of other possible motions."""

import math

import torch
from torch import Tensor

from ..core.precision import CPU, TINY
from ..core.shapes import sample_mean, size_of
from ..ops.grids.borders import taper
from ..ops.grids.torus import pixel_grid
from ..ops.spectral.filters import binomial_blur, block_mean
from ..ops.spectral.fourier import squared_magnitude
from .frames import Level
from .patches import Patches

# In standard deviations of a window's correlation: the highest shift between unrelated windows
# reaches about the first, and hardly ever the second.
CHANCE_PEAK, SURE_PEAK = 3.5, 5.0
WIDEST = 128  # cells a side, in which a texture's repeats are looked for
CROP = 48  # cells a side, on which turns and strains are tried
# Between the turns that are tried, in degrees, and between the strains; and the largest of each.
# Half a step misplaces the edge of the crop by a cell.
TURNS, STRAINS = (5, 45), (0.09, 0.3)


def evened(frames: Tensor) -> Tensor:
    """Frames in which each feature has about the same contrast, so that no bright one decides."""
    power = binomial_blur(frames.square(), False)
    return frames * (power + power.sqrt().mean((-2, -1), keepdim=True) ** 2 + TINY).rsqrt()


def cross_spectrum(both: Tensor) -> Tensor:
    """Of windows, (2n, C, rows, columns), of which the first n are from the first frame."""
    first, second = torch.fft.rfft2(both - both.mean((-2, -1), keepdim=True)).chunk(2)
    return (second * first.conj()).sum(1)


def sharpened(spectrum: Tensor) -> Tensor:
    """Half whitening sharpens the peak of smooth images without drowning it in noise."""
    return spectrum * (squared_magnitude(spectrum) + TINY).rsqrt().sqrt()


def peaks(planes: Tensor) -> tuple[Tensor, Tensor]:
    """For correlations, (n, rows, columns): each one's peak (n, 2) in cells, and its z-score."""
    rows, columns = planes.shape[1:]
    height, index = planes.flatten(1).max(1)
    each, y, x = torch.arange(len(planes), device=planes.device), index // columns, index % columns

    def refined(at: Tensor, n: int, before: Tensor, after: Tensor) -> Tensor:
        vertex = (after - before) / (2 * (2 * height - before - after) + TINY)
        return (at + n // 2) % n - n // 2 + vertex

    across = refined(x, columns, planes[each, y, x - 1], planes[each, y, (x + 1) % columns])
    down = refined(y, rows, planes[each, y - 1, x], planes[each, (y + 1) % rows, x])
    return torch.stack([across, down], 1), height / (planes.square().mean((1, 2)).sqrt() + TINY)


def centre_of(field: Tensor, side: int) -> Tensor:
    top, left = (max(n - side, 0) // 2 for n in size_of(field))
    return field[..., top : top + side, left : left + side]


def _own_score(both: Tensor, shifts: Tensor) -> Tensor:
    """The windows' correlation at their `shifts`, over the root sum of squares of its terms.

    That is about the root of the number of features that match. One pair of particles can make a
    high peak in a sparse window, but not a high score.
    """
    first, second = both.chunk(2)
    for axis, shift in zip((-1, -2), shifts.round().long().T, strict=True):
        cells = torch.arange(n := both.shape[axis], device=both.device).view(-1, *[1] * (-1 - axis))
        second = second.take_along_dim((cells + shift.view(-1, 1, 1, 1)) % n, axis)
    terms = block_mean((first * second).sum(1, True), 2).flatten(1)
    return terms.sum(1) / (terms.norm(dim=1) + TINY)


def odd_peaks(both: Tensor) -> tuple[Tensor, Tensor]:
    """For aligned windows: a second motion's shift in cells, or 0, and whether it is beyond chance.

    What is already aligned correlates alike at opposite shifts, so it is not in the odd part.
    """
    odd = 1j * sharpened(cross_spectrum(both)).imag
    shifts, scores = peaks(torch.fft.irfft2(odd, size_of(both)))
    sure = scores.minimum(_own_score(both, shifts)) > SURE_PEAK
    return shifts * (scores > CHANCE_PEAK)[:, None], sure


def repetition(first: Tensor, second: Tensor | None = None) -> Tensor:
    """The next peak of a frame's correlation with itself or an aligned one, over the first."""
    size = size_of(first := centre_of(first, WIDEST))
    if second is None:
        spectrum = squared_magnitude(torch.fft.rfft2(first - sample_mean(first))).sum(1)
    else:
        spectrum = cross_spectrum(torch.cat([first, centre_of(second, WIDEST)]))
    rows, columns = (n // 4 + 1 for n in size)
    plane = torch.fft.irfft2(spectrum, size).roll((rows, columns), (1, 2))
    plane = plane[:, : 2 * rows + 1, : 2 * columns + 1]
    highest = plane.unfold(1, 3, 1).amax(-1).unfold(2, 3, 1).amax(-1)
    tops = highest * (plane[:, 1:-1, 1:-1] == highest)
    tops[:, rows - 2 : rows + 1, columns - 2 : columns + 1] = 0
    return tops.amax((1, 2)) / (plane[:, rows, columns].abs() + TINY)


def period_of(frame: Tensor) -> float:
    """The wavelength of the strongest wave in one frame, (1, C, ...), in cells."""
    frame = centre_of(frame, WIDEST)
    power = squared_magnitude(torch.fft.rfft2(frame - frame.mean())).sum((0, 1))
    row, column = divmod(int(power.argmax()), power.shape[1])
    rows, columns = size_of(frame)
    return 1 / max(
        math.hypot(min(row, rows - row) / rows, column / columns), 1 / max(rows, columns)
    )


def _gradients(before: float) -> Tensor:
    """Of the flows that are tried, (n, 2, 2), if vectors sit this share of the way along a path.

    At its midpoint, a turn by θ has the gradient 2 tan(θ / 2).
    """
    turns = [2 * math.tan(math.radians(n) / 2) for n in range(-TURNS[1], TURNS[1] + 1, TURNS[0])]
    rates = [STRAINS[0] * n for n in range(-3, 4)]
    strains = [[[a, b], [b, -a]] for a in rates for b in rates if 0 < math.hypot(a, b) < STRAINS[1]]
    midway = torch.tensor([*([[0, -w], [w, 0]] for w in turns), *strains], device=CPU)
    return torch.linalg.solve(torch.eye(2, device=CPU) + (before - 0.5) * midway, midway)


def best_affine(level: Level, sample: int) -> Tensor:
    """The turn or the strain under which the middle of the frame correlates best: (2, 3).

    Its first column is the displacement at the centre, and the others are its gradient.
    """
    like = level.pair.images
    size = tuple(min(n, CROP) for n in level.cover)
    offsets = pixel_grid(size, like.dtype, like.device) + 0.5
    offsets -= like.new_tensor(size[::-1]).view(2, 1, 1) / 2
    gradients = _gradients(level.before).to(like)
    flows = (gradients @ offsets.flatten(1)).transpose(0, 1) * level.spacing
    cells = offsets.flatten(1)[:, None] + like.new_tensor(level.cover[::-1]).view(2, 1, 1) / 2
    first, second, valid, _ = level.pair.align_at(sample, cells, flows)
    both = (torch.cat([first, second]) * valid).transpose(1, 2).flatten(0, 1).unflatten(2, size)
    both = evened(both) * taper(size, 0.3, like.dtype, like.device)
    shifts, scores = peaks(torch.fft.irfft2(sharpened(cross_spectrum(both)), size))
    best = scores.argmax()
    radius = min(size) // 2
    lengths = like.new_tensor([1, *[radius * level.spacing] * 2])
    motion = torch.cat([level.spacing * shifts[best, :, None], gradients[best]], 1) * lengths
    patch = Patches(level, sample, like.new_tensor([level.cover[::-1]]) / 2, radius)
    return patch.fit(motion[None], 5)[0][0] / lengths
