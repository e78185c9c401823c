"""A run's hold on its folder, which keeps other runs out, on any machine that sees the folder.

Many clusters' file systems lack locks, so each process keeps a hidden sub-folder and touches it
every second. It writes its files there, and then moves them into place. Whoever finds that process
dead removes the sub-folder, so a process that was only asleep can write nothing more.
"""

import os
import re
import shutil
import socket
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import psutil

from ..io.files import DRAFTS, FileError, naming

BEAT = 1.0  # seconds from one touch to the next
SILENCE = 30.0  # seconds without one, after which a process counts as dead
SKEW, GLANCE = 300.0, 3.0  # a touch this much older by the clock is watched for only so long
POLL = 0.05  # seconds between looks at each other process
HOLDS = ".holds"
NAME = re.compile(r"(?P<run>\w+)-(?P<machine>\w+)-(?P<pid>\d+)-\w+@(?P<host>.*)")
# Empty files in a process's sub-folder: it is of the run, has or wants the turn, has no work left,
# or is a helper, which never finishes a run.
MEMBER, TURN, IDLE, HELPS = "member", "turn", "idle", "helps"


def _machine() -> str:
    """The same for processes that see each other's numbers, which two containers do not."""
    known = socket.gethostname()
    with suppress(OSError):
        known += Path("/proc/sys/kernel/random/boot_id").read_text()
        known += str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(known.encode()):x}"


def status_of(pid: int) -> str | None:
    """psutil's status of a process on this machine, or None if the process has ended."""
    with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
        status = psutil.Process(pid).status()
        return None if status == psutil.STATUS_ZOMBIE else status
    return "hidden" if psutil.pid_exists(pid) else None


class Holder(NamedTuple):
    """Another process in the folder. Unless it was `seen_alive`, it may yet turn out dead."""

    name: re.Match[str]
    marks: list[str]
    seen_alive: bool


class Hold:
    """One process's presence in a folder. Processes that name the same `run` may share it."""

    def __init__(self, folder: Path, run: str = "") -> None:
        token, host = os.urandom(4).hex(), re.sub(r"[^\w.-]", "", socket.gethostname())
        self.folder, self.run, self.machine = folder.absolute(), run or token, _machine()
        self.own = self.folder / HOLDS / f"{self.run}-{self.machine}-{os.getpid()}-{token}@{host}"
        self._watched: dict[Path, tuple[float, float, bool]] = {}  # last touch, when, and if new
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        self._made = [self.own.parent, *([] if self.folder.exists() else [self.folder])]
        with naming(self.folder, "write"):
            with suppress(FileNotFoundError, FileExistsError):  # as the last one tidies up
                self.own.mkdir(parents=True)
            self.own.mkdir(parents=True, exist_ok=True)
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        if DRAFTS.get(self.folder) == self.own:
            del DRAFTS[self.folder]
        with suppress(OSError):
            (self.own / MEMBER).unlink()  # before the turn, so that the next in turn sees it gone
        shutil.rmtree(self.own, ignore_errors=True)
        with suppress(OSError):  # unless they hold anything
            for folder in self._made:
                folder.rmdir()

    def _beat(self) -> None:
        while not self._ended.wait(BEAT):
            with suppress(OSError):
                os.utime(self.own)

    def mark(self, name: str, on: bool = True) -> None:
        with naming(self.folder, "write", self.own):
            if on:
                (self.own / name).touch()
            else:
                (self.own / name).unlink(missing_ok=True)

    def join(self) -> None:
        """Become one of the run. Only a member's own helper may do so out of turn."""
        self.mark(MEMBER)
        DRAFTS[self.folder] = self.own

    def _look_at(self, path: Path, name: re.Match[str]) -> Holder | None:
        marks = [mark.name for mark in path.iterdir()]  # which also refreshes NFS's cached times
        touched, now = path.stat().st_mtime, time.monotonic()
        age = (SILENCE - GLANCE) * (time.time() - touched > SKEW)
        if self._watched.setdefault(path, (touched, now - age, False))[0] != touched:
            self._watched[path] = touched, now, True
        _, since, has_beaten = self._watched[path]
        status = status_of(int(name["pid"])) if name["machine"] == self.machine else "remote"
        paused = status == psutil.STATUS_STOPPED
        if paused or (status and now - since < SILENCE):
            return Holder(name, marks, paused or has_beaten)
        shutil.rmtree(path, ignore_errors=True)
        return None

    def others(self) -> list[Holder]:
        """The other processes in the folder. Those that are dead are cleared away."""
        found = []
        for path in self.own.parent.glob("*"):
            if path != self.own and (name := NAME.fullmatch(path.name)):
                with suppress(FileNotFoundError, NotADirectoryError):  # it has just left
                    found.append(self._look_at(path, name))
        return list(filter(None, found))

    def take_turn(self) -> bool:
        """Join the run, once no other process has the turn. Returns whether this one is alone.

        Each process marks its wish and then looks for others', and the lowest name goes first.
        """
        self._watched.clear()
        while True:
            asked, others = (self.own / TURN).exists(), self.others()
            members = [other for other in others if MEMBER in other.marks]
            strangers = [other for other in members if other.name["run"] != self.run]
            if name := next((other.name for other in strangers if other.seen_alive), None):
                raise FileError(
                    f"{self.folder}: is in use by another run (process {name['pid']} on "
                    f"{name['host']}); wait for it to end, or choose another folder"
                )
            rivals = [other.name[0] for other in others if TURN in other.marks]
            led = any(other.seen_alive and HELPS not in other.marks for other in members)
            if asked and not (rivals or strangers) and (led or not members):
                self.join()
                return not members
            self.mark(TURN, is_next := all(rival > self.own.name for rival in rivals))
            time.sleep(POLL * (bool(others) if is_next else len(others)))

    def wait_for_members(self) -> None:
        """Until no process of the run has work left."""
        self.mark(IDLE)
        while busy := [o for o in self.others() if MEMBER in o.marks and IDLE not in o.marks]:
            time.sleep(POLL * len(busy))


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Hold a folder for a run of one process."""
    with Hold(folder) as hold:
        hold.take_turn()
        yield
