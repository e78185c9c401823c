"""One further process of `--processes`. The first starts it, and sends it its work."""

import json
import os
import signal
import sys
import threading

from ..core.devices import device_of
from ..sequence.cluster import Place
from ..sequence.jobs import Member
from ..sequence.stopping import SIGNALS, Stop
from .heap import recycling
from .main import speaking


def _stop_when_dismissed(stop: Stop) -> None:
    os.read(0, 1)  # returns once the first process closes the pipe, or dies
    stop.signal = stop.signal or signal.SIGTERM


def main(place: Place, kind: str) -> int:
    """The first process reports every error, so this one has nothing to add."""
    with speaking(), Stop() as stop, stop.deferred():
        if sys.platform != "win32":
            signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        member = Member(place, device_of(kind, place.local_rank), stop, recycling)
        from ..sequence import group  # noqa: F401  # on Windows, a read of stdin blocks imports

        threading.Thread(target=_stop_when_dismissed, args=(stop,), daemon=True).start()
        try:
            member.take_part(None, None)
        except (OSError, KeyboardInterrupt):
            return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main(Place(*json.loads(sys.argv[1])), sys.argv[2]))
