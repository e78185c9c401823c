"""The commands' arguments."""

import argparse
import sys
from collections.abc import Collection, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from .. import __version__
from ..core.options import Declared, Option, count, flag, path, switch
from ..core.packaged import SHIPPED
from ..experiments import arguments
from ..sequence.flags import DEVICE, FILES, IMAGES, OUTPUT, SOLVER, FrameFlags, VectorFlags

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


def _declare(parser: Parser, flags: type[Declared], groups: Collection[str] = ()) -> None:
    """Add the options of these `groups`, or of all. Each flag's `option` reads its text later."""
    defaults, added = {each.name: each.default for each in fields(flags)}, {}
    for name, option in flags.options().items():
        if groups and option.group not in groups:
            continue
        how: dict[str, Any] = {"action": "store_true"}
        if option.reader is not switch:
            choices = option.reader if isinstance(option.reader, tuple) else None
            how = {
                "choices": choices,
                "metavar": option.metavar,
                "nargs": "+" if option.many else None,
            }
        if option.group not in added:
            added[option.group] = parser.add_argument_group(option.group)
        added[option.group].add_argument(
            flag(name), default=defaults[name], help=option.help, **how
        )
    parser.set_defaults(flags=flags)


def _add_pair(parser: Parser) -> None:
    parser.add_argument("frame0", type=Path, help="the first frame, or a file that holds both")
    parser.add_argument("frame1", type=Path, nargs="?", help="the second frame")


def _add_config(parser: Parser) -> None:
    parser.add_argument("--config", type=Path, help="a YAML file of these options")


def _parsers() -> tuple[Parser, dict[str, Parser]]:
    main = Parser(prog="torchfbm", description="Turbulent fluid motion from image pairs.")
    main.add_argument("--version", action="version", version=f"torchfbm {__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> Parser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "recover a synthetic turbulent flow, and draw it")
    _declare(demo, FrameFlags, [DEVICE])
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
    _add_config(pair)
    _declare(pair, FrameFlags, [IMAGES, SOLVER, OUTPUT, DEVICE, FILES])

    check = command("check", "find which eddies of a pair are real, from halves of its particles")
    _add_pair(check)
    add = check.add_argument
    add("-o", "--output", type=Path, default=Path("check.png"), help="the figure (check.png)")
    _declare(check, FrameFlags, [IMAGES, DEVICE, FILES])

    recording = command("sequence", "estimate every pair of a recording; run it again to resume")
    add = recording.add_argument
    add("source", nargs="+", help="a folder, a quoted pattern, files, a stack or a video")
    add("-o", "--output", type=Path, required=True, help="the folder for the results")
    _add_config(recording)
    _declare(recording, FrameFlags)

    vectors = command("reconstruct", "find the flow behind tracks or another program's vectors")
    add = vectors.add_argument
    add("source", nargs="+", help="a file of vectors; or a folder, a quoted pattern or files")
    output = "a .nc, .mat, .txt or .flo file; for several files or times, a folder"
    add("-o", "--output", type=Path, required=True, help=output)
    _add_config(vectors)
    _declare(vectors, VectorFlags)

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
    add("--fps", type=count, default=10, metavar="N", help="an animation's frame rate (10)")
    _declare(plot, FrameFlags, [FILES])

    export = command("export", "write a result or a run for ParaView")
    add = export.add_argument
    add("result", type=Path, help="a .nc, .mat or .flo file, or a run's folder")
    add("-o", "--output", type=Path, required=True, help="a .vtk file; for a run, a folder")
    _declare(export, FrameFlags, [FILES])

    arguments.add_arguments(command("benchmark", arguments.PURPOSE))
    command("train", "train, fine-tune, test or run a network: fit --config quick")
    return main, commands.choices


def _apply_config(file: Path, parser: Parser) -> None:
    """Make a config's settings the command's defaults. Each is read as its flag's text would be."""
    from ..io.config import check_keys, read_config
    from ..io.files import naming

    actions = {a.dest: a for a in parser._actions if a.option_strings}
    del actions["help"], actions["config"]
    options = parser.get_default("flags").options()
    settings = {str(k).replace("-", "_"): v for k, v in read_config(file, as_text=True).items()}
    check_keys(file, settings, actions)
    for key, given in settings.items():
        if given is not None:
            own = Option("", "", switch if actions[key].nargs == 0 else path, None, False)
            with naming(file):
                value = options.get(key, own).read(key, given)
            is_name = (
                key == "checkpoint" and given in SHIPPED and not (file.parent / given).is_file()
            )
            if isinstance(value, Path) and not is_name:
                value = file.parent / value
            actions[key].default, actions[key].required = value, False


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
            _apply_config(config, commands[words[0]])
    args = main.parse_args(words)
    for name, option in vars(args).pop("flags").options().items():
        if getattr(args, name, None) is not None:
            setattr(args, name, option.read(name, getattr(args, name)))
    return args
