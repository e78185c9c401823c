"""Choosing where to compute."""

import torch

from .checks import check_choice

DEVICES = ("auto", "cpu", "cuda", "mps")


def choose_device(name: str, processes: int = 1) -> str:
    """The kind of device that `name` stands for, once sure that each process can have one."""
    check_choice(name, DEVICES, "--device")
    if name == "cpu":
        return name
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    if name == "auto":
        name = next((kind for kind, count in counts.items() if count), "cpu")
    if counts.get(name) == 0:
        raise ValueError(f"--device {name}: torch finds no such device here; use cpu or auto")
    if processes > counts.get(name, processes):
        raise ValueError(
            f"--processes {processes} needs a GPU for each, but {name} has {counts[name]}; "
            "use fewer, or --device cpu"
        )
    return name


def device_of(kind: str, local_rank: int = 0) -> torch.device:
    """A process's own device. A scheduler may show it just one GPU, whatever its rank."""
    if kind == "cuda":
        return torch.device(kind, local_rank % torch.cuda.device_count())
    return torch.device(kind)
