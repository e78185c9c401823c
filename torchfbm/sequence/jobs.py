"""Independent jobs, shared out among processes and machines."""

import subprocess
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..core.devices import choose_device, device_of
from .cluster import Place, dismiss, find_place, started
from .stopping import Stop, Terminated

Memory = Callable[[int], AbstractContextManager[Any]]  # surrounds solves of so many pixels
Progress = Callable[[int], Any]  # is told of so many more steps

POLL = 0.05  # seconds between looks at the signals and the helpers


class Plan(NamedTuple):
    """`work(job, device)` yields wherever it may be stopped. Every process gets a copy of it."""

    work: Callable[[Any, torch.device], Generator[None, None, None]]
    jobs: Sequence[Any]
    pixels: int = 0


class Member(NamedTuple):
    """One process of a run."""

    place: Place
    device: torch.device
    stop: Stop
    memory: Memory = nullcontext
    progress: Progress = lambda steps: None
    helpers: list[subprocess.Popen[bytes]] = []

    def do_share(self, plan: Plan) -> None:
        with self.memory(plan.pixels):
            for job in plan.jobs[self.place.rank :: self.place.world]:
                with closing(plan.work(job, self.device)) as steps:
                    while not self.stop.signal and next(steps, False) is None:
                        self.progress(self.place.world)  # the others keep about the same pace

    def _wait(self, call: Callable[[], Any], joining: bool = False) -> Any:
        """Wait for the others in a thread, as this one must stay free for signals."""
        outcome: list[Any] = []

        def attempt() -> None:
            with suppress(RuntimeError):  # torch's word for a lost connection
                outcome.append(call())

        thread = threading.Thread(target=attempt, daemon=True)
        thread.start()
        while thread.is_alive():
            thread.join(POLL)
            if self.stop.signal:
                dismiss(self.helpers)
            if joining and thread.is_alive():
                self.stop.check()
                if any(helper.poll() is not None for helper in self.helpers):
                    raise OSError("a process of this run ended before it could start its work")
        if not outcome:
            self.stop.check()
            raise OSError("a process of this run died or cannot be reached; run it again to resume")
        return outcome[0]

    def take_part(
        self, plan: Plan | BaseException | None, folder: str | None
    ) -> BaseException | None:
        """Get the first process's plan, do a share of it, and return any process's error."""
        from .group import gather, strategy_for

        with strategy_for(self.place, self.device) as strategy:
            self._wait(strategy.setup_environment, joining=True)
            folders = set(self._wait(lambda: gather(folder))) - {None}
            plan, error = self._wait(lambda: strategy.broadcast(plan)), None
            try:
                if len(folders) > 1:
                    raise ValueError("srun's tasks share one run, so they need the same output")
                if isinstance(plan, BaseException):
                    raise plan
                assert plan is not None
                self.do_share(plan)
            except (Exception, KeyboardInterrupt, Terminated) as caught:
                if self.stop.signal and not isinstance(plan, BaseException):
                    raise  # a second Ctrl-C waits for no one
                error = caught
            if error or self.stop.signal:
                dismiss(self.helpers)
            errors, signals = zip(
                *self._wait(lambda: gather((error, self.stop.signal))), strict=True
            )
        error = error or next(filter(None, errors), None)
        self.stop.signal = self.stop.signal or (0 if error else max(signals))
        return error


def run_jobs(
    plan: Callable[[torch.device], Plan],
    folder: Path,
    *,
    processes: int = 1,
    nodes: int = 1,
    device: str = "cpu",
    progress: Progress = lambda steps: None,
    memory: Memory = nullcontext,
) -> bool:
    """Plan on the first process, and do each job once. Returns whether this is the first.

    SIGINT and SIGTERM end each process after its current step, and are then raised.
    """
    if min(processes, nodes) < 1:
        raise ValueError(f"--processes and --nodes must be at least 1, got {processes} and {nodes}")
    place = find_place(processes, nodes)
    if not place.world:
        return False
    kind = choose_device(device, place.helpers + 1)
    with Stop() as stop:
        member = Member(place, device_of(kind, place.local_rank), stop, memory, progress)
        made: Plan | BaseException | None = None
        try:
            made = plan(member.device) if place.rank == 0 else None
        except (Exception, KeyboardInterrupt, Terminated) as failure:
            if place.is_alone or stop.signal:
                raise
            made = failure  # the other machines wait for a word
        error = None
        with stop.deferred():
            if isinstance(made, Plan) and place.is_alone and (place.world == 1 or not made.jobs):
                member.do_share(made)
            else:
                with started(place, kind) as helpers:
                    error = member._replace(helpers=helpers).take_part(made, str(folder.absolute()))
        stop.check()
    if error:
        raise error
    return place.rank == 0
