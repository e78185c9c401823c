"""torchfbm reconstruct: a flow from a file of vectors, or a run from many."""

import warnings
from argparse import Namespace
from dataclasses import asdict, replace
from functools import partial

from ..io import FileError, FlowField, write_field
from ..io.mesh import Mesh
from ..io.outputs import check_output
from ..io.results import FORMATS, check_holds, format_of
from ..sequence.flags import VectorFlags
from ..sequence.folder import STATISTICS
from ..sequence.hold import held
from ..sequence.snapshots import pooled
from ..sequence.vector_files import Survey, list_vector_files
from ..sequence.vector_options import VectorOptions
from ..sequence.vector_run import VectorRun
from ..sequence.vector_solve import solve_snapshot
from .main import say

tell = partial(print, flush=True)


def _units(mesh: Mesh) -> str:
    lengths, speeds = (unit or "no stated unit" for unit in (mesh.length, mesh.speed))
    return f"lengths in {lengths}, velocities in {speeds}, y {mesh.y_axis or 'not stated'}"


def _grid(mesh: Mesh, size: tuple[int, ...]) -> str:
    steps = " x ".join(dict.fromkeys(f"{step:.4g}" for step in mesh.spacing))
    return (
        f"grid: {' x '.join(map(str, size[::-1]))} nodes, {steps} {mesh.length}".strip() + " apart"
    )


def _report(field: FlowField) -> None:
    inputs, settings = field.inputs, field.settings
    valid, spurious = inputs["valid"].sum(), inputs["spurious"].sum()
    count, masked = len(inputs["valid"]), inputs["masked"].sum() if "masked" in inputs else 0
    tell(
        f"{count} vectors: {valid - spurious} used, {spurious} left out as spurious, "
        f"{count - valid - masked} invalid, {masked} masked"
    )
    noise = f"{settings['noise']:.3g} {field.calibration.speed}".strip()
    tell(
        f"hurst {settings['hurst']:.2f}, divergent share {settings['divergent_share']:.2f}, "
        f"noise {noise}, measured on {field.evidence.mean():.0%} of the grid"
    )


def _one_flow(args: Namespace, survey: Survey) -> None:
    options = survey.options
    check_output(args.output, args.overwrite, (*survey.files, args.config))
    remedy = "give -o a folder for a flow from each, or pass --ensemble for one flow from all"
    if len(survey.files) > 1 and not options.ensemble:
        raise FileError(f"{args.output}: holds one flow, but there are several files; {remedy}")
    survey.read()
    if (count := len(survey.items)) > 1 and not options.ensemble:
        note = next(survey.load(survey.items)).time_note
        raise FileError(f"{survey.files[0]}: holds {count} times; {remedy}{note}")
    snapshot = pooled(list(survey.load(survey.items)))
    mesh, size = survey.mesh(snapshot)
    check_holds(args.output, mesh, survey.kind.components)
    tell(_grid(mesh, size))
    field = solve_snapshot(snapshot, mesh, size, options)
    for note in field.settings["notes"]:
        warnings.warn(note, stacklevel=2)
    clock = survey.stated("time_unit", snapshot.clock)
    write_field(args.output, replace(field, time=snapshot.time, clock=clock))
    _report(field)
    tell(f"wrote {args.output} ({_units(mesh)})")


def _many_flows(args: Namespace, survey: Survey) -> None:
    with held(args.output):
        planned = VectorRun.plan(survey, args.output, args.config)
        tell(_grid(planned.mesh, planned.size))
        planned.solve(tell)
        if not (count := planned.finish()):
            raise FileError(f"{args.output}: has no results, as every flow was skipped")
    tell(f"{count} results ({_units(planned.mesh)}) and {STATISTICS} in {args.output}")


def _is_one_flow(args: Namespace, files: int) -> bool:
    """Whether -o names a file. For one source file, any extension does, unless it is a folder."""
    suffix = args.output.suffix.lower()[1:]
    named = suffix in FORMATS or (files == 1 and suffix.isalnum() and suffix[0].isalpha())
    return args.ensemble or (named and not args.output.is_dir())


def run(args: Namespace) -> int:
    files = list_vector_files(args.source, args.series)
    if one := _is_one_flow(args, len(files)):
        if args.format not in (None, kind := format_of(args.output)):
            raise ValueError(f"--format is for a folder; {args.output} names its own")
        if args.period is not None:
            raise ValueError("--period is the time between the flows of a folder, and this is one")
    flags = asdict(VectorFlags.among(vars(args))) | {"format": kind if one else args.format or "nc"}
    survey = Survey(files, VectorOptions(**flags))
    (_one_flow if one else _many_flows)(args, survey)
    if survey.skipped:
        say(f"{len(survey.skipped)} of the files or times had to be skipped")
    return int(bool(survey.skipped))
