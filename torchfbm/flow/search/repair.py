"""The repair of a search's flow: each rival replaces it where the evidence for that is better."""

from torch import Tensor

from ...core.shapes import sample_mean
from ...images.correlation import period_of, repetition
from ...images.evidence import DECISIVE, SPACING, TRUSTED
from ...images.frames import Frames
from ...images.regions import AREA, decisive, wide_mean
from ...ops.grids.flow_grid import FlowGrid
from ...ops.interpolation.resample import resample_locally
from ...ops.spectral.filters import dilate
from .candidate import LARGE, MARGIN, MOSTLY, Candidate, share_of
from .pyramid import LEAST_OVERLAP, CoarseToFine
from .rivals import affine_rival, with_local_rivals

REPEATS = 0.4  # the height of a second peak of correlation, over the first, in grids and stripes
CELLS_A_PERIOD = 3.5  # at least, on the levels that match a texture which repeats
TIE = 0.9  # of a flow's evidence; a rival with as much wins if it is smaller or simpler
FURTHER = (0.02, 0.05, 0.05)  # for each further round, the share that the last must have changed
STEPS = 2  # of Gauss-Newton after each, which blend the repaired flow with the rest


def repeats(frames: Frames) -> Tensor:
    """For each sample, whether its texture repeats, (B, 1, 1, 1)."""
    first = frames.coarse(SPACING).pair.unmoved()[0]
    return (repetition(first) > REPEATS).view(-1, 1, 1, 1)


def smallest(search: CoarseToFine, found: Candidate, initial: Tensor | None) -> Candidate:
    """On a grid, many flows match alike. This is the one nearest to rest, or to `initial`.

    The frames note the samples for which it was taken as `ambiguous`.
    """
    frames = found.frames
    if not (wanted := repeats(frames)).any():
        return found
    flow, first = found.flow.clone(), found.level.pair.unmoved()[0]
    start = frames.start(initial, found.level.grid)
    for sample in wanted.flatten().nonzero()[:, 0].tolist():
        widest = SPACING * period_of(first[sample, None]) / CELLS_A_PERIOD
        flow[sample] = search.refine(frames, start, widest)[sample]
    rival = Candidate.of(frames, flow)
    wanted &= rival.evidence.overall > TIE * found.evidence.overall
    aligned = rival.level.align(flow)
    alike = repetition(aligned[0] * aligned.valid, aligned[1]).view_as(wanted) > REPEATS
    frames.ambiguous = (wanted & alike).flatten()
    return rival if wanted.all() else Candidate.of(frames, flow.where(wanted, found.flow))


def is_lost(found: Candidate) -> Tensor:
    """Whether a sample's flow leaves much of the texture unmatched, or has left the frame."""
    evidence = found.evidence
    textured = share_of(evidence.expected > 3 / AREA)
    lost = share_of(evidence.trusted()) < TRUSTED * textured
    lost |= sample_mean(evidence.valid) < LEAST_OVERLAP
    ambiguous = found.frames.ambiguous  # a grid's flow was chosen, and any rival would match too
    return lost if ambiguous is None else lost & ~ambiguous.view_as(lost)


def turned(search: CoarseToFine, found: Candidate, wanted: Tensor) -> Candidate:
    """Blocks cannot match a frame that has turned far. One affine flow for all of it can."""
    if found.frames.periodic or not wanted.any():
        return found
    rival = found.rival(affine_rival(found, wanted))
    new, old = (
        sample_mean(wide_mean(each.evidence.odds, False).clamp_min(0)) for each in (rival, found)
    )
    wanted = wanted & (new > TIE * old) & (new > 3 / AREA**2)
    wanted &= share_of(found.apart(rival.vectors)) > LARGE
    if not wanted.any():
        return found
    flow = search.refine(found.frames, found.level.grid.continued(rival.vectors), SPACING)
    return Candidate.of(found.frames, flow.where(wanted, found.flow))


def blended(search: CoarseToFine, frames: Frames, flow: Tensor) -> Tensor:
    return search.careful.descend(frames, SPACING, flow, STEPS, repaired=True)[0]


def _gain(new: Candidate, old: Candidate) -> Tensor:
    """In matched texture. Neither flow's bends count against it, since a jump may be real."""
    texture = new.evidence.expected.minimum(old.evidence.expected)
    return texture * (new.evidence.correlation - old.evidence.correlation)


def _has_lost(later: Candidate, found: Candidate) -> Tensor:
    lost = _gain(found, later) * found.apart(later.vectors)
    return sample_mean(lost * decisive(lost, found.frames.periodic, DECISIVE)) > LARGE / 2


def is_undone(found: Candidate, flow: Tensor, grid: FlowGrid) -> Tensor:
    """Whether a later `flow` fails where the repaired one matched.

    The spectrum of one narrow jet can pass for that of noise, and a prior fitted so wipes it out.
    """
    flow = resample_locally(flow, grid.torus, found.level.grid.torus)
    return _has_lost(Candidate.of(found.frames, flow, found.evidence.calibration), found)


def _blend(search: CoarseToFine, found: Candidate, fused: Candidate, wanted: Tensor) -> Candidate:
    """The `fused` flow without its seams, in the `wanted` samples where it then still gains.

    Its evidence is calibrated anew, since what the old flow left unmatched has passed for noise.
    """
    frames, changed = found.frames, dilate(found.apart(fused.vectors), MARGIN)
    # A narrow repair has earned its bends. A wide one may hold false matches, which bends show.
    wide = share_of(changed) > MOSTLY
    new = Candidate.of(frames, blended(search, frames, fused.flow), charged=wide)
    worn = wanted & _has_lost(new, fused)  # these cells are too wide to solve a narrow jet on
    gained = wanted & ~worn & (sample_mean(_gain(new, found) * changed) > 0)
    if gained.all():
        return new
    flow = new.flow.where(gained, fused.flow.where(worn, found.flow))
    return Candidate.of(frames, flow, charged=wide)


def repaired(
    search: CoarseToFine, found: Candidate, tolerated: float = 0.0, wanted: Tensor | bool = True
) -> Candidate:
    """Rounds of local rivals, in the samples where more than the `tolerated` share fails."""
    for least in (*FURTHER, 1.0):
        failed = found.evidence.failed
        if not (wanted := (share_of(failed) > tolerated) & wanted).any():
            break
        fused = with_local_rivals(found, failed & wanted)
        changed = share_of(found.apart(fused.vectors))
        large = wanted & (changed > max(LARGE, tolerated))
        if (small := wanted & ~large & (changed > 0)).any():  # the solver will blend these in
            found = found.where(~small, fused)
        if large.any():
            found = _blend(search, found, fused, large)
        if not (wanted := large & (changed > least)).any():
            break
    return found
