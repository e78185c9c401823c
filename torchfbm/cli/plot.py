"""torchfbm plot: a result file as a figure."""

from argparse import Namespace

import numpy as np

from ..io import FileError, FlowField, read_field
from ..io.images import FrameReader, describe_size
from .figures import check_figure, draw_field, save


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


def run(args: Namespace) -> int:
    output = args.output or args.result.with_suffix(".png")
    check_figure(output, args.overwrite)
    field = read_field(args.result, max_megapixels=args.max_megapixels)
    if min(field.flow.shape[1:]) < 16 or field.masked.all():
        raise FileError(f"{args.result}: has too few vectors to draw")
    save(draw_field(field, _backdrop(args, field)), output)
    print(f"wrote {output}")
    return 0
