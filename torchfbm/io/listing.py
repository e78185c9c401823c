"""Which files of a folder, a pattern or a list are frames."""

import glob
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from natsort import natsorted, ns

from .decoders import FRAME_SUFFIXES
from .decoders.cameras import Mraw
from .files import FileError, PathLike
from .names import stem_of
from .outputs import is_figure
from .partners import ALONE
from .runs import read_manifest

# Formats of images that we do not read, and files that lie beside frames under their names.
FOREIGN = ".ppm .pbm .pnm .jp2 .webp .heic .avif .jxl .exr .tga .fits .dcm .raw .dng .cr2 .cr3 .nef"
FOREIGN += " .arw .nd2 .czi .lif .lsm .stk .imx .ims .img .seq .spe .sif .pcoraw"
COMPANIONS = ".nc .mat .txt .flo .vtk .pdf .svg .json .xml .xmp .yaml .csv .vec .vc7 .cih .cihx"


def _is_ours(path: Path) -> bool:
    """Whether torchfbm wrote this image: a figure, or the background of a run."""
    if path.suffix == ".npy" and not re.search(r"\d", path.stem):
        with suppress(FileError):
            return path.name in (read_manifest(path.parent) or {}).get("outputs", ())
    return is_figure(path)


def _name_unread(others: list[Path], frames: list[Path]) -> None:
    """Warn of files that look like frames, by their extension or their name, but are not read."""
    shape = {path: re.sub(r"\d+", "#", path.name.partition(".")[0]) for path in (*others, *frames)}
    usual, suspects = {shape[path] for path in frames}, defaultdict(list)
    for path in others:
        suffix = path.suffix.lower()
        if suffix in FOREIGN.split() or (shape[path] in usual and suffix not in COMPANIONS.split()):
            suspects[suffix].append(path)
    for first, *rest in suspects.values():
        files = f"{first} and {len(rest)} more like it" if rest else first
        warnings.warn(f"{files}: passed over, as no reader takes this extension", stacklevel=2)


def visible_files(source: Path) -> list[Path]:
    """The files of a folder or a pattern, less the hidden ones."""
    if not source.is_dir() and not glob.has_magic(str(source)):
        raise FileError(f"{source}: no such file or folder")
    entries = source.iterdir() if source.is_dir() else map(Path, glob.glob(str(source)))  # noqa: PTH207
    return sorted(p for p in entries if not p.name.startswith((".", "~")) and not p.is_dir())


def _search(source: Path, exclude: Collection[Path]) -> list[Path]:
    visible = visible_files(source)
    known = {path for path in visible if path.name.lower().endswith(FRAME_SUFFIXES)}
    found = [path for path in visible if path in known and not _is_ours(path)]
    _name_unread([path for path in visible if path not in known], found)
    if not found:
        raise FileError(f"{source}: holds no frames ({', '.join(FRAME_SUFFIXES)})")
    # Among numbered frames, an image with no number is a mask, a background or a figure.
    bare = [path for path in found if not re.search(r"\d", stem_of(path))]
    strays = [p for p in bare if len(found) - len(bare) >= 2 and not ALONE.search(stem_of(p))]
    for path in (path for path in strays if path.resolve() not in exclude):
        warnings.warn(f"{path}: passed over, as it has no frame number", stacklevel=2)
    return [path for path in found if path not in strays]


def visible_folders(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each visible folder with its files, once, however links lead to it."""

    def tell(error: OSError) -> None:
        warnings.warn(f"{error.filename}: passed over: {error.strerror}", stacklevel=2)

    seen = set()
    for folder, folders, files in os.walk(root, onerror=tell, followlinks=True):
        if (real := Path(folder).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield Path(folder), [name for name in files if not name.startswith((".", "~"))]


def has_own_order(sources: Sequence[PathLike]) -> bool:
    """Whether these are files in an order that someone chose, not a shell's alphabetical one."""
    names = [str(source) for source in sources]
    alphabets = (str, str.casefold, lambda name: re.sub(r"[\W_]", "", name).casefold())
    by_shell = any(names == sorted(names, key=alphabet) for alphabet in alphabets)
    return not by_shell and all(Path(name).is_file() for name in names)


def in_natural_order(files: Sequence[Path]) -> list[Path]:
    """Sorted by name, with 2 before 10."""
    return natsorted(files, lambda path: path.parent / stem_of(path), alg=ns.PATH | ns.IGNORECASE)


def list_files(sources: Sequence[PathLike], exclude: Collection[Path] = ()) -> list[Path]:
    """The image files of folders, patterns or names, less our own outputs.

    A list of files keeps its own order. All else is sorted, with 2 before 10.
    """
    files: list[Path] = []
    for source in map(Path, sources):
        if not source.is_file():
            files += _search(source, exclude)
        elif source.suffix.lower() in Mraw.HEADERS:
            files.append(Mraw.beside(source, ".mraw"))
        # Among several names, which a shell's pattern may have given, ours are left out too.
        elif len(sources) == 1 or not _is_ours(source):
            files.append(source)
    kept = [path for path in dict.fromkeys(files) if path.resolve() not in exclude]
    return kept if has_own_order(sources) else in_natural_order(kept)
