"""torchfbm plot: a result file as a figure, or a run as an animation."""

import math
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..io import FileError, FlowField, read_field
from ..io.field import VOID
from ..io.images import FrameReader, describe_size
from ..io.mesh import Mesh
from ..io.outputs import check_output, is_figure, picture_size
from ..plot.animation import animate
from ..plot.canvas import check_figure, save
from ..plot.field import draw_field
from ..plot.profile import Line
from ..plot.slices import VIEWS, Cut, plane_of
from ..sequence.folder import RunFolder


def _line(text: str | None) -> Line | None:
    if text is None:
        return None
    with suppress(ValueError):
        if len(line := tuple(map(float, text.split(",")))) == 4 and all(map(math.isfinite, line)):
            return line
    raise ValueError(f"--profile must be four numbers, X0,Y0,X1,Y1, got {text}")


def _cut(text: str | None) -> Cut | None:
    if text is None:
        return None
    axis, equals, at = (part.strip() for part in text.lower().partition("="))
    with suppress(ValueError):
        if axis in VIEWS:
            return axis, float(at) if equals else None
    raise ValueError(f"--slice must be x, y or z, perhaps with a place, as in z=0.5; got {text}")


def _backdrop(args: Namespace, field: FlowField) -> np.ndarray | None:
    """The first frame of `--image`, under the field. One of twice the height is a stacked pair."""
    if args.image is None:
        return None
    if isinstance(field.calibration, Mesh):
        raise FileError(f"{args.result}: is from vectors, so its place in --image is not known")
    shape, grid = field.flow.shape[1:], field.grid
    with FrameReader(args.max_megapixels) as reader:
        image = reader.read(reader.pages(args.image)[0])
    height, last = grid.height or shape[0], grid.left + grid.step * (shape[1] - 1)
    wide_enough = image.shape[1] > last if grid.height else image.shape[1] == shape[1]
    if len(image) not in (height, 2 * height) or not wide_enough:
        raise FileError(
            f"{args.image}: is {describe_size(image.shape)} pixels, "
            f"but the flow is {describe_size(shape)}, from frames of {height} rows"
        )
    return grid.crop(image, shape)


def _default_name(result: Path) -> Path:
    """NAME.png, unless that is someone else's image, such as the frame that gave the name."""
    path = result.with_suffix(".png")
    return path.with_stem(f"{path.stem}_plot") if picture_size(path) else path


def _check_drawable(path: Path, field: FlowField) -> None:
    if min(field.flow.shape[1:]) < 2:
        raise FileError(f"{path}: has too few vectors to draw")


def _animate(args: Namespace) -> Path:
    folder = RunFolder.load(args.result)
    entries = [entry for entry in folder.done() if entry.flag not in VOID] or folder.done()
    output = args.output or args.result / "animation.gif"
    if output.suffix.lower() not in (".gif", ".mp4") or args.image:
        raise FileError(
            f"{output}: a run is drawn as .gif or .mp4, with no --image; for a figure, "
            f"plot one of its files, such as {folder.file(entries[0].name)}"
        )
    if output.is_file() and not is_figure(output):
        raise FileError(
            f"{output}: could be a recording, which is never replaced; use another name"
        )
    check_output(output, args.overwrite)

    def read(index: int) -> FlowField:
        return plane_of(folder.read(entries[index]), _cut(args.slice))

    _check_drawable(args.result, read(0))
    animate(output, read, len(entries), args.fps, args.show, _line(args.profile))
    return output


def _draw(args: Namespace) -> Path:
    field = plane_of(read_field(args.result, max_megapixels=args.max_megapixels), _cut(args.slice))
    output = args.output or _default_name(args.result)
    check_figure(output, args.overwrite, (args.result, args.image), field.flow.shape[1:])
    # The size of the frames behind a cropped or thinned result is known by their height alone.
    if (picture_size(output) or [0])[0] == field.grid.height:
        raise FileError(f"{output}: could be a frame, which is never replaced; use another name")
    _check_drawable(args.result, field)
    save(draw_field(field, _backdrop(args, field), args.show, _line(args.profile)), output)
    return output


def run(args: Namespace) -> int:
    print(f"wrote {(_animate if args.result.is_dir() else _draw)(args)}")
    return 0
