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
from ..io import FileError, FlowField, write_field
from ..io.field import FLAGS
from ..io.images import FrameReader
from ..io.outputs import check_output
from ..io.particles import particles_beside
from ..io.regions import Regions
from ..io.results import format_of, spot_share
from ..io.timeline import FramePair, separate
from ..sequence.faults import change, is_mismatch
from ..sequence.options import Options, flag
from ..sequence.view import View
from .frames import two_frames
from .heap import recycling

SOLVER_ONLY = (
    "walls",
    "uncertainty",
    "particles",
    "hurst",
    "weight",
    "divergent_share",
    "max_steps",
)


def _with_solver(view: View, images: np.ndarray, regions: Regions, device: torch.device) -> Any:
    check_memory(view.need(), view.shape, device)
    with tqdm(total=1.0, delay=2, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def progress(done: float) -> None:
            bar.update(done - bar.n)

        with recycling(images[0].size):
            result: Any = view.solve(images, regions, device, progress=progress)
    for note in result.notes:
        warnings.warn(note, stacklevel=2)
    print(
        f"hurst {result.hurst:.2f}, weight {result.weight:.3g}, "
        f"divergent share {result.divergent_share:.2f}, "
        f"measured on {result.measured.float().mean().item():.0%} of the frame"
    )
    if result.spot_weight is not None:
        print(f"spot weight {spot_share(result):.2f}, {len(result.particles)} particles matched")
    return result


def _with_network(
    args: Namespace, images: np.ndarray, regions: Regions, device: torch.device
) -> FlowField:
    from ..data.datasets import scale_pair
    from ..models import load_network

    for name in SOLVER_ONLY:
        if (value := getattr(args, name)) is not None and value is not False:
            raise ValueError(f"{flag(name)} is the solver's; drop it or --checkpoint")
    network = load_network(args.checkpoint).to(device)
    if args.reference not in (None, network.reference):
        raise FileError(f"{args.checkpoint}: was trained with --reference {network.reference}")
    usable = np.ones(images[0].shape, bool) if regions.mask is None else regions.mask
    frames = np.stack([np.where(usable, image, image[usable].mean()) for image in images])
    with torch.no_grad():
        flow = network(*scale_pair(torch.from_numpy(frames))[:, None, None].to(device))[0]
    if not flow.isfinite().all():
        raise FileError(f"{args.checkpoint}: its network gave a flow that is not finite")
    settings = {"checkpoint": str(args.checkpoint), "reference": network.reference}
    return FlowField(flow=flow, settings=settings)


def _summary(field: FlowField) -> str:
    speed = np.hypot(*field.flow)[field.evidence]
    if not speed.size:
        return "displacement: nothing was measured"
    return f"displacement: mean {speed.mean():.2f} px, largest {speed.max():.2f} px"


def run(args: Namespace) -> int:
    given = {name: value for name, value in vars(args).items() if name in Options.names()}
    options = Options.of(given | {"format": format_of(args.output)})
    device = device_of(choose_device(options.device))
    inputs = (args.frame0, args.frame1, args.checkpoint, args.config, *options.images)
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
    if args.checkpoint:
        field = view.field(_with_network(args, images, regions, device), regions, units, settings)
    else:
        result = _with_solver(view, images, regions, device)
        field = view.field(result, regions, units, settings | view.estimation)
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
