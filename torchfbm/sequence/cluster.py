"""A process's place among those that a scheduler, a launcher or the user started for one run."""

import os
from collections.abc import Mapping
from typing import NamedTuple

import torch

SPECIAL_STEPS = 0xFFFFFFF0  # SLURM numbers the batch script and salloc's shell from here on


class Place(NamedTuple):
    """A process of this `rank` starts `helpers` more, which take the ranks that follow.

    The `world`'s processes wait for each other. They may be one `task` of several `tasks`, which
    start and end apart. `launch` is SLURM's name for all of them, if there can be others.
    """

    rank: int = 0
    world: int = 1
    local_rank: int = 0
    helpers: int = 0
    threads: int = 1
    task: int = 0
    tasks: int = 1
    launch: str = ""

    @property
    def has_peers(self) -> bool:
        """Whether the world has processes that this one does not start."""
        return self.world > 1 + self.helpers

    @property
    def name(self) -> str:
        """Its own within the launch. A task that SLURM starts again counts as another."""
        return f"{self.task}.{self.rank}.{os.environ.get('SLURM_RESTART_COUNT', 0)}"

    @property
    def start(self) -> float:
        """The share of the jobs after which this process begins, to keep clear of the others."""
        return (self.task + self.rank / self.world) / self.tasks % 1


def srun_tasks(slurm: Mapping[str, str]) -> int:
    """How many copies of this command srun started. A batch script or a shell is just one.

    Lightning's SLURMEnvironment takes those two for srun, and refuses `srun --ntasks`.
    """
    step = slurm.get("SLURM_STEP_ID", slurm.get("SLURM_STEPID", ""))
    in_step = int(step) < SPECIAL_STEPS if step.isdecimal() else "SLURM_STEP_NUM_TASKS" in slurm
    if not in_step or "SLURM_PTY_PORT" in slurm:
        return 1
    return int(slurm.get("SLURM_STEP_NUM_TASKS", slurm.get("SLURM_NTASKS", 1)))


def _from_lightning(processes: int, nodes: int) -> Place:
    """Under torchrun, or with LOCAL_RANK or NODE_RANK set by hand."""
    from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment

    if TorchElasticEnvironment.detect():
        elastic = TorchElasticEnvironment()
        return Place(elastic.global_rank(), elastic.world_size(), elastic.local_rank())
    given = LightningEnvironment()
    rank = given.node_rank() * processes + given.local_rank()
    helpers = 0 if given.creates_processes_externally else processes - 1
    return Place(rank, nodes * processes, given.local_rank(), helpers)


def find_place(processes: int, nodes: int, slurm: Mapping[str, str] = os.environ) -> Place:
    """From the flags, and from the variables of SLURM, torchrun or the user."""
    place, tasks = Place(0, processes, 0, processes - 1), srun_tasks(slurm)
    seen = torch.get_num_threads()
    cores = seen // processes
    if processes * nodes > 1 and ("LOCAL_RANK" in os.environ or nodes > tasks == 1):
        place = _from_lightning(processes, nodes)
    elif tasks > 1 and processes * nodes == 1:
        place = Place(task=int(slurm["SLURM_PROCID"]), tasks=tasks)
    elif tasks > 1:  # each is one process, unless it has a machine to itself to fill with helpers
        machines = int(slurm.get("SLURM_STEP_NUM_NODES", slurm.get("SLURM_NNODES", 1)))
        each = processes if tasks == machines else 1
        rank, local_rank = int(slurm["SLURM_PROCID"]), int(slurm.get("SLURM_LOCALID", 0))
        place = Place(rank * each, tasks * each, local_rank, each - 1)
        # srun may have bound the task to cores of its own, which are then all that torch sees.
        share = int(slurm.get("SLURM_CPUS_ON_NODE", seen)) * each // processes
        cores = min(seen, int(slurm.get("SLURM_CPUS_PER_TASK", share))) // each
    place = place._replace(threads=seen if "OMP_NUM_THREADS" in slurm else max(cores, 1))
    if "SLURM_ARRAY_TASK_ID" in slurm:
        task = int(slurm["SLURM_ARRAY_TASK_ID"]) - int(slurm.get("SLURM_ARRAY_TASK_MIN", 0))
        tasks = int(slurm.get("SLURM_ARRAY_TASK_COUNT", 1))
        return place._replace(task=task, tasks=tasks, launch=slurm.get("SLURM_ARRAY_JOB_ID", "0"))
    step = f"{slurm.get('SLURM_JOB_ID')}.{slurm.get('SLURM_STEP_ID')}"
    return place._replace(launch=step if tasks > 1 else "")
