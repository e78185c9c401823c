"""What a run needs to carry on in an earlier release's folder, beyond reading its record."""

import warnings
from pathlib import Path

import numpy as np

from ..io import FileError
from ..io.files import naming, whole_file
from .common import find_background
from .folder import BACKGROUND, STATISTICS, RunFolder
from .options import Options
from .recording import Recording

FULL_STATISTICS = "statistics_full.nc"


def check_orientation(recording: Recording, path: Path) -> None:
    """The release that wrote format 1 did not turn a video as its tag says."""
    frame = recording.timeline.pairs[0].first
    if recording.view.reader.is_turned(frame.path):
        raise FileError(
            f"{path}: its results ignore the tag that turns {frame.path.name}; "
            "choose another folder, or pass --overwrite to start again"
        )


def carry_over(recording: Recording, folder: RunFolder, options: Options, version: int) -> None:
    path, names = folder.path, set(folder.background)
    # Format 1 thinned text alone, so its statistics hold more than the results can give again.
    if version == 1 and options.step > 1 and (path / STATISTICS).exists():
        (path / STATISTICS).rename(path / FULL_STATISTICS)
    # Some files gave other grey levels then. Format 1 did not note a background's pairs.
    pairs = [pair for pair in recording.timeline.pairs if pair.name in names]
    if (
        options.background
        and (path / BACKGROUND).exists()
        and (version == 1 or len(pairs) == len(names))
    ):
        pairs = pairs or recording.timeline.pairs
        fresh = find_background(recording.view, pairs, options.background)
        with naming(path / BACKGROUND):
            stored = np.load(path / BACKGROUND, allow_pickle=False)
        if not np.allclose(stored, fresh, equal_nan=True):
            with whole_file(path / BACKGROUND) as partial:
                np.save(partial, fresh)
            warnings.warn(
                f"{path / BACKGROUND}: is not that of the frames as they are read now, so it was "
                "made again for the pairs that are left; --overwrite solves the others again too",
                stacklevel=2,
            )
