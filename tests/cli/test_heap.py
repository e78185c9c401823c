"""The allocator, as glibc itself reports it, in a process of its own."""

import json
import platform
import subprocess
import sys

import pytest

LIBC, VERSION = platform.libc_ver()
pytestmark = pytest.mark.skipif(
    LIBC != "glibc" or tuple(map(int, VERSION.split(".")[:2])) < (2, 33),
    reason="needs glibc's mallinfo2",
)

PROBE = """
import ctypes, json, resource

class Info(ctypes.Structure):
    _fields_ = [(f"field{i}", ctypes.c_size_t) for i in range(10)]

libc = ctypes.CDLL(None)
libc.mallinfo2.restype, libc.malloc.restype = Info, ctypes.c_void_p

def is_mapped(nbytes):
    before = libc.mallinfo2().field4  # the bytes in blocks that were mapped one by one
    libc.malloc(ctypes.c_size_t(nbytes))  # never freed, which would move the threshold
    return libc.mallinfo2().field4 - before >= nbytes

def resident():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize()
"""


def report(code):
    done = subprocess.run([sys.executable, "-c", PROBE + code], capture_output=True, check=True)
    return json.loads(done.stdout)


@pytest.mark.slow
def test_the_library_leaves_the_threshold_alone():
    assert report("""
import torch, torchfbm
frame = torch.rand(32, 32)
before = is_mapped(20 << 20)
torchfbm.estimate(frame, frame.roll(1, 0))
print(json.dumps([before, is_mapped(20 << 20)]))
""") == [True, True]


@pytest.mark.slow
def test_the_reserve_serves_large_blocks_and_is_given_back_after_an_error():
    mapped, kept, left = report("""
from torchfbm.cli.heap import recycling
start = resident()
try:
    with recycling(2048 * 2048):
        mapped = is_mapped(64 << 20)
        block = b"x" * (200 << 20)
        del block
        kept = resident() - start
        raise KeyError
except KeyError:
    print(json.dumps([mapped, kept >> 20, resident() - start >> 20]))
""")
    assert not mapped
    assert kept >= 200
    assert left < 20
