"""Importing a user's own module from where it lies."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def importing_from(folder: Path, first: bool = True) -> Iterator[None]:
    """A console script does not look in the current folder, as python does.

    Unless the `folder` comes `first`, its files hide no installed module.
    """
    entry = str(folder.absolute())
    if not first and entry in sys.path:
        yield
        return
    sys.path.insert(0 if first else len(sys.path), entry)
    try:
        yield
    finally:
        sys.path.remove(entry)
