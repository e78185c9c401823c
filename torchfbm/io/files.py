"""Errors that name their file, limits on size, and files that appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

MAX_MEGAPIXELS = 64.0
MAX_MEGABYTES = 256.0  # some four million rows of text, whose parsing takes a few GB
PARTIAL = ".partial-"
DRAFTS: dict[Path, Path] = {}  # for each folder that this process holds, where its files are begun


class FileError(ValueError):
    """A `ValueError` about a file. Its message is one line: the file, then the cause."""


class WriteError(FileError):
    """A file cannot be written, which ends a run. One that cannot be read is only skipped."""


@contextmanager
def naming(path: PathLike, action: str = "read", drafts: Path | None = None) -> Iterator[None]:
    """Turn whatever a decoder or the system raises into a `FileError`.

    `drafts` is the sub-folder by which a run holds the folder that it writes to.
    """
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if drafts and not drafts.exists():
            cause = "this run lost its hold on the folder; run it again"
        kind = WriteError if action == "write" else FileError
        raise kind(f"{path}: cannot {action} it: {' '.join(cause.split())}") from error


def check_size(path: PathLike, height: int, width: int, max_megapixels: float) -> None:
    if height * width > max_megapixels * 1e6:
        raise FileError(
            f"{path}: {width} x {height} pixels is above the limit of {max_megapixels:g} "
            "megapixels; raise it with max_megapixels (--max-megapixels)"
        )


def check_bytes(count: float, max_megabytes: float, what: str = "its unpacked size") -> None:
    if count > max_megabytes * 1e6:
        raise ValueError(
            f"{what}, {count / 1e6:.4g} MB, is above the limit of {max_megabytes:g} MB; "
            "raise it with max_megabytes (--max-megabytes)"
        )


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Fail now, not after the work, if `path` cannot or may not be written."""
    path = Path(path)
    with naming(path, "write"):
        if path.is_dir():
            raise FileError(f"{path}: is a folder; give a file name")
        if path.exists() and not overwrite:
            raise FileError(f"{path}: exists already; pass --overwrite to replace it")
        if not path.parent.is_dir():
            raise FileError(f"{path}: cannot write it: there is no folder {path.parent}")
        tempfile.TemporaryFile(dir=path.parent).close()


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """A hidden path to write to, which takes the place of `path` once the block succeeds."""
    path = Path(path)
    drafts = next(filter(None, map(DRAFTS.get, path.absolute().parents[:2])), None)
    partial = (drafts or path.parent) / f"{PARTIAL}{os.urandom(6).hex()}{path.suffix}"
    with naming(path, "write", drafts):
        try:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
