"""The two frames that a command on one pair is given."""

from argparse import Namespace

from ..io import FileError
from ..io.catalogue import choose_series, open_files
from ..io.images import Frame
from ..sequence.options import Options


def two_frames(args: Namespace, options: Options) -> list[Frame]:
    paths = [path for path in (args.frame0, args.frame1) if path]
    if len(paths) == 2 and args.stacked:
        raise ValueError("--stacked takes one image, which holds both exposures")
    frames, expected = [], 2 if len(paths) == 1 and not args.stacked else 1
    for path in paths:
        pages, damage = open_files([path], options.channel, options.max_megapixels)
        own = choose_series(pages[path], options.series, whole_pairs=False)
        if len(own) != expected:
            remedy = "give the second frame too, or --stacked" if len(own) < 2 else "see 'sequence'"
            count = f"{path}: holds {len(own)} frame(s), not {expected}; {remedy}"
            raise FileError(damage[0] if damage else count)
        frames += own
    return [frames[0]._replace(half=half) for half in (0, 1)] if args.stacked else frames
