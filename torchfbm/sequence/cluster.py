"""A process's place among those of a run, and the helpers that it starts on its own machine."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import torch

from .stopping import SIGNALS

# A helper is a program of its own, so it starts alike from a script, a notebook or an .exe.
HELPER = "torchfbm.cli.helper"
LOOPBACK = "127.0.0.1"
SLURM_PORTS = 15000  # and the 10,000 after it, of which a job's number picks one
SPECIAL_STEPS = 0xFFFFFFF0  # SLURM numbers the batch script and salloc's shell from here on
SHELLS = ("bash", "interactive")  # names of jobs in which the user types commands
PARTING = 30  # seconds for a helper to exit once its work is done


class Place(NamedTuple):
    """A process of this `rank` starts `helpers` more, which take the ranks that follow.

    `world` counts all the processes, and is 0 for one that has no part in the run.
    """

    rank: int = 0
    world: int = 1
    local_rank: int = 0
    helpers: int = 0
    threads: int = 1
    address: str = LOOPBACK
    port: int = 0

    @property
    def is_alone(self) -> bool:
        """Whether every other process is a helper of this one."""
        return self.world == 1 + self.helpers


def srun_tasks(variables: Mapping[str, str]) -> int:
    """How many copies of this command srun started. A batch script or a shell is just one."""
    step = variables.get("SLURM_STEP_ID", variables.get("SLURM_STEPID", ""))
    in_step = int(step) < SPECIAL_STEPS if step.isdecimal() else "SLURM_STEP_NUM_TASKS" in variables
    in_shell = "SLURM_PTY_PORT" in variables or variables.get("SLURM_JOB_NAME") in SHELLS
    if not in_step or in_shell:
        return 1
    return int(variables.get("SLURM_STEP_NUM_TASKS", variables.get("SLURM_NTASKS", 1)))


def _under_srun(variables: Mapping[str, str], tasks: int, processes: int, threads: int) -> Place:
    """Each task is one process, unless it has a machine to itself, which it fills with helpers."""
    machines = int(variables.get("SLURM_STEP_NUM_NODES", variables.get("SLURM_NNODES", 1)))
    each = processes if tasks == machines else 1
    hosts = variables.get("SLURM_STEP_NODELIST", variables.get("SLURM_NODELIST", LOOPBACK))
    first = re.sub(r"\[(\w+)[^]]*]", r"\1", hosts).split(",")[0] if machines > 1 else LOOPBACK
    job = int(variables.get("SLURM_JOB_ID", 0)) + 97 * int(variables.get("SLURM_STEP_ID", 0))
    return Place(
        rank=int(variables["SLURM_PROCID"]) * each,
        world=tasks * each,
        local_rank=int(variables.get("SLURM_LOCALID", 0)),
        helpers=each - 1,
        threads=threads,
        address=variables.get("MASTER_ADDR", first),
        port=int(variables.get("MASTER_PORT", SLURM_PORTS + job % 10000)),
    )


def find_place(processes: int, nodes: int, variables: Mapping[str, str] = os.environ) -> Place:
    """From the flags, and from the variables of srun, torchrun or the user."""
    if processes * nodes == 1:
        return Place()
    threads = torch.get_num_threads()
    threads = threads if "OMP_NUM_THREADS" in variables else max(threads // processes, 1)
    launched = "LOCAL_RANK" in variables and "MASTER_PORT" in variables
    if not launched and (tasks := srun_tasks(variables)) > 1:
        return _under_srun(variables, tasks, processes, threads)
    if nodes == 1 and not launched:
        if task := int(variables.get("SLURM_PROCID", 0)):
            # The first task cannot tell that it has company, so it starts helpers of its own.
            warnings.warn(
                f"task {task} of this interactive job leaves the run to task 0", stacklevel=2
            )
            return Place(rank=task, world=0)
        with socket.create_server((LOOPBACK, 0)) as free:
            return Place(0, processes, 0, processes - 1, threads, port=free.getsockname()[1])
    if "MASTER_PORT" not in variables:
        raise ValueError("--nodes needs srun, or MASTER_ADDR, MASTER_PORT and NODE_RANK on each")
    node = int(variables.get("NODE_RANK", variables.get("GROUP_RANK", 0)))
    local_rank = int(variables.get("LOCAL_RANK", 0))
    return Place(
        rank=node * processes + local_rank,
        world=nodes * processes,
        local_rank=local_rank,
        helpers=0 if launched else processes - 1,
        threads=threads,
        address=variables.get("MASTER_ADDR", LOOPBACK),
        port=int(variables["MASTER_PORT"]),
    )


@contextmanager
def _signals_held() -> Iterator[None]:
    """A helper inherits this, so that no signal ends it before it can stop in good order."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start(place: Place, device: str) -> subprocess.Popen[bytes]:
    # The helper must find the modules that this process found, even in a zip file.
    paths = os.pathsep.join(str(Path(path).absolute()) for path in sys.path)
    with _signals_held():
        return subprocess.Popen(
            [sys.executable, "-m", HELPER, json.dumps(place), device],
            stdin=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": paths},
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )


def dismiss(helpers: list[subprocess.Popen[bytes]]) -> None:
    """Ask the helpers to stop after their pairs. They also do if this process is killed."""
    for helper in helpers:
        if helper.stdin:
            helper.stdin.close()


@contextmanager
def started(place: Place, device: str) -> Iterator[list[subprocess.Popen[bytes]]]:
    """This process's helpers, none of which outlives the block."""
    helpers: list[subprocess.Popen[bytes]] = []
    try:
        for n in range(1, place.helpers + 1):
            own = place._replace(rank=place.rank + n, local_rank=place.local_rank + n, helpers=0)
            helpers.append(_start(own, device))
        yield helpers
        for helper in helpers:
            with suppress(subprocess.TimeoutExpired):
                helper.wait(PARTING)
    finally:
        dismiss(helpers)
        for helper in helpers:
            helper.kill()
            helper.wait()
