"""Reuse of a solve's temporaries.

glibc hands large freed blocks back to the system, and faulting their pages in again takes half the
time of a large solve. Nothing here changes a result, and other allocators are left as they are.

This moves malloc's threshold for the whole process, so only the command line may use it.
"""

import ctypes
import functools
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from ..core.memory import free_memory
from ..core.precision import CPU

BLOCK = 16 << 20  # bytes; the reserve is claimed in pieces small enough to come from the heap
RECYCLED_BYTES = 100  # a pixel; more would raise the peak
LEAST_RESERVE = 200 << 20  # a smaller solve has few temporaries too large for the heap
MOST_RESERVE = 4 << 30  # the gaps between blocks add a sixth to the peak, which then counts more


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.malloc.restype, libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
    libc.free.restype, libc.free.argtypes = None, [ctypes.c_void_p]
    libc.malloc_trim.argtypes = [ctypes.c_size_t]
    # Blocks come from the heap up to the largest size yet freed, if that is under 32 MB.
    libc.free(libc.malloc(BLOCK * 3 // 2))
    return libc


@contextmanager
def recycling(pixels: int) -> Iterator[None]:
    """Keep free heap for solves of this size, to cut blocks of any size from, then give it back.

    The heap only shrinks from its top, so holding its highest block keeps the room below. No page
    takes up memory before it is used.
    """
    nbytes, libc = RECYCLED_BYTES * pixels, _glibc()
    # Under a limit on addresses, the reserve would count against the solve that it is for.
    if libc is None or not LEAST_RESERVE <= nbytes < min(MOST_RESERVE, free_memory(CPU) / 3):
        yield
        return
    *room, top = sorted(libc.malloc(BLOCK) or 0 for _ in range(nbytes // BLOCK))
    for block in room:
        libc.free(block)
    try:
        yield
    finally:
        libc.free(top)
        libc.malloc_trim(0)
