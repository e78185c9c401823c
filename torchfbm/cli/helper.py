"""One further process of `--processes`. The one that starts it sends its work through a pipe."""

import pickle
import sys
from contextlib import suppress
from pathlib import Path

from ..sequence.stopping import Stop
from .main import speaking


def main(folder: str, run: str) -> None:
    """A job that fails here is done again by another process, which reports the error."""
    with speaking(), Stop() as stop, stop.deferred(), suppress(ValueError, OSError, EOFError):
        sent = sys.stdin.buffer.read()  # before the slow imports, for which the sender would wait
        from ..sequence.hold import HELPS, Hold, status_of
        from ..sequence.jobs import CLAIMS, Worker
        from .heap import recycling

        parent, place, kind, plan = pickle.loads(sent)
        with Hold(Path(folder), run) as hold:
            hold.mark(HELPS)
            hold.join()
            worker = Worker(place, kind, recycling, claims=hold.folder / CLAIMS)
            worker.work(plan, lambda: stop.signal or not status_of(parent))


if __name__ == "__main__":
    main(*sys.argv[1:])
