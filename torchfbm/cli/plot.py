"""torchfbm plot: a result file as a figure."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from ..io import FileError, FlowField, read_field
from ..io.images import FrameReader, describe_size
from ..io.outputs import picture_size
from ..plot.canvas import check_figure, save
from ..plot.field import draw_field


def _backdrop(args: Namespace, field: FlowField) -> np.ndarray | None:
    """The first frame of `--image`; an image of twice the height is a stacked pair."""
    if args.image is None:
        return None
    height, width = field.flow.shape[1:]
    with FrameReader(args.max_megapixels) as reader:
        image = reader.read(reader.pages(args.image)[0])
    if image.shape not in ((height, width), (2 * height, width)):
        raise FileError(
            f"{args.image}: is {describe_size(image.shape)} pixels, "
            f"but the flow is {describe_size((height, width))}"
        )
    return image[:height]


def _default_name(result: Path) -> Path:
    """NAME.png, unless that is someone else's image, such as the frame that gave the name."""
    path = result.with_suffix(".png")
    return path.with_stem(f"{path.stem}_plot") if picture_size(path) else path


def run(args: Namespace) -> int:
    field = read_field(args.result, max_megapixels=args.max_megapixels)
    output = args.output or _default_name(args.result)
    check_figure(output, args.overwrite, (args.result, args.image), field.flow.shape[1:])
    if min(field.flow.shape[1:]) < 16 or field.masked.all():
        raise FileError(f"{args.result}: has too few vectors to draw")
    save(draw_field(field, _backdrop(args, field)), output)
    print(f"wrote {output}")
    return 0
