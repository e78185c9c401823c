"""A first look at files of vectors: which belong together, in what order, and on which nodes."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..core.options import flag
from ..flow.vectors.meshing import Extent, choose_nodes, extent_of, own_grid
from ..io import FileError
from ..io.catalogue import ALL, some
from ..io.listing import has_own_order, in_natural_order, visible_files
from ..io.mesh import Mesh
from ..io.names import Label, read_names, stem_of
from ..io.particles import PARTICLES
from ..io.runs import MANIFEST
from ..io.spacing import is_increasing, places
from ..io.vectors import SUFFIXES
from .folder import STATISTICS
from .migration import FULL_STATISTICS
from .snapshots import Kind, Snapshot, read_snapshots
from .vector_options import VectorOptions

SAME_STEP = 0.01  # grids whose steps differ by less than this share have the same settings

Steps = list[float] | None  # those of the grid on which vectors lie, if they lie on one


class Item(NamedTuple):
    """What is kept of a snapshot until it is solved, so that a run need not fit in memory."""

    path: Path
    name: str
    source: str
    time: float | None
    clock: str
    kind: Kind
    extent: Extent
    steps: Steps
    checksum: int


def _is_byproduct(path: Path) -> bool:
    """Whether a run of ours wrote this file beside the flows of its pairs."""
    named = path.name in (STATISTICS, FULL_STATISTICS) or path.name.endswith(PARTICLES)
    return named and (path.parent / MANIFEST).exists()


def _labels(files: Sequence[Path]) -> dict[Path, Label]:
    return dict(zip(files, read_names([stem_of(path) for path in files]), strict=True))


def list_vector_files(sources: Sequence[str], series: str | None) -> list[Path]:
    """The files of folders, patterns or names. A list keeps an order that someone chose."""
    files: list[Path] = []
    for source in map(Path, sources):
        if source.is_file():
            files.append(source)
        elif found := [p for p in visible_files(source) if p.name.lower().endswith(SUFFIXES)]:
            files += found
        else:
            raise FileError(f"{source}: holds no files of vectors ({', '.join(SUFFIXES)})")
    files = list({path.resolve(): path for path in files}.values())
    files = [path for path in files if not _is_byproduct(path)] or files
    if series not in (None, ALL) and not (files := [p for p in files if series in p.name]):
        raise ValueError(f"--series {series}: no file has this text in its name")
    if has_own_order(sources):
        return files
    labels = _labels(files := in_natural_order(files))
    ranks = {series: n for n, series in enumerate(dict.fromkeys(x.series for x in labels.values()))}
    return sorted(files, key=lambda path: (ranks[labels[path].series], labels[path].number or 0))


def _item(path: Path, snapshot: Snapshot) -> Item:
    extent = extent_of(snapshot.rows["points"], snapshot.valid)
    steps = [line.step for line in lines] if (lines := own_grid([extent])) else None
    labels = snapshot.name, snapshot.source, snapshot.time, snapshot.clock, snapshot.kind
    return Item(path, *labels, extent, steps, snapshot.checksum)


def _difference(item: Item, kind: Kind, steps: Steps) -> str:
    """What sets an item apart from the others, if anything does."""
    for own, usual in zip(item.kind.facts(), kind.facts(), strict=True):
        if own != usual:
            return f"has {own}, but the run has {usual}"
    if steps and item.steps and not np.allclose(item.steps, steps, rtol=SAME_STEP, atol=0):
        own, usual = (" x ".join(f"{step:.4g}" for step in each) for each in (item.steps, steps))
        return f"has a grid of {own}, but the run's files have {usual}"
    return ""


def _usual(items: Sequence[Item]) -> tuple[Kind, Steps]:
    """The kind of most, and their middle steps if most of those lie on a grid."""
    kind = Counter(item.kind for item in items).most_common(1)[0][0]
    alike = [item.steps for item in items if item.kind == kind]
    grids = sorted(filter(None, alike))
    return kind, grids[(len(grids) - 1) // 2] if 2 * len(grids) > len(alike) else None


@dataclass
class Survey:
    """The `items` of the `files` that can be solved together, and why the others are `skipped`.

    Once they are `read`, `kind` and `steps` are what the items share.
    """

    files: list[Path]
    options: VectorOptions
    items: list[Item] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    kind: Kind = field(init=False)
    steps: Steps = field(init=False)
    _latest: dict[Path, list[Snapshot]] = field(init=False, default_factory=dict)

    def read(self, usual: tuple[Kind, Steps] | None = None) -> None:
        """Keep the items that are like the `usual` ones, or else like most."""
        for path in tqdm(self.files, "reading", unit="file", leave=False, delay=2, disable=None):
            self._add(path)
        if self.items:
            self.kind, self.steps = usual or _usual(self.items)
            causes = [(item, _difference(item, self.kind, self.steps)) for item in self.items]
            self.items = [item for item, cause in causes if not cause]
            self.skipped += [f"{item.source}: {cause}" for item, cause in causes if cause]
        if not self.items:
            more = f"; nor can the other {len(self.skipped) - 1} be used" * (len(self.skipped) > 1)
            raise FileError(self.skipped[0] + more)
        for cause in self.skipped:
            warnings.warn(f"skipped {cause}", stacklevel=2)

    def _snapshots(self, path: Path) -> list[Snapshot]:
        """The latest file is kept, so that a single one is parsed only once."""
        if path not in self._latest:
            self._latest = {path: read_snapshots(path, self.options)}
        return self._latest[path]

    def _add(self, path: Path) -> None:
        try:
            snapshots = self._snapshots(path)
        except FileError as error:
            self.skipped.append(str(error))
            return
        for snapshot in snapshots:
            try:
                self.items.append(_item(path, snapshot))
            except ValueError as error:
                self.skipped.append(f"{snapshot.source}: {error}")

    def skip(self, cause: object) -> None:
        self.skipped.append(str(cause))
        warnings.warn(f"skipped {cause}", stacklevel=2)

    def load(self, items: Sequence[Item]) -> Iterator[Snapshot]:
        """Read these again, a file at a time."""
        for path, group in groupby(items, lambda item: item.path):
            snapshots = {}
            with suppress(FileError):
                snapshots = {snapshot.name: snapshot for snapshot in self._snapshots(path)}
            for item in group:
                if item.name in snapshots and snapshots[item.name].checksum == item.checksum:
                    yield snapshots[item.name]
                else:
                    self.skip(f"{item.source}: changed while the run was going")

    def stated(self, name: str, own: str | None) -> str:
        """The option of this `name` if it is given, or else what the files state."""
        given = getattr(self.options, name)
        if own and given not in (None, own):
            warnings.warn(
                f"{flag(name)} {given} replaces the file's {own}, and converts no number",
                stacklevel=2,
            )
        return given or own or ""

    def mesh(self, pool: Snapshot | None = None) -> tuple[Mesh, tuple[int, ...]]:
        """The nodes for each item, or for the `pool` of all, and the size of arrays on them."""
        options, kind, extents = self.options, self.kind, [item.extent for item in self.items]
        if pool and len(extents) > 1:
            extents = [extent_of(pool.rows["points"], pool.valid)]
        nodes = choose_nodes(extents, options.spacing, options.refine, options.max_nodes)
        mesh = Mesh(
            origin=nodes.origin,
            spacing=nodes.spacing,
            length=self.stated("length_unit", kind.length),
            speed=self.stated("velocity_unit", kind.speed),
            y_axis=self.stated("y_axis", kind.y_axis) or None,
        )
        return mesh, nodes.size

    def _places(self) -> list[float]:
        """Each item's count from the first file, with room for numbers that the names skip."""
        labels = _labels(self.files)
        series = Counter(labels[path].series for path in {item.path for item in self.items})
        several = sorted(name for name, count in series.items() if count > 1)
        if len(several) > 1 and self.options.series != ALL:
            raise ValueError(
                f"the files are of several series, {some(several)}; choose one with --series, "
                "or pass --series all"
            )
        if len(series) > 1 or series.total() < len(self.items) or self.options.series == ALL:
            return list(range(len(self.items)))
        files = [path for path in self.files if labels[path].series in series]
        place = dict(zip(files, places([labels[path].number for path in files]), strict=True))
        return [place[item.path] for item in self.items]

    def times(self) -> tuple[list[float], str]:
        """When each item is, and the unit of that."""
        counts, period, unit = self._places(), self.options.period, self.options.time_unit
        own = [item.time for item in self.items if item.time is not None]
        clocks = sorted({item.clock for item in self.items if item.time is not None})
        if len(clocks) > 1:
            units = " and ".join(clock or "no stated unit" for clock in clocks)
            warnings.warn(f"the files' own times are in {units}, and are ignored", stacklevel=2)
        elif len(own) == len(self.items) and (len(own) == 1 or is_increasing(own)):
            if not period:
                return own, self.stated("time_unit", clocks[0])
            counts = places(own)
        elif own:
            warnings.warn("the files' own times do not all rise, and are ignored", stacklevel=2)
        if period:
            return [count * period for count in counts], unit or "s"
        if unit:
            raise ValueError("--time-unit needs --period, as the files give no times")
        return counts, "file"
