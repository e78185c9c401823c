"""The processes of a run, joined by Lightning's DDP strategy."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

import torch
from lightning.fabric.accelerators import CPUAccelerator, CUDAAccelerator
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.strategies import DDPStrategy
from torch import distributed

from .cluster import Place

PATIENCE = timedelta(days=1)  # processes wait for each other's whole share, not for one batch
# Seconds. torch 2.6 holds the GIL while it joins gloo's threads, and hangs if one of them still
# needs it to free the last message. This pause lets them finish first.
SETTLING = 0.25


class _Environment(LightningEnvironment):
    """A place that is settled already, so that Lightning neither guesses it nor starts anything."""

    def __init__(self, place: Place) -> None:
        super().__init__()
        self.place = place

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return self.place.address

    @property
    def main_port(self) -> int:
        return self.place.port

    def world_size(self) -> int:
        return self.place.world

    def global_rank(self) -> int:
        return self.place.rank

    def local_rank(self) -> int:
        return self.place.local_rank


def gather(value: Any) -> list[Any]:
    """Every process's value, once all have given theirs."""
    values = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def _leave() -> None:
    if distributed.is_initialized():
        time.sleep(SETTLING)
        distributed.destroy_process_group()


def _restore(name: str, value: str | None) -> None:
    os.environ.pop(name, None)
    os.environ.update({} if value is None else {name: value})


@contextmanager
def strategy_for(place: Place, device: torch.device) -> Iterator[DDPStrategy]:
    """A strategy that is yet to be set up. What it changes in this process is undone afterwards."""
    if distributed.is_initialized():
        raise ValueError("this program is already one of a torch.distributed group; use 1 process")
    with ExitStack() as undo:
        for name in ("MASTER_ADDR", "MASTER_PORT"):
            undo.callback(_restore, name, os.environ.get(name))
        for name in ("lightning.fabric", "lightning.pytorch"):
            undo.callback((logger := logging.getLogger(name)).setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(place.threads)
        if device.type == "cuda":
            undo.enter_context(torch.cuda.device(device))
        undo.callback(_leave)
        yield DDPStrategy(
            accelerator=CUDAAccelerator() if device.type == "cuda" else CPUAccelerator(),
            parallel_devices=[device] * (place.local_rank + 1),
            cluster_environment=_Environment(place),
            process_group_backend="gloo",  # only plans and verdicts are sent, never tensors
            timeout=PATIENCE,
        )
