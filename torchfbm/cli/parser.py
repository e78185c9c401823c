"""The commands' arguments."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..core.packaged import SHIPPED
from ..experiments import arguments

Parser = argparse.ArgumentParser

PANELS = (
    "velocity",
    "normal",
    "vorticity",
    "divergence",
    "uncertainty",
    "resolution",
    "spectrum",
    "stresses",
)

MAX_NODES = 2_000_000  # twice 1024², so that a slip in --spacing is refused, and fills no memory
MAX_MEGABYTES = 256.0  # that of `io.read_vectors`, which is too slow to import for --help


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, got {text!r}")
    return int(text)


def _add_common(parser: Parser) -> None:
    add = parser.add_argument
    add("--overwrite", action="store_true", help="replace existing output")
    add("--max-megapixels", type=float, default=64.0, metavar="N", help="largest frame (64)")


def _add_device(parser: Parser) -> None:
    devices = ("auto", "cpu", "cuda", "mps")
    parser.add_argument("--device", choices=devices, default="cpu", help="where to solve (cpu)")


def _add_pair(parser: Parser) -> None:
    parser.add_argument("frame0", type=Path, help="the first frame, or a file that holds both")
    parser.add_argument("frame1", type=Path, nargs="?", help="the second frame")


def _add_images(parser: Parser) -> None:
    add = parser.add_argument_group("images").add_argument
    add("--stacked", action="store_true", help="each image holds two exposures, top then bottom")
    add(
        "--channel", metavar="C", help="of a stack or a colour image: 1, 2, ..., red, green or blue"
    )
    add("--series", metavar="NAME", help="which camera or series to take; all joins them")
    add("--roi", metavar="LEFT,TOP,WIDTH,HEIGHT", help="the region of interest, in pixels")
    add(
        "--background-image", type=Path, metavar="FILE", help="an image to subtract from the frames"
    )
    add("--mask", type=Path, help="an image or .npy array: black (0) on the pixels to exclude")
    add("--invert-mask", action="store_true", help="exclude the mask's other pixels instead")
    add(
        "--walls", type=Path, help="an image that is white (not 0) on solid bodies, where flow is 0"
    )


def _add_prior(add: Callable[..., object]) -> None:
    add("--hurst", type=float, metavar="H", help="the flow's smoothness, from 0 to 3")
    add("--divergent-share", type=float, metavar="S", help="0 for an incompressible plane flow")


def _add_estimation(parser: Parser) -> None:
    parser.add_argument("--config", type=Path, help="a YAML file of these options")
    _add_images(parser)

    add = parser.add_argument_group("estimation (the prior is fitted unless given)").add_argument
    add(
        "--preset",
        choices=("accurate", "fast", "best"),
        default="accurate",
        help="more accuracy, or more speed (accurate)",
    )
    add(
        "--checkpoint", type=Path, help="a learned prior or a network: prior2, compact, or your own"
    )
    add("--uncertainty", action="store_true", help="add error bars and resolution (.nc and .mat)")
    add("--particles", action="store_true", help="with --preset best, write NAME.particles.csv too")
    add("--reference", choices=("midpoint", "first"), help="where each vector sits (midpoint)")
    _add_prior(add)
    add("--weight", type=float, help="the prior's weight")
    add("--max-steps", type=_positive, metavar="N", help="limit on the solver's steps")

    add = parser.add_argument_group("output (.flo is always in pixels, with y down)").add_argument
    add("--pixel-size", type=float, metavar="L", help="the length of one pixel")
    add(
        "--dt",
        type=float,
        metavar="T",
        help="the time from frame to frame (from the files' time stamps)",
    )
    add("--length-unit", default="m", metavar="UNIT", help="the unit of --pixel-size (m)")
    add("--time-unit", default="s", metavar="UNIT", help="the unit of --dt (s)")
    add("--y-axis", choices=("down", "up"), help="where y points (down; up in .txt, as in OpenPIV)")
    add(
        "--step",
        type=_positive,
        default=1,
        metavar="N",
        help="keep one vector in this many, along each axis",
    )
    add("--mask-column", action="store_true", help="add OpenPIV's sixth column to .txt")
    _add_device(parser)
    _add_common(parser)


def _add_reconstruction(parser: Parser) -> None:
    add = parser.add_argument
    add("source", nargs="+", help="a file of vectors; or a folder, a quoted pattern or files")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="a .nc, .mat, .txt or .flo file; for several files or times, a folder",
    )
    add("--config", type=Path, help="a YAML file of these options")

    add = parser.add_argument_group("vectors (numbers are in the file's own units)").add_argument
    add("--columns", metavar="NAMES", help="a table's columns in order, such as track,frame,-,x,y")
    add("--decimal", choices=(".", ","), metavar="SIGN", help="a point or a comma, if in doubt")
    add("--window", type=float, metavar="L", help="the side of the PIV window, to undo its blur")
    add("--std", type=float, metavar="S", help="each component's error (the file's, or fitted)")
    add("--keep-spurious", action="store_true", help="leave out no vector that the file counts")
    add("--flip-v", action="store_true", help="negate v, for a file whose v runs against its y")
    add("--length-unit", metavar="UNIT", help="the name of the points' unit (the file's)")
    add("--velocity-unit", metavar="UNIT", help="the name of the vectors' unit (the file's)")
    add("--y-axis", choices=("down", "up"), help="where y points in a picture (as the file says)")

    add = parser.add_argument_group("grid (the file's own, or one over its points)").add_argument
    add("--spacing", metavar="H|HX,HY[,HZ]", help="from node to node")
    add("--refine", type=_positive, default=1, metavar="N", help="divide the usual spacing by this")

    add = parser.add_argument_group("estimation (the prior is fitted unless given)").add_argument
    add("--uncertainty", action="store_true", help="add error bars and resolution (.nc and .mat)")
    _add_prior(add)

    add = parser.add_argument_group("several files or times").add_argument
    add("--format", choices=("nc", "mat", "txt"), help="the results' file format (nc)")
    add("--series", metavar="NAME", help="take the files with this in their name; all joins series")
    add("--period", type=float, metavar="T", help="the time from one flow to the next")
    add("--time-unit", metavar="UNIT", help="the unit of --period (s), or of the files' own times")
    add("--ensemble", action="store_true", help="one flow from all vectors, for a steady flow")

    add = parser.add_argument
    add("--overwrite", action="store_true", help="replace existing output")
    add(
        "--max-megabytes",
        type=float,
        default=MAX_MEGABYTES,
        metavar="N",
        help=f"largest file ({MAX_MEGABYTES:g})",
    )
    add(
        "--max-nodes",
        type=_positive,
        default=MAX_NODES,
        metavar="N",
        help=f"largest grid ({MAX_NODES})",
    )


def _parsers() -> tuple[Parser, dict[str, Parser]]:
    main = Parser(prog="torchfbm", description="Turbulent fluid motion from image pairs.")
    main.add_argument("--version", action="version", version=f"torchfbm {__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> Parser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "recover a synthetic turbulent flow, and draw it")
    _add_device(demo)
    add = demo.add_argument
    add("-o", "--output", type=Path, default=Path("demo.png"), help="the figure (demo.png)")
    add("--seed", type=int, default=0, help="which random flow to draw (0)")
    add("--overwrite", action="store_true", help="replace an existing figure of another name")

    pair = command("estimate", "estimate the flow between two frames")
    _add_pair(pair)
    add = pair.add_argument
    add("-o", "--output", type=Path, required=True, help="a .flo, .nc, .mat or .txt file")
    add("--plot", type=Path, metavar="FIGURE", help="also draw the result, as .png, .pdf or .svg")
    add("--guesses", action="store_true", help="in .flo, keep the flow where it was not measured")
    _add_estimation(pair)

    check = command("check", "find which eddies of a pair are real, from halves of its particles")
    _add_pair(check)
    add = check.add_argument
    add("-o", "--output", type=Path, default=Path("check.png"), help="the figure (check.png)")
    _add_images(check)
    _add_device(check)
    _add_common(check)

    recording = command("sequence", "estimate every pair of a recording; run it again to resume")
    add = recording.add_argument
    add("source", nargs="+", help="a folder, a quoted pattern, files, a stack or a video")
    add("-o", "--output", type=Path, required=True, help="the folder for the results")
    add(
        "--format",
        choices=("nc", "mat", "txt", "flo"),
        default="nc",
        help="the results' file format (nc)",
    )
    add("--drop", nargs="+", metavar="NAME", help="pairs to leave out of the statistics")
    add("--keep", nargs="+", metavar="NAME", help="pairs to count, though they would be flagged")
    add = recording.add_argument_group("pairs").add_argument
    add(
        "--pairing",
        choices=("consecutive", "pairs", "ab"),
        help="1-2, 2-3; or 1-2, 3-4; or by names that differ in A and B",
    )
    add("--pattern-a", metavar="PATTERN", help='the first frames, such as "*_A.tif"')
    add("--pattern-b", metavar="PATTERN", help='the second frames, such as "*_B.tif"')
    add("--first", type=_positive, metavar="N", help="the first frame, or A/B pair, counted from 1")
    add("--last", type=_positive, metavar="N", help="the last one")
    add(
        "--gap",
        type=_positive,
        default=1,
        metavar="N",
        help="pair each frame with the one this many later",
    )
    add("--reference-frame", metavar="N|FILE", help="pair every frame with this one")
    add(
        "--pair-period", type=float, metavar="T", help="the time from one separate pair to the next"
    )
    add = recording.add_argument_group("the whole recording").add_argument
    add("--masks", type=Path, help="a folder, pattern or stack with a mask for each frame or pair")
    add("--background", choices=("min", "mean"), help="subtract this image of the recording")
    add("--warm-start", action="store_true", help="start each pair from the previous flow")
    add("--share-prior", action="store_true", help="fit the prior once for the whole recording")
    add("--time-resolved", action="store_true", help="solve neighbouring pairs together")
    add(
        "--acceleration",
        action="store_true",
        help="with --time-resolved, add the fluid's acceleration",
    )
    add("--ensemble", action="store_true", help="one flow from all pairs, for a steady flow")
    add(
        "--processes",
        type=_positive,
        default=1,
        metavar="N",
        help="processes on each machine, one for each GPU",
    )
    add("--nodes", type=_positive, default=1, metavar="N", help="machines that share the output")
    _add_estimation(recording)

    _add_reconstruction(
        command("reconstruct", "find the flow behind tracks or another program's vectors")
    )

    plot = command("plot", "draw a result, or animate a run")
    add = plot.add_argument
    add("result", type=Path, help="a .nc, .mat or .flo file, or a run's folder")
    add("-o", "--output", type=Path, help="a .png, .pdf or .svg file; for a run, .gif or .mp4")
    add("--image", type=Path, help="a frame to draw the arrows over")
    add("--show", nargs="+", choices=PANELS, metavar="PANEL", help=f"any of {', '.join(PANELS)}")
    add(
        "--profile", metavar="X0,Y0,X1,Y1", help="add the velocity along a line, in the axes' units"
    )
    add("--slice", metavar="AXIS[=AT]", help="of a volume, such as y or z=0.5 (the middle of z)")
    add("--fps", type=_positive, default=10, metavar="N", help="an animation's frame rate (10)")
    _add_common(plot)

    export = command("export", "write a result or a run for ParaView")
    add = export.add_argument
    add("result", type=Path, help="a .nc, .mat or .flo file, or a run's folder")
    add("-o", "--output", type=Path, required=True, help="a .vtk file; for a run, a folder")
    _add_common(export)

    arguments.add_arguments(command("benchmark", arguments.PURPOSE))
    command("train", "train, fine-tune, test or run a network: fit --config quick")
    return main, commands.choices


def _config_flags(path: Path, parser: Parser) -> list[str]:
    """A config's settings as flags, so that they are checked like any others."""
    from ..io.config import check_keys, read_config
    from ..io.files import naming

    actions = {a.dest: a for a in parser._actions if a.option_strings}
    del actions["help"], actions["config"]
    settings: dict[str, Any] = {str(k).replace("-", "_"): v for k, v in read_config(path).items()}
    check_keys(path, settings, actions)
    flags = []
    for key, value in settings.items():
        action = actions[key]
        if action.type is float and value is not None:
            with naming(f"{path} ({key})"):
                float(str(value))
        if action.nargs == "+":  # as a default, since a flag's list would swallow the source
            parser.set_defaults(**{key: value if isinstance(value, list | None) else [value]})
        elif action.nargs != 0:
            is_file = key == "reference_frame" and not str(value).isdecimal()
            if (action.type is Path or is_file) and value is not None:
                beside = path.parent / str(value)
                is_name = key == "checkpoint" and value in SHIPPED and not beside.is_file()
                value = value if is_name else beside
            if key in ("roi", "spacing", "columns") and isinstance(value, list):
                value = ",".join(map(str, value))
            flags += [] if value is None else [f"{action.option_strings[-1]}={value}"]
        elif isinstance(value, bool):
            flags += action.option_strings[-1:] if value else []
        else:
            raise ValueError(f"{path}: {key} must be true or false, got {value!r}")
    return flags


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    words = list(sys.argv[1:] if argv is None else argv)
    main, commands = _parsers()
    if words[:1] == ["train"]:  # Lightning reads the rest
        return argparse.Namespace(command="train", words=words[1:])
    if words[:1] == ["benchmark"]:
        named = argparse.Namespace(command="benchmark")
        return commands["benchmark"].parse_intermixed_args(words[1:], named)
    if words[:1] in (["estimate"], ["sequence"], ["reconstruct"]):
        early = Parser(prog=f"torchfbm {words[0]}", add_help=False, allow_abbrev=False)
        early.add_argument("--config", type=Path)
        if config := early.parse_known_args(words)[0].config:
            words[1:1] = _config_flags(config, commands[words[0]])
    return main.parse_args(words)
