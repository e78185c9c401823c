"""torchfbm estimate: one pair."""

import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..core.devices import choose_device, device_of
from ..flow.footprint import check_memory
from ..io import FlowField, write_field
from ..io.field import FLAGS
from ..io.images import FrameReader
from ..io.outputs import check_output
from ..io.particles import particles_beside
from ..io.regions import Regions
from ..io.results import format_of, spot_share
from ..io.timeline import FramePair, separate
from ..sequence.faults import change, is_mismatch
from ..sequence.options import Options
from ..sequence.view import View
from .frames import two_frames
from .heap import recycling


def _solve(view: View, images: np.ndarray, regions: Regions, device: torch.device) -> Any:
    check_memory(view.need(), view.shape, device)
    with tqdm(total=1.0, delay=2, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def progress(done: float) -> None:
            bar.update(done - bar.n)

        with recycling(images[0].size):
            result: Any = view.solve(images, regions, device, progress=progress)
    for note in result.notes:
        warnings.warn(note, stacklevel=2)
    measured = f"measured on {result.measured.float().mean().item():.0%} of the frame"
    if result.hurst is None:
        print(measured)
    else:
        print(
            f"hurst {result.hurst:.2f}, weight {result.weight:.3g}, "
            f"divergent share {result.divergent_share:.2f}, {measured}"
        )
    if result.spot_weight is not None:
        print(f"spot weight {spot_share(result):.2f}, {len(result.particles)} particles matched")
    return result


def _summary(field: FlowField) -> str:
    speed = np.hypot(*field.flow)[field.evidence]
    if not speed.size:
        return "displacement: nothing was measured"
    return f"displacement: mean {speed.mean():.2f} px, largest {speed.max():.2f} px"


def run(args: Namespace) -> int:
    options = Options.among(given := vars(args) | {"format": format_of(args.output)})
    device = device_of(choose_device(options.device))
    inputs = (args.frame0, args.frame1, args.config, *options.images)
    check_output(args.output, args.overwrite, inputs)
    table = particles_beside(args.output)
    if options.particles:
        check_output(table, args.overwrite, inputs)
    first, second = two_frames(args, options)
    (pair,), stamped = separate([FramePair("", first, second)])
    with FrameReader(args.max_megapixels) as reader:
        view = View.of(options, reader, reader.read(first))
        images, regions = view.load(pair)
    if args.plot:
        from ..plot.canvas import check_figure, save
        from ..plot.field import draw_field

        check_figure(args.plot, args.overwrite, inputs, view.size)
    units = options.calibration(stamped)
    if note := options.note_on(stamped):
        print(note)
    settings = {"frames": [str(pair.first), str(pair.second)], "mask": args.mask and str(args.mask)}
    settings |= {n: str(given[n]) for n in ("walls", "background_image", "channel") if given[n]}
    settings |= view.settings | ({"checkpoint": str(args.checkpoint)} if args.checkpoint else {})
    result = _solve(view, images, regions, device)
    field = view.field(result, regions, units, settings)
    if is_mismatch(field):
        field = replace(field, flag="mismatch")
        warnings.warn(f"{FLAGS[field.flag]}, so no vector counts as measured", stacklevel=2)
    if change(*images) == 0:
        warnings.warn("the two frames are the same image", stacklevel=2)
    written = (
        replace(field, measured=None, flag="")
        if args.guesses and options.format == "flo"
        else field
    )
    write_field(args.output, written, step=args.step, mask_column=args.mask_column)
    print(_summary(field))
    print(f"wrote {args.output} ({units.speed}, y {units.y_axis})")
    if options.particles:
        view.write_particles(args.output, result, units)
        print(f"wrote {table}")
    elif table.exists():
        warnings.warn(f"{table}: is from an earlier run, and not of this result", stacklevel=2)
    if args.plot:
        save(draw_field(field, images[0]), args.plot)
        print(f"wrote {args.plot}")
    return 0
