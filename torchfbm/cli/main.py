"""The entry point. Commands load only when they run, so that --help is instant."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .parser import parse


def say(message: object) -> None:
    """One line on standard error."""
    print(f"torchfbm: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 if some pairs were skipped, or 2 after an error."""
    try:
        args = parse(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where: say(f"warning: {message}")
            return import_module(f".{args.command}", __package__).run(args)
    except (ValueError, OSError) as error:
        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return 130
