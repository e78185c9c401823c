"""torchfbm check: how far a pair's flow can be trusted, without a true flow to compare it with."""

import math
import warnings
from argparse import Namespace
from collections.abc import Iterator

from ..core.devices import choose_device, device_of
from ..flow.footprint import HELD, check_memory
from ..flow.quality.halves import Check, check
from ..io import Calibration
from ..io.images import FrameReader
from ..io.outputs import is_figure
from ..io.timeline import FramePair
from ..plot.canvas import check_figure, save
from ..plot.check import WINDOW, draw_check
from ..sequence.options import Options
from ..sequence.view import View
from .frames import two_frames

CONFIRMED = 1.5  # the factor within which the halves bear out the stated resolution
# The usual rules of PIV: particles in a window, their diameter, and a bias that shows, in pixels.
FEWEST, SMALLEST, NOTICEABLE = 5, 2.0, 0.02


def _report(found: Check) -> Iterator[str]:
    yield f"resolution: {found.stated:.1f} px (the wavelength of which half the amplitude is kept)"
    if math.isinf(found.agreed):
        yield "halves: agree at no wavelength; the flow is uniform, or its eddies are noise"
    else:
        doubt = "; trust only eddies above that" * (found.agreed > CONFIRMED * found.stated)
        yield f"halves: agree down to {found.agreed:.1f} px{doubt}"
    count = found.seeding * WINDOW**2
    advice = "; more would resolve more" * (count < FEWEST)
    yield (
        f"seeding: {found.seeding:.4f} distinct particles a pixel, "
        f"or {count:.1f} in {WINDOW} by {WINDOW} px{advice}"
    )
    if math.isnan(found.diameter):
        yield "particle size: too small to measure"
    else:
        advice = "; defocus a little, for 2 to 3 px" * (found.diameter < SMALLEST)
        yield f"particle size: {found.diameter:.1f} px{advice}"
    advice = "; larger particle images would lessen it" * (found.locking > NOTICEABLE)
    yield f"peak locking: a bias of {found.locking:.3f} px{advice}"


def run(args: Namespace) -> int:
    options = Options.among(vars(args) | {"uncertainty": True})
    device = device_of(choose_device(options.device))
    first, second = two_frames(args, options)
    with FrameReader(args.max_megapixels) as reader:
        view = View.of(options, reader, reader.read(first))
        images, regions = view.load(FramePair("", first, second))
    # A second run may replace the first one's figure, but no other image of that name.
    output, inputs = args.output, (args.frame0, args.frame1, *options.images)
    own = str(output) == "check.png" and is_figure(output)
    check_figure(output, args.overwrite or own, inputs, view.size)
    check_memory(view.need(HELD), view.shape, device)
    found = check(view.task(images, regions, device))
    for note in found.estimate.notes:
        warnings.warn(note, stacklevel=2)
    print(*_report(found), sep="\n")
    save(draw_check(view.field(found.estimate, regions, Calibration(), {}), found), output)
    print(f"wrote {output}")
    return 0
