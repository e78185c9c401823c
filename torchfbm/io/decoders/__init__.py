"""One decoder for each kind of file. Opening reads headers only; `page` decodes."""

from pathlib import Path

from .base import Decoder
from .cameras import Cine, DaVis, Mraw, Pco
from .pictures import Gif, Netpbm, Npy, Picture
from .tiff import Tiff
from .video import Video

VIDEO_SUFFIXES: tuple[str, ...] = (".avi", ".mp4", ".mov", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv")
VIDEO_SUFFIXES += (".m4v", ".mts", ".m2ts", ".ts", ".flv", ".mxf", ".3gp", ".y4m")
VIDEO_SUFFIXES += (".h264", ".mjpeg")
MOVIE_SUFFIXES = (*VIDEO_SUFFIXES, ".gif", ".cine", ".mraw")  # frames that follow each other
IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".pgm", ".pgm.gz", ".npy")
FRAME_SUFFIXES = (*IMAGE_SUFFIXES, ".im7", ".b16", *MOVIE_SUFFIXES)


def open_decoder(path: Path, max_megapixels: float) -> Decoder:
    """The decoder for a file, chosen by its first bytes, or else by its extension."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError("the file is empty")
    if suffix in (".mraw", *Mraw.HEADERS):  # raw pixels can start with anything
        return Mraw(path)
    for kind in (Tiff, Npy, Picture, Gif, Netpbm, Pco, Cine):
        if start.startswith(kind.MAGIC) and suffix != ".mjpeg":  # which starts as a JPEG does
            return kind(path)
    if suffix == ".im7":
        return DaVis(path, max_megapixels)
    if suffix in VIDEO_SUFFIXES:
        return Video(path, max_megapixels)
    raise ValueError("not a TIFF, PNG, BMP, JPEG, GIF, PGM, .npy, video or known camera file")
