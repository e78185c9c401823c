"""Frames that cannot fit in the free memory."""

import math
import subprocess
import sys

import numpy as np
import psutil
import pytest
import torch

from tests.recordings import pairs, sequence
from torchfbm import estimate, estimate_ensemble, estimate_sequence
from torchfbm.core import memory
from torchfbm.flow import footprint
from torchfbm.sequence.view import View

CPU = torch.device("cpu")


@pytest.fixture
def leave(monkeypatch):
    """Leaves so many bytes free, with those of the cache."""
    monkeypatch.setattr(footprint, "UNCHECKED", 0)

    def set_free(nbytes):
        monkeypatch.setattr(
            footprint, "free_memory", lambda _: nbytes - footprint.cache_info().nbytes
        )

    return set_free


@pytest.mark.parametrize(
    "frame", [torch.zeros(()).expand(10**6, 10**6), np.broadcast_to(np.uint8(0), (10**6, 10**6))]
)
def test_a_huge_frame_is_refused_before_it_is_copied(frame):
    message = r"\(1000000, 1000000\) need about [\d,]+ GB of memory, but [\d.,]+ GB is free"
    with pytest.raises(MemoryError, match=message):
        estimate(frame, frame)
    with pytest.raises(MemoryError, match=message):
        estimate_sequence([frame] * 3)
    with pytest.raises(MemoryError, match=message):
        estimate_ensemble([frame] * 2, [frame] * 2)


def test_all_that_is_asked_for_counts(leave, pair):
    one = footprint.footprint((96, 112), 2, "accurate")
    leave(one)
    assert estimate(*pair[:2]).converged
    for shape, options in [
        ((2, 1), {}),
        ((1, 3), {}),
        ((1, 1), {"samples": 1}),
        ((1, 1), {"uncertainty": True}),
        ((1, 1), {"preset": "best"}),
    ]:
        with pytest.raises(ValueError, match="need about"):
            estimate(*(frame.expand(*shape, -1, -1) for frame in pair[:2]), **options)


def test_a_recording_is_refused_before_its_folder_is_made(leave, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    leave(1000)
    pairs([1, 2])
    assert sequence() == 2
    assert "GB of memory" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_run_is_checked_once_and_only_if_it_has_pairs_to_solve(leave, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pairs([1, 2, 3])
    leave(1e9)
    solve = View.solve
    monkeypatch.setattr(View, "solve", lambda *a, **k: leave(0) or solve(*a, **k))
    assert sequence() == 0
    assert sequence("--pixel-size 2") == 0
    assert sequence("--overwrite") == 2
    (tmp_path / "out/r1.nc").unlink()  # so the refusal has lost nothing
    assert sequence() == 2


def test_the_commands_say_in_one_line_that_memory_ran_out(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pairs([1])
    monkeypatch.setattr(View, "solve", lambda *a, **k: torch.empty(1 << 58))
    assert sequence() == 2
    assert "error: the memory ran out" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "controller"), [("0::/job/step", ""), ("4:memory:/job", "memory")]
)
def test_a_groups_limit_counts_and_its_cached_files_are_free(
    tmp_path, monkeypatch, line, controller
):
    limit, use, cached = memory.FILES[controller]
    for group, most in (("job", "5000"), ("job/step", "max")):
        (folder := tmp_path / controller / group).mkdir(parents=True)
        stat = f"anon 1\n{cached} 900\n{'total_' * bool(controller)}shmem 200"
        for name, text in ((limit, most), (use, "3000"), ("memory.stat", stat)):
            (folder / name).write_text(text + "\n")
    (tmp_path / "own").write_text(f"9:cpu,cpuacct:/other\n{line}\n")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "own")
    assert memory.free_memory(CPU) == 2700
    (tmp_path / "own").unlink()
    assert 1e6 < memory.free_memory(CPU) < math.inf


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs a limit on addresses")
def test_a_limit_on_addresses_counts():
    code = """
import psutil, torch
from torchfbm.core.memory import free_memory
own = psutil.Process()
own.rlimit(psutil.RLIMIT_AS, (own.memory_info().vms + 10**8, own.rlimit(psutil.RLIMIT_AS)[1]))
print(free_memory(torch.device("cpu")))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert 5e7 < float(done.stdout) <= 1e8
