"""Independent jobs, shared out among processes and machines through their folder alone.

The first process to come plans the run. Each then takes the jobs that no other has claimed. The
last to end does those that a dead process left, and finishes the run.
"""

import hashlib
import math
import os
import pickle
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager as Context
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import torch
from tqdm import tqdm

from .. import __version__
from ..core.devices import choose_device, device_of
from ..io.files import naming
from ..io.runs import OVERWRITTEN_FOR, amend_manifest, read_manifest
from .cluster import Place, find_place
from .hold import MEMBER, POLL, TURN, Hold
from .stopping import Stop

Memory = Callable[[int], Context[Any]]  # surrounds solves of so many pixels
Share = Callable[[Iterable[Any]], Iterator[Any]]  # claims jobs as they are asked for, by their repr

CLAIMS = ".claims"  # a sub-folder with a file for each job, until a run of several processes ends
# A helper is a program of its own, so it starts alike from a script, a notebook or an .exe.
HELPER = "torchfbm.cli.helper"


def _digest(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


class Plan(NamedTuple):
    """`work(share, device)` does a share of the `left` jobs, and yields where it may be stopped."""

    work: Callable[[Share, torch.device], Generator[None, None, None]]
    left: int
    pixels: int = 0


@dataclass
class Worker:
    """One process of a run, on a device of this `kind`."""

    place: Place
    kind: str
    memory: Memory = nullcontext
    bar: tqdm | None = None  # of the steps of all processes
    claims: Path | None = None  # None while no other process can take a job
    tried: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, processes: int, nodes: int, device: str, memory: Memory = nullcontext) -> "Worker":
        if min(processes, nodes) < 1:
            raise ValueError(
                f"--processes and --nodes must be at least 1, got {processes} and {nodes}"
            )
        place = find_place(processes, nodes)
        return cls(place, choose_device(device, place.helpers + 1), memory)

    @property
    def device(self) -> torch.device:
        return device_of(self.kind, self.place.local_rank)

    def _claim(self, name: str) -> bool:
        if self.claims:
            with naming(self.claims, "write"):
                try:
                    self.claims.mkdir(exist_ok=True)
                    (self.claims / name).touch(exist_ok=False)
                except FileExistsError:
                    return False
        self.tried.add(name)
        return True

    def _share(self, jobs: Iterable[Any]) -> Iterator[Any]:
        jobs = list(jobs)
        start = int(self.place.start * len(jobs)) if self.claims else 0
        for job in jobs[start:] + jobs[:start]:
            if (name := _digest(job)) not in self.tried and self._claim(name):
                yield job

    def _show(self, steps: float) -> None:
        if self.bar is not None and self.bar.total:
            self.bar.update(min(steps, self.bar.total - self.bar.n))

    def work(self, plan: Plan, stopped: Callable[[], Any]) -> None:
        """Do this process's share, or go on until `stopped()`."""
        with ExitStack() as stack:
            if self.place.world > 1:
                stack.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(self.place.threads)
            if self.device.type == "cuda":
                stack.enter_context(torch.cuda.device(self.device))
            stack.enter_context(self.memory(plan.pixels))
            steps = stack.enter_context(closing(plan.work(self._share, self.device)))
            while not stopped() and next(steps, False) is None:
                self._show(self.place.world)  # the others keep about the same pace

    def _start_helper(self, number: int, plan: Plan, hold: Hold) -> subprocess.Popen[bytes]:
        # A helper must find the modules that this process found, even in a zip file.
        paths = {"PYTHONPATH": os.pathsep.join(str(Path(path).absolute()) for path in sys.path)}
        place = self.place
        place = place._replace(rank=place.rank + number, local_rank=place.local_rank + number)
        sent = pickle.dumps((os.getpid(), place, self.kind, plan))
        command = [sys.executable, "-m", HELPER, str(hold.folder), hold.run]
        # Outside the terminal's process group, it gets no Ctrl-C, and is told when to stop.
        helper = subprocess.Popen(
            command, stdin=subprocess.PIPE, env=os.environ | paths, start_new_session=True
        )
        with suppress(BrokenPipeError), cast(IO[bytes], helper.stdin) as pipe:
            pipe.write(sent)
        return helper

    def _take_part(self, plan: Plan, hold: Hold, stop: Stop) -> bool:
        """Do a share of the jobs, and return whether this process is to finish the run."""
        self.claims = claims = hold.folder / CLAIMS
        with naming(claims, "write"):
            claims.mkdir(exist_ok=True)
        hold.mark(TURN, False)
        with stop.deferred(), ExitStack() as stack:
            helpers = []
            for number in range(1, min(self.place.helpers + 1, plan.left)):
                helpers.append(stack.enter_context(self._start_helper(number, plan, hold)))
                stack.callback(helpers[-1].kill)
            self.work(plan, lambda: stop.signal)
            while running := [helper for helper in helpers if helper.poll() is None]:
                for helper in running if stop.signal else ():
                    helper.terminate()  # on which it ends its step
                time.sleep(POLL)
        stop.check()
        if any(helper.returncode for helper in helpers):
            warnings.warn("a process of this run died, and the others do its work", stacklevel=2)
        if self.place.has_peers:
            hold.wait_for_members()
        alone = hold.take_turn() and claims.exists()
        self.claims = None
        return alone or (self.place.has_peers and self.place.rank == 0)

    def _overwrite_once(self, folder: Path, run: str, first: bool) -> tuple[bool, list[str]]:
        """Whether this task overwrites, and which tasks have come since the folder was cleared.

        A task that starts after the others have ended must not discard their work. One that has
        come before is being run anew.
        """
        name = self.place.name
        served = (read_manifest(folder) or {}).get(OVERWRITTEN_FOR, {}).get(run, [])
        if first and (not served or name in served):
            return True, [name]
        return False, [name, *served]

    @contextmanager
    def run(
        self, folder: Path, identity: Any, overwrite: bool, plan: Callable[[bool, bool], Plan]
    ) -> Iterator[bool]:
        """Hold the folder and do the jobs. The block is told whether it is to finish the run.

        Processes that are started as parts of a run share it if they have the same `identity`.
        `plan(first, overwrite)` may write to the folder only in the first of them.
        SIGINT and SIGTERM end each process after its current step, and are then raised.
        """
        place, claims = self.place, folder / CLAIMS
        is_part = bool(place.launch) or place.has_peers
        run = _digest([__version__, identity, overwrite and place.launch]) if is_part else ""
        with Stop() as stop, Hold(folder, run) as hold:
            if first := hold.take_turn():
                shutil.rmtree(claims, ignore_errors=True)
            if once := overwrite and place.launch:
                overwrite, served = self._overwrite_once(folder, run, first)
            made = plan(True, overwrite) if first else None
            if once:
                amend_manifest(folder, {OVERWRITTEN_FOR: {run: served}})
            hold.mark(TURN, first)  # the others only read the plan
            made = made or plan(False, False)
            last = False
            try:
                with nullcontext() if self.bar is None else self.bar:
                    last = not (is_part or place.helpers) or self._take_part(made, hold, stop)
                    if last:  # does the jobs that no other process has finished
                        with stop.deferred():
                            self.work(made, lambda: stop.signal)
                    stop.check()
                    self._show(math.inf)
                yield last
            finally:
                if last or not any(MEMBER in other.marks for other in hold.others()):
                    shutil.rmtree(claims, ignore_errors=True)
