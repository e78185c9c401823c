"""Block cross-correlation: a start for displacements that are too large for gradients."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.cache import cached
from ..core.dense import multiply_along
from ..core.precision import TINY
from ..core.reductions import median
from ..core.shapes import axes_of, size_of
from ..ops.spectral.fourier import squared_magnitude
from .frames import Level

WINDOW = {2: 32, 3: 16}  # cells a side, in 2D and 3D; wider reaches further but blurs shear
ADVANCE = 0.75  # of a window, at most, from one to the next; less costs more windows
CLEAR_PEAK = 4.5  # in standard deviations of the correlation; chance reaches about 3.5
AGREEMENT = 3  # cells by which neighbouring windows may differ
FEW_WINDOWS = 4  # with no more than these, a peak needs no neighbour to confirm it
LEAST_PEAK = 1e-6  # above the round-off that is all that a blank window has
CAP = 2  # standard deviations at which the intensity levels off


def _starts(n: int, window: int) -> list[int]:
    """Where windows begin that cover n cells evenly, and overlap."""
    gaps = math.ceil((n - window) / (window * ADVANCE))
    return [round(i * (n - window) / max(gaps, 1)) for i in range(gaps + 1)]


@cached
def _axis_maps(
    n: int, window: int, period: int, cells: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The cells of each window, and the matrix that interpolates windows to the flow's grid."""
    starts = torch.tensor(_starts(n, window))
    # The outer windows' shifts hold up to the borders, and meet across the padding.
    ends = torch.tensor([0.0, n, period])
    knots = torch.cat([ends[:1], starts + window / 2, ends[1:]])
    owner = torch.tensor([0, *range(len(starts)), len(starts) - 1, 0])
    x = (torch.arange(cells) + 0.5) * (period / cells)
    right = torch.searchsorted(knots, x)
    share = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
    below, above = (F.one_hot(owner[i], len(starts)).float() for i in (right - 1, right))
    matrix = torch.lerp(below, above, share[:, None])
    return (starts[:, None] + torch.arange(window)).to(device), matrix.to(device, dtype)


def _peaks(blocks: Tensor, ndim: int) -> Tensor:
    """Each block's shift, (B, d, *blocks), or NaN where no peak stands out."""
    axes, window = tuple(range(-ndim, 0)), blocks.shape[-ndim:]
    first, second = torch.fft.rfftn(blocks - blocks.mean(axes, keepdim=True), dim=axes).chunk(2)
    product = (second * first.conj()).sum(1)
    # Half whitening sharpens the peak of smooth images without drowning it in noise.
    product = product * (squared_magnitude(product) + TINY).rsqrt().sqrt()
    correlation = torch.fft.irfftn(product, window, axes).flatten(-ndim)
    height, index = correlation.max(-1)
    clear = height > CLEAR_PEAK * correlation.square().mean(-1).sqrt() + LEAST_PEAK
    shifts = []
    for n in reversed(window):
        shifts.append((index % n + n // 2) % n - n // 2)
        index = index // n
    return torch.where(clear[:, None], torch.stack(shifts, 1).to(blocks.dtype), math.nan)


def _median_test(shifts: Tensor) -> Tensor:
    """Replace outliers and gaps by the median of their neighbours, or else by zero."""
    ndim = shifts.ndim - 2
    around = F.pad(shifts, [1, 1] * ndim, value=math.nan)
    for axis in range(2, 2 + ndim):
        around = around.unfold(axis, 3, 1)
    around = around.flatten(-ndim)
    local = median(around)
    # A lone peak among many windows is more likely chance than motion.
    votes = ((around - local[..., None]).abs().amax(1, keepdim=True) <= AGREEMENT).sum(-1)
    needed = 2 if math.prod(size_of(shifts)) > FEW_WINDOWS else 1
    local = torch.where(votes >= needed, local, math.nan)
    agrees = (shifts - local).abs().amax(1, keepdim=True) <= AGREEMENT
    return torch.where(agrees, shifts, local).nan_to_num()


def levelled(frames: Tensor) -> Tensor:
    """Frames with their intensity capped, which stops a few bright particles from deciding."""
    spread = frames.square().mean(axes_of(frames), keepdim=True).sqrt()
    return torch.tanh(frames / (CAP * spread + TINY))


def match_blocks(level: Level, flow: Tensor) -> Tensor:
    """`flow`, corrected by the whole cells that best match the frames aligned along it."""
    frame0, frame1, valid, _ = level.align(flow)
    blocks, ndim = levelled(torch.cat([frame0 * valid, frame1 * valid])), flow.shape[1]
    maps = [
        _axis_maps(n, min(WINDOW[ndim], n), period, cells, flow.dtype, flow.device)
        for n, period, cells in zip(
            level.cover, level.cells.shape, level.grid.torus.shape, strict=True
        )
    ]
    for axis, (cells, _) in enumerate(maps, 2):
        blocks = blocks.index_select(axis, cells.flatten()).unflatten(axis, cells.shape)
        blocks = blocks.movedim(axis + 1, -1)
    shifts = _median_test(_peaks(blocks, ndim))
    for axis, (_, matrix) in enumerate(maps, -ndim):
        shifts = multiply_along(matrix, shifts, axis)
    spacing = flow.new_tensor(level.cells.spacing[::-1]).reshape(-1, *[1] * ndim)
    return flow + shifts * spacing
