"""Several processes: under SLURM, from any launcher, and when they are told to stop."""

import os
import signal
import socket
import subprocess
import sys
import time
import zipapp
from pathlib import Path

import lightning  # noqa: F401  # its import sets variables, which a test here must not blame on us
import pytest
import torch
import xarray

from tests.recordings import mean_u, pairs, save, scene, sequence, statistics
from torchfbm import open_run, process
from torchfbm.sequence.cluster import find_place
from torchfbm.sequence.view import View

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "torchfbm", "sequence", "in", "-o", "out"]
BATCH = {"SLURM_JOB_ID": "77", "SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
BATCH |= {"SLURM_NODEID": "0", "SLURM_NNODES": "1", "SLURM_NODELIST": "localhost"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}
TWO_MACHINES = {"SLURM_STEP_NUM_NODES": "2", "SLURM_STEP_NODELIST": "n[07-08,11],m1"}


@pytest.mark.parametrize(
    ("variables", "nodes", "expected"),
    [
        ({}, 1, (0, 2, 0, 1)),
        (BATCH, 1, (0, 2, 0, 1)),
        (BATCH | {"SLURM_NTASKS": "8", "SLURM_STEP_ID": "4294967290"}, 1, (0, 2, 0, 1)),
        (STEP | {"SLURM_PTY_PORT": "1"}, 1, (0, 2, 0, 1)),
        (STEP | {"SLURM_STEP_NUM_TASKS": "1"}, 1, (0, 2, 0, 1)),
        (STEP | {"SLURM_PROCID": "1", "SLURM_LOCALID": "1"}, 1, (1, 2, 1, 0)),
        (STEP | {"SLURM_STEP_NUM_TASKS": "3"}, 1, (0, 3, 0, 0)),
        (STEP | TWO_MACHINES | {"SLURM_PROCID": "1"}, 2, (2, 4, 0, 1)),
        ({"NODE_RANK": "1", "MASTER_PORT": "9"}, 2, (2, 4, 0, 1)),
        ({"LOCAL_RANK": "1", "MASTER_PORT": "9"}, 1, (1, 2, 1, 0)),
    ],
)
def test_rank_world_local_rank_and_helpers(variables, nodes, expected):
    assert find_place(2, nodes, variables)[:4] == expected


def test_the_first_machine_and_tasks_that_work_apart():
    assert find_place(1, 2, STEP | TWO_MACHINES).address == "n07"
    assert find_place(1, 1, STEP | {"SLURM_PROCID": "1"})[:2] == (0, 1)
    with pytest.raises(ValueError, match="MASTER_PORT"):
        find_place(1, 2, {})


def test_a_spare_task_of_an_interactive_job_waits_for_no_one(monkeypatch):
    for name, value in (STEP | {"SLURM_JOB_NAME": "bash", "SLURM_PROCID": "1"}).items():
        monkeypatch.setenv(name, value)
    with pytest.warns(UserWarning, match="leaves the run to task 0"):
        assert process("in", "out", processes=2) is None


def solvers(stderr):
    """How many pairs a process solved, from the warning that each of `with_warnings` earns."""
    return stderr.count("could not be measured")


@pytest.fixture
def with_warnings():
    for index in range(4):
        for side, shift in zip("ab", (0, 2), strict=True):
            save(f"in/r{index}_{side}.png", scene(shift, index) * (torch.arange(80) < 50).numpy())


@pytest.mark.filterwarnings("ignore")
def test_from_python_in_a_batch_job_with_no_trace_left(with_warnings, monkeypatch, capfd):
    for name, value in BATCH.items():
        monkeypatch.setenv(name, value)

    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return (
            dict(os.environ),
            torch.get_num_threads(),
            handlers,
            torch.distributed.is_initialized(),
        )

    before = state()
    assert mean_u(process("in", "out", processes=2)) == pytest.approx([2] * 4, abs=0.05)
    assert solvers(capfd.readouterr().err) == 2  # the helper's; ours are Python's warnings
    assert state() == before


def test_under_srun(with_warnings):
    with socket.create_server(("127.0.0.1", 0)) as free:
        variables = os.environ | STEP | {"MASTER_PORT": str(free.getsockname()[1])}
    tasks = [
        subprocess.Popen(
            [*COMMAND, "--processes", "2"],
            env=variables | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        assert [solvers(task.communicate(timeout=300)[1]) for task in tasks] == [2, 2]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [0, 0]
    assert statistics()["count"].max() == 4


def test_from_a_zipped_console_script_as_on_windows():
    pairs([2, 2])
    Path("app").mkdir()
    Path("app/__main__.py").write_text("from torchfbm.cli.main import main\nexit(main())\n")
    zipapp.create_archive("app", "torchfbm.exe")
    command = [sys.executable, "torchfbm.exe", *COMMAND[3:], "--processes", "2"]
    subprocess.run(command, check=True, timeout=300)
    assert open_run("out").sizes["time"] == 2


@pytest.mark.parametrize(
    ("processes", "number", "to_all"),
    [("1", signal.SIGTERM, False), ("2", signal.SIGTERM, False), ("2", signal.SIGINT, True)],
)
def test_a_signal_stops_the_run_between_pairs_and_it_resumes(processes, number, to_all):
    pairs([1, 2] * 15)
    command = [*COMMAND, "--processes", processes]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        while run.poll() is None and not Path("out/r1.nc").exists():
            time.sleep(0.005)
        (os.killpg if to_all else os.kill)(run.pid, number)
        assert "Traceback" not in run.communicate(timeout=300)[1]
    assert run.returncode == 128 + number
    with pytest.raises(ProcessLookupError):
        os.killpg(run.pid, 0)
    assert len(list(Path("out").glob("r*.nc"))) < 30
    assert not list(Path("out").glob(".partial*"))
    assert sequence() == 0
    assert mean_u(open_run("out")) == pytest.approx([1, 2] * 15, abs=0.02)
    xarray.testing.assert_allclose(statistics().u, open_run("out").u.mean("time").compute())


@pytest.mark.parametrize(
    ("signals", "status", "kept"), [([15], 143, 1), ([2], 130, 1), ([2, 2], 130, 0)]
)
def test_the_pair_in_hand_is_finished_unless_ctrl_c_comes_twice(monkeypatch, signals, status, kept):
    pairs([1, 2])
    solve = View.solve

    def interrupted(*args, **options):
        for number in signals:
            signal.raise_signal(number)
        return solve(*args, **options)

    monkeypatch.setattr(View, "solve", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert sequence() == status
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(list(Path("out").glob("r?.nc"))) == kept
