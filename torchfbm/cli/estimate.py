"""torchfbm estimate: one pair."""

from argparse import Namespace
from typing import Any

import numpy as np
from tqdm import tqdm

from ..io import Calibration, FileError, FlowField, write_field
from ..io.images import Frame, FrameReader, check_pixels
from ..io.outputs import check_output
from ..io.regions import Regions
from ..io.results import format_of
from .heap import recycling
from .options import calibration, estimate_options, read_regions


def _frames(args: Namespace, reader: FrameReader) -> list[Frame]:
    if args.frame1 is not None:
        if args.stacked:
            raise ValueError("--stacked takes one image, which holds both exposures")
        return [Frame(args.frame0), Frame(args.frame1)]
    if args.stacked:
        return [Frame(args.frame0, half=half) for half in (0, 1)]
    pages = reader.pages(args.frame0)
    if len(pages) != 2:
        remedy = "give the second frame too, or --stacked" if len(pages) < 2 else "see 'sequence'"
        raise FileError(f"{args.frame0}: holds {len(pages)} frame(s), not 2; {remedy}")
    return pages


def _with_solver(
    args: Namespace,
    images: list[np.ndarray],
    regions: Regions,
    units: Calibration,
    settings: dict[str, Any],
) -> FlowField:
    from ..flow.estimate import estimate
    from ..flow.record import to_field

    options = estimate_options(args)
    with tqdm(total=1.0, delay=2, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def progress(done: float) -> None:
            bar.update(done - bar.n)

        with recycling(images[0].size):
            result = estimate(
                *images, mask=regions.mask, walls=regions.walls, progress=progress, **options
            )
    print(
        f"hurst {result.hurst:.2f}, weight {result.weight:.3g}, "
        f"divergent share {result.divergent_share:.2f}, "
        f"measured on {result.measured.float().mean():.0%} of the frame"
    )
    return to_field(result, regions.mask, units, {**settings, **options})


def _with_network(
    args: Namespace,
    images: list[np.ndarray],
    regions: Regions,
    units: Calibration,
    settings: dict[str, Any],
) -> FlowField:
    import torch

    from ..data.datasets import scale_pair
    from ..models import load_network

    for name in ("walls", "uncertainty", "hurst", "weight", "divergent_share", "max_steps"):
        if (value := getattr(args, name)) is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} is the solver's; drop it or --checkpoint")
    network = load_network(args.checkpoint)
    if args.reference not in (None, network.reference):
        raise FileError(f"{args.checkpoint}: was trained with --reference {network.reference}")
    usable = np.ones(images[0].shape, bool) if regions.mask is None else regions.mask
    frames = np.stack([np.where(usable, image, image[usable].mean()) for image in images])
    with torch.no_grad():
        flow = network(*scale_pair(torch.from_numpy(frames))[:, None, None])[0].numpy()
    if not np.isfinite(flow).all():
        raise FileError(f"{args.checkpoint}: its network gave a flow that is not finite")
    settings = {**settings, "checkpoint": str(args.checkpoint), "reference": network.reference}
    return FlowField(flow=np.where(usable, flow, np.nan), calibration=units, settings=settings)


def run(args: Namespace) -> int:
    units = calibration(args, format_of(args.output))
    inputs = (args.frame0, args.frame1, args.mask, args.walls, args.checkpoint, args.config)
    check_output(args.output, args.overwrite, inputs)
    with FrameReader(args.max_megapixels) as reader:
        frames = _frames(args, reader)
        images = [reader.read(frame) for frame in frames]
    if args.plot:
        from ..plot.canvas import check_figure, save
        from ..plot.field import draw_field

        check_figure(args.plot, args.overwrite, inputs, images[0].shape)
    regions = read_regions(args, images[0].shape)
    for frame, image in zip(frames, images, strict=True):
        check_pixels(frame, image, images[0].shape, regions.fluid)
    settings = {"frames": [str(frame) for frame in frames], "mask": args.mask and str(args.mask)}
    settings |= {"walls": str(args.walls)} if args.walls else {}
    method = _with_network if args.checkpoint else _with_solver
    field = method(args, images, regions, units, settings)
    write_field(args.output, field, step=args.step, mask_column=args.mask_column)
    speed = np.hypot(*field.flow)
    print(f"displacement: mean {np.nanmean(speed):.2f} px, largest {np.nanmax(speed):.2f} px")
    print(f"wrote {args.output} ({units.speed}, y {units.y_axis})")
    if args.plot:
        save(draw_field(field, images[0]), args.plot)
        print(f"wrote {args.plot}")
    return 0
