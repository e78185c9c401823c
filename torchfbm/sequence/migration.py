"""What a run needs to carry on in an earlier release's folder, beyond reading its record."""

import warnings
from pathlib import Path

import numpy as np

from ..io.decoders import VIDEO_SUFFIXES
from ..io.files import FileError, naming, whole_file
from ..io.runs import REMEDY
from .common import find_background
from .folder import BACKGROUND, STATISTICS, RunFolder
from .options import Options
from .recording import Recording

FULL_STATISTICS = "statistics_full.nc"


def check_orientation(recording: Recording, path: Path) -> None:
    """The release that wrote format 1 did not turn a video as its tag says."""
    film = recording.timeline.pairs[0].first.path
    if film.suffix.lower() in VIDEO_SUFFIXES and recording.view.reader.decoder(film).is_turned:
        raise FileError(f"{path}: its results ignore the tag that turns {film.name}; {REMEDY}")


def carry_over(recording: Recording, folder: RunFolder, options: Options, version: int) -> None:
    path, names = folder.path, set(folder.background)
    # Format 1 thinned text alone, so its statistics hold more than the results can give again.
    if version == 1 and options.step > 1 and (path / STATISTICS).exists():
        (path / STATISTICS).rename(path / FULL_STATISTICS)
    # Some files gave other grey levels then. Format 1 did not note a background's pairs.
    pairs = [pair for pair in recording.timeline.pairs if pair.name in names]
    pairs, is_whole = pairs or recording.timeline.pairs, len(pairs) == len(names)
    if options.background and (path / BACKGROUND).exists() and (version == 1 or is_whole):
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
