"""Rivals of a flow: other motions, on the evidence's blocks, that might explain where it fails."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.shapes import corner, size_of, squared_length
from ...images.agreement import GAP
from ...images.blocks import WINDOW
from ...images.correlation import CROP, best_affine, evened, odd_peaks
from ...images.evidence import BLOCK, CHANCE, LEAST_SHARED, SPACING
from ...images.patches import PITCH
from ...ops.grids.torus import pixel_grid
from ...ops.spectral.filters import binomial_blur, block_mean, dilate, enlarge, fill_gaps
from .candidate import APART, LARGE, MARGIN, MOSTLY, Candidate, share_of
from .propagation import Propagation
from .pyramid import FINE_SPACING

MOST_WINDOWS = 256  # of a frame, in one round; those that fail most go first
# The log-odds by which a rival must win. The best of a window's thousand shifts must give more
# than chance does. A grown one has already passed on its patches.
SHIFT_MARGIN, GROWTH_MARGIN = 2.2, 0.5


def affine_rival(found: Candidate, wanted: Tensor) -> Tensor:
    """For each sample that is `wanted`: one turn or strain of the whole frame."""
    frames, vectors, spacing = found.frames, found.vectors.clone(), SPACING
    while spacing < FINE_SPACING and spacing * CROP < min(frames.size):
        spacing *= 2
    places = (pixel_grid(size_of(vectors), vectors.dtype, vectors.device) + 0.5) * SPACING * BLOCK
    x, y = places - vectors.new_tensor(frames.size[::-1]).view(2, 1, 1) / 2
    for sample in wanted.flatten().nonzero()[:, 0].tolist():
        shift, along_x, along_y = best_affine(frames.coarse(spacing), sample).T[..., None, None]
        vectors[sample] = shift + along_x * x + along_y * y
    return vectors


def _windows(frames: Tensor, tiles: tuple[int, ...]) -> Tensor:
    """Round each tile of half their width: (2, B, rows, columns, C, side, side)."""
    side, step = WINDOW[2], WINDOW[2] // 2
    ends = [n * step + step // 2 - cells for n, cells in zip(tiles, size_of(frames), strict=True)]
    padded = F.pad(frames, [step // 2, ends[1], step // 2, ends[0]]).unflatten(0, (2, -1))
    return padded.unfold(3, side, step).unfold(4, side, step).movedim(2, 4)


def _carried(found: Candidate) -> Tensor:
    """The vectors of the trusted blocks, carried across all others."""
    vectors, trusted = found.vectors, found.evidence.trusted()
    filled = fill_gaps(vectors, trusted.to(vectors.dtype))
    return filled.where(trusted.any((1, 2, 3), keepdim=True), vectors)


def shifted_rival(found: Candidate, failed: Tensor) -> tuple[Tensor, Tensor]:
    """The trusted flow, carried across the `failed` blocks, and shifted to where they correlate.

    With it come the blocks whose shift is a guess, since chance gives as high a peak.
    """
    level, vectors, base = found.level, found.vectors, _carried(found)
    first, second, valid, _ = level.pair.align(enlarge(base, BLOCK, level.cover))
    weights = binomial_blur(dilate(failed, 1).to(valid.dtype), False)
    weights = valid * enlarge(weights, BLOCK, level.cover)
    tile = WINDOW[2] // 2 // BLOCK
    counts = block_mean(failed.to(valid.dtype), tile)[:, 0]
    least = counts.flatten(1).topk(min(MOST_WINDOWS, counts[0].numel())).values[:, -1, None, None]
    chosen = (counts > 0) & (counts >= least)
    both = evened(torch.cat([first, second])) * weights.repeat(2, 1, 1, 1)
    shifts, sure = odd_peaks(_windows(both, counts.shape[1:])[:, chosen].flatten(0, 1))
    tiles = counts.new_zeros(*counts.shape, 3)
    tiles[chosen] = torch.cat([shifts * level.spacing, sure[:, None]], 1)
    tiles = F.interpolate(tiles.movedim(-1, 1), scale_factor=tile)[corner(size_of(vectors))]
    shifts, sure = tiles.split(2, 1)
    wanted = shifts.any(1, keepdim=True) & dilate(failed, MARGIN)
    if (ambiguous := found.frames.ambiguous) is not None:  # a grid has sure peaks at every step
        sure = sure * ~ambiguous.view(-1, 1, 1, 1)
    return (base + shifts).where(wanted, vectors), sure == 0


def grown_rival(found: Candidate, failed: Tensor) -> Tensor:
    """The flow, with the matches that spread from its trusted blocks into the `failed` ones."""
    factor, evidence, dtype = PITCH // BLOCK, found.evidence, found.vectors.dtype
    share = evidence.share()
    trust = (evidence.trusted() & (share > CHANCE)) * share.clamp(0.5, 1)
    trust *= ~(found.on_background() | dilate(found.level.rest.still, GAP))  # no fluid's motion
    vectors, trust = (
        block_mean(found.vectors, factor),
        -F.max_pool2d(-trust, factor, ceil_mode=True),
    )
    wanted = dilate(block_mean(failed.to(dtype), factor) > 0, MARGIN)
    grown, matched, moved = vectors.clone(), trust > 0, torch.zeros_like(wanted)
    for sample in wanted.any((1, 2, 3)).nonzero()[:, 0].tolist():
        propagation = Propagation(found.level, sample, vectors, trust, wanted)
        propagation.run()
        grown[sample] = propagation.motion[:, :, 0].T.reshape(grown.shape[1:])
        matched[sample] = propagation.correlation.view(propagation.shape) > 0
        moved[sample] = propagation.moved().view(propagation.shape)
    replaced = (dilate(moved, MARGIN) | wanted) & (trust == 0) | moved
    replaced &= wanted | (block_mean(share, factor) < LEAST_SHARED)  # matches run on along an edge
    fields = fill_gaps(grown, matched.to(dtype)), replaced.to(dtype)
    return found.vectors.lerp(*(enlarge(x, factor, size_of(found.vectors)) for x in fields))


def _unless_overfitted(new: Candidate, old: Candidate) -> Candidate:
    """Enough repairs make any two frames match. With their bends charged, they then match less."""
    if new is old:
        return new
    before = old.evidence.overall
    doubted = (before < CHANCE) | (share_of(old.apart(new.vectors)) > MOSTLY / 2)
    if not doubted.any():
        return new
    after = Candidate.of(new.frames, new.flow).evidence.overall
    return old if (doubted := doubted & (after < before)).all() else new.where(~doubted, old)


def _spread(new: Candidate, old: Candidate, margin: float) -> Candidate:
    """A motion that has won in one place may hold beside it too, where it needs half the margin."""
    won = old.apart(new.vectors) & new.evidence.trusted()
    spread = fill_gaps(new.vectors, won.to(new.vectors.dtype))
    near = dilate(won, WINDOW[2] // BLOCK)
    return new.fused(spread.where(near, new.vectors), margin / 2)


def with_local_rivals(found: Candidate, failed: Tensor) -> Candidate:
    """`found`, with the shifts and then the grown matches that explain `failed` blocks better."""
    if not failed.any():
        return found
    vectors, guessed = shifted_rival(found, failed)
    shifted = found.fused(vectors, SHIFT_MARGIN, guessed)
    if shifted is not found:
        shifted = _spread(shifted, found, SHIFT_MARGIN)
        failed = failed & shifted.evidence.failed | found.apart(shifted.vectors)
    # A patch can match by chance. Its jump then hides lost particles, which alone raises the odds.
    vectors = grown_rival(shifted, failed)
    guessed = squared_length(vectors - _carried(shifted), 1) > APART**2
    grown = shifted.fused(vectors, GROWTH_MARGIN, guessed)
    if (large := share_of(shifted.apart(grown.vectors)) > LARGE).any():
        grown = _spread(grown, found, GROWTH_MARGIN).where(large, grown)
    return _unless_overfitted(grown, found)
