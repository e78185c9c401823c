"""Keeping outputs and frames apart: no output replaces an input, and none is read as a frame."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from PIL import Image

from .files import FileError, PathLike, check_writable, naming
from .images import FrameReader

FIGURE_SOFTWARE = "torchfbm"  # the Software tag of our PNG figures
FIGURE_DPI = 150
ANIMATION_TAG = "drawn by torchfbm"  # the comment in our animations
TAG_REACH = 4096  # bytes from either end of the file, within which that comment lies
# Release 0.1.0 left Matplotlib's own tag on its figures, which had these widths in pixels.
UNTAGGED_WIDTHS = (1560, 1890, 2340)


def is_figure(path: Path) -> bool:
    """Whether `path` is a PNG file or an animation that torchfbm drew. Only its header is read."""
    if path.suffix.lower() in (".gif", ".mp4"):
        with suppress(OSError), path.open("rb") as file:
            start = file.read(TAG_REACH)
            file.seek(max(path.stat().st_size - TAG_REACH, 0))
            return ANIMATION_TAG.encode() in start + file.read()
    if path.suffix.lower() != ".png":
        return False
    with suppress(Exception), Image.open(path) as image:  # the frame reader reports damage
        software, dpi = image.info.get("Software", ""), image.info.get("dpi", (0,))[0]
        untagged = round(dpi) == FIGURE_DPI and image.width in UNTAGGED_WIDTHS
        return software == FIGURE_SOFTWARE or (software.startswith("Matplotlib") and untagged)
    return False


def picture_size(path: Path) -> tuple[int, ...] | None:
    """The (H, W) of the image at `path`, or None if there is none or it is a figure of ours."""
    if not is_figure(path):
        with suppress(FileError), naming(path), FrameReader() as reader:
            return tuple(reader.decoder(path).size(0))
    return None


def check_not_input(path: Path, inputs: Iterable[PathLike | None]) -> None:
    """Refuse to write to one of `inputs`, under whatever name or link."""
    for source in inputs if path.exists() else ():
        with suppress(OSError):
            if source is not None and path.samefile(source):
                raise FileError(f"{path}: is an input, which is never replaced; use another name")


def check_output(
    path: Path,
    overwrite: bool,
    inputs: Iterable[PathLike | None] = (),
    frame_size: tuple[int, ...] | None = None,
) -> None:
    """Fail now if `path` cannot be written, is an input, or could be a frame of `frame_size`."""
    check_not_input(path, inputs)
    if frame_size and path.is_file():
        height, width = frame_size
        if picture_size(path) in ((height, width), (2 * height, width)):  # or a stacked pair
            raise FileError(
                f"{path}: is an image of the frames' size, and a frame is never replaced; "
                "use another name"
            )
    check_writable(path, overwrite)
