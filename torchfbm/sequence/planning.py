"""Starting or resuming a run: claiming its folder, and listing the pairs that are left."""

import json
import zlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..flow.footprint import POOLED, check_memory
from ..flow.series.sliding import FEWEST_FRAMES, window_bytes
from ..io import FileError
from ..io.catalogue import ALL, some
from ..io.field import VOID
from ..io.mesh import Mesh
from ..io.outputs import check_not_input
from ..io.particles import particles_beside
from ..io.results import FORMATS
from ..io.runs import MANIFEST, READERS, REMEDY, claim, read_manifest, write_json
from ..io.spacing import is_increasing
from ..io.timeline import Timeline
from .common import check_enough_for_background, with_background, with_prior
from .ensemble_run import EnsembleRun
from .faults import find_repeats
from .folder import BACKGROUND, ENSEMBLE, FRAMES, PRIOR, SHARDS, STATISTICS, UNITS, Entry, RunFolder
from .lane_run import LaneRun
from .migration import carry_over, check_orientation
from .moments import OLD_SUMS
from .options import Options
from .recording import Recording, signature
from .run import Run
from .series_run import SeriesRun
from .view import View


def _settings(recording: Recording, options: Options) -> dict[str, Any]:
    """All that a result depends on. What format 1 lacked is None unless it is used."""
    timeline, view, _ = recording
    own_background = None if view.background is None else zlib.crc32(view.background.tobytes())
    same = ("step", "mask_column", "format", "background", "warm_start", "share_prior")
    switches = ("particles", "time_resolved", "acceleration", "ensemble")
    newer = {
        "roi": options.roi,
        "channel": None if options.channel == ALL else options.channel,
        "gap": options.gap if options.gap > 1 else None,
        "masks": ("black", "white")[options.invert_mask] + " is excluded" if view.masks else None,
        "background_checksum": own_background,
        **{name: getattr(options, name) or None for name in switches},
    }
    return {
        "pairing": timeline.pairing,
        **view.regions.checksums(),
        **view.settings,
        **asdict(options.calibration(timeline.period)),
        **{name: getattr(options, name) for name in same},
        **{name: value for name, value in newer.items() if value is not None},
    }


def _times(timeline: Timeline, options: Options) -> tuple[list[float], str]:
    """When each pair starts, and the unit of that."""
    places, units = [pair.place for pair in timeline.pairs], options.calibration(timeline.period)
    stamps: list[Any] = [pair.first.time for pair in timeline.pairs]
    if timeline.is_chain:
        return [place * (units.time_step or 1.0) for place in places], units.time
    if options.pair_period:
        return [place * options.pair_period for place in places], options.time_unit
    if is_increasing(stamps):
        origin = timeline.frames[0].time if timeline.frames[0].time is not None else stamps[0]
        return [stamp - min(origin, stamps[0]) for stamp in stamps], "s"
    return places, "pair"


def _checksums(recording: Recording, options: Options) -> dict[str, int]:
    """For each result, one of the files that it is from."""
    timeline, view, _ = recording
    checksums = {
        pair.name: signature((pair.first, pair.second, *view.masks.get(pair.name, ())))
        for pair in timeline.pairs
    }
    if options.ensemble:
        chosen = [checksums, sorted(options.drop), sorted(options.keep)]
        return {ENSEMBLE: zlib.crc32(json.dumps(chosen).encode())}
    return checksums


def _claim(request: "Request", overwrite: bool) -> RunFolder:
    recording, path, options, settings, checksums = request
    timeline, _, inputs = recording
    folder = RunFolder(path, options.format, options.calibration(timeline.period))
    outputs = [folder.file(name).name for name in checksums]
    if options.particles:
        outputs += [particles_beside(Path(name)).name for name in outputs]
    shared = [STATISTICS, FRAMES] + [BACKGROUND] * bool(options.background)
    shared += [PRIOR] * options.share_prior
    if STATISTICS in map(str.casefold, outputs):
        raise FileError(f"{path / STATISTICS}: a pair has this name too; rename its frames")
    for name in (*shared, MANIFEST):
        check_not_input(path / name, inputs)  # a mask or a config could be so named
    manifest = None if overwrite else read_manifest(path)
    resumed = manifest is not None and "format" in manifest["settings"]
    if manifest and resumed and manifest["format_version"] == 1:
        check_orientation(recording, path)
    if resumed:
        folder = replace(RunFolder.load(path), kind=options.format)
        if isinstance(folder.units, Mesh):
            raise FileError(f"{path}: holds results from vectors, not from frames; {REMEDY}")
    kept = folder.check_sources(checksums, timeline.names, "frames") if resumed else checksums
    claim(path, settings, outputs + shared, overwrite, free=UNITS, record=folder.record())
    for sums in (*path.glob(OLD_SUMS), *path.glob(SHARDS)) if overwrite else ():
        sums.unlink()
    write_json(path / FRAMES, kept)
    if manifest and resumed and manifest.get("readers") != READERS:
        carry_over(recording, folder, options, manifest["format_version"])
    return folder


