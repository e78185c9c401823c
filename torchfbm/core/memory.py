"""How much memory a solve may still take."""

import math
from contextlib import suppress
from pathlib import Path

import psutil
import torch

GROUPS = Path("/sys/fs/cgroup")  # where containers and schedulers set their limits, on Linux
MEMBERSHIP = Path("/proc/self/cgroup")
# For each version of these groups: the limit, the use, and the part of it that is cached files.
FILES = {
    "": ("memory.max", "memory.current", "file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


class NotEnoughMemory(MemoryError, ValueError):
    """Frames are too large for the memory that is free."""


def _left_in(folder: Path, limit: str, use: str, cached: str) -> float:
    with suppress(OSError, ValueError, KeyError):  # a group with no limit says "max"
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        most, used = (int((folder / name).read_text()) for name in (limit, use))
        shared = counts.get("total_shmem", counts.get("shmem", 0))  # cached, but cannot be dropped
        return most - used + int(counts[cached]) - int(shared)
    return math.inf


def _left_in_groups() -> float:
    left = math.inf
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controller, name = line.split(":", 2)
            own = Path(name.lstrip("/"))
            for group in (own, *own.parents) if controller in FILES else ():
                left = min(left, _left_in(GROUPS / controller / group, *FILES[controller]))
    return left


def _left_of_addresses() -> float:
    """Under `ulimit -v`."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return math.inf if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def free_memory(device: torch.device) -> float:
    """In bytes; infinite on a device that does not tell. The machine's swap space counts."""
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + idle
    if device.type != "cpu":
        return math.inf
    free = psutil.virtual_memory().available + psutil.swap_memory().free
    return max(min(free, _left_in_groups(), _left_of_addresses()), 0)
