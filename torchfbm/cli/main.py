"""The entry point. Commands load only when they run, so that --help is instant."""

import io
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from ..sequence.stopping import Stop, Terminated
from .parser import parse


def say(message: object) -> None:
    """One line on standard error, above any progress bar."""
    from tqdm import tqdm  # which would be most of the time of --help

    tqdm.write(f"torchfbm: {message}", sys.stderr)


@contextmanager
def speaking() -> Iterator[None]:
    """Warnings take one line each, and a name that the console cannot show is escaped."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning, module="torchfbm")
        warnings.showwarning = lambda message, *where: say(f"warning: {message}")
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 if some files were skipped, or 2 after an error."""
    smaller = "solve a smaller region (--roi)"
    try:
        with speaking():
            args = parse(argv)
            smaller = "take fewer nodes (--spacing)" if args.command == "reconstruct" else smaller
            command = import_module(f".{args.command}", __package__)
            with Stop():
                return command.run(args)
    except (ValueError, OSError) as error:
        say(f"error: {error}")
        return 2
    except (MemoryError, RuntimeError) as error:
        # Torch has no error of its own for a CPU's memory.
        if isinstance(error, RuntimeError) and not re.search(
            "(allocate|out of|not enough) memory", str(error)
        ):
            raise
        say(f"error: the memory ran out; {smaller}, or ask for less at once")
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except Terminated:
        say("terminated")
        return 143