def _list_pairs(recording: Recording, folder: RunFolder, options: Options, first: bool) -> None:
    """Record each pair's time, interval and flag, as far as they are known before it is solved."""
    timeline, view, _ = recording
    repeats, folder.changes = find_repeats(timeline, options, view.reader, folder.changes)
    times, folder.clock = _times(timeline, options)
    folder.units = options.calibration(timeline.period)
    folder.grid = view.grid.thinned(options.step, view.shape[0])
    folder.entries = []
    for pair, time in zip(timeline.pairs, times, strict=True):
        flag = "repeat" if pair.name in repeats else "gap" if pair.gap else ""
        entry = Entry(pair.name, time, pair.span, "" if pair.name in options.keep else flag)
        folder.entries.append(entry)
        if first and pair.name in options.keep and folder.file(pair.name).exists():
            stored = folder.stored(entry)
            if stored.flag in VOID or stored.masked.all():  # it holds no measurement yet
                folder.file(pair.name).unlink()


def check_room(view: View, count: int, options: Options, device: torch.device) -> None:
    """Refuse a run of `count` pairs whose solves cannot fit in the free memory."""
    more = window_bytes(count) if options.time_resolved else POOLED * options.ensemble
    sharing = options.processes if device.type == "cpu" else 1
    check_memory(sharing * view.need(more), view.shape, device)


class Request(NamedTuple):
    """A run that is checked as far as it can be before its folder is held."""

    recording: Recording
    path: Path
    options: Options
    settings: dict[str, Any]
    checksums: dict[str, int]

    @classmethod
    def of(cls, recording: Recording, path: Path, options: Options) -> "Request":
        names = [pair.name for pair in recording.timeline.pairs]
        kind = path.suffix.lower()[1:]
        if kind in FORMATS and kind != options.format and not path.is_dir():
            raise FileError(f"{path}: a recording's results fill a folder; add --format {kind}")
        if options.background:
            check_enough_for_background(len(names))
        if options.time_resolved and (count := len(names) + 1) < FEWEST_FRAMES:
            raise ValueError(f"--time-resolved needs at least {FEWEST_FRAMES} frames, got {count}")
        if unknown := sorted({*options.drop, *options.keep}.difference(names)):
            raise ValueError(f"{unknown[0]}: no pair has this name; they are {some(names)}")
        settings, checksums = _settings(recording, options), _checksums(recording, options)
        return cls(recording, path, options, settings, checksums)

    def plan(self, device: torch.device, first: bool, overwrite: bool) -> Run:
        """The `first` process prepares the folder, and the others find it prepared."""
        recording, path, options, settings, _ = self
        pairs, view = recording.timeline.pairs, recording.view
        if overwrite or not (path / MANIFEST).exists():  # an older run may have nothing left
            check_room(view, len(pairs), options, device)
        folder = _claim(self, overwrite) if first else RunFolder.load(path)
        listed = [entry.name for entry in folder.entries]
        _list_pairs(recording, folder, options, first)
        if options.background:
            view = with_background(view, pairs, folder, options.background, first)
        if options.share_prior:
            view = with_prior(view, pairs, folder, device)
        kind = SeriesRun if options.time_resolved else Run if options.warm_start else LaneRun
        run = kind(pairs, view, folder, options, settings)
        run = EnsembleRun.of(run) if options.ensemble else run
        if first and (run.jobs() or listed != [entry.name for entry in folder.entries]):
            folder.save()  # else it keeps the flags of its last end
        return run
