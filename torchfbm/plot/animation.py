"""A run as a GIF or an MP4 film."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image
from tqdm import tqdm

from ..io import FlowField
from ..io.decoders.base import need
from ..io.files import whole_file
from ..io.outputs import ANIMATION_TAG
from .field import draw_field, limit_of, quantities
from .profile import Line

SAMPLED = 8  # pairs, from which the colours' ranges are set for all
DPI = 100


def _pictures(
    read: Callable[[int], FlowField], count: int, show: Sequence[str], line: Line | None
) -> Iterator[np.ndarray]:
    limits: dict[str, float] = {}
    for index in range(0, count, -(-count // SAMPLED)):
        for name, (values, _) in quantities(read(index)).items():
            if np.isfinite(values).any():
                limits[name] = max(limits.get(name, 0), limit_of(name, values))
    for index in tqdm(range(count), "drawing", leave=False, disable=None):
        figure = draw_field(read(index), None, show, line, limits)
        figure.set_dpi(DPI)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        yield np.array(canvas.buffer_rgba())[..., :3]


def _write_mp4(path: Path, name: Path, pictures: Iterator[np.ndarray], rate: int) -> None:
    av = need("av", name, "video")
    with av.open(f"file:{path.resolve()}", "w") as container:
        container.metadata["comment"] = ANIMATION_TAG
        stream = container.add_stream("h264" if "libx264" in av.codecs_available else "mpeg4", rate)
        for index, picture in enumerate(pictures):
            height, width = (side // 2 * 2 for side in picture.shape[:2])  # as the codecs need
            if index == 0:
                stream.height, stream.width, stream.pix_fmt = height, width, "yuv420p"
            frame = av.VideoFrame.from_ndarray(picture[:height, :width].copy(), "rgb24")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def animate(
    path: Path,
    read: Callable[[int], FlowField],
    count: int,
    rate: int,
    show: Sequence[str] | None = None,
    line: Line | None = None,
) -> None:
    """Draw read(0) to read(count - 1), all on the same scales, at `rate` pictures a second."""
    pictures = _pictures(read, count, show or ("velocity", "vorticity"), line)
    with whole_file(path) as partial:
        if path.suffix.lower() == ".mp4":
            _write_mp4(partial, path, pictures, rate)
            return
        images = map(Image.fromarray, pictures)
        next(images).save(
            partial,
            save_all=True,
            append_images=images,
            duration=1000 / rate,
            loop=0,
            comment=ANIMATION_TAG,
        )
