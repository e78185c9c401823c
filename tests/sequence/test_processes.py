"""Several processes: under SLURM, from any launcher, and when they are told to stop."""

import os
import signal
import subprocess
import sys
import time
import zipapp
from pathlib import Path

import psutil
import pytest
import torch
import xarray

from tests.recordings import frames, mean_u, pairs, sequence, statistics
from torchfbm import open_run, process
from torchfbm.sequence.cluster import find_place
from torchfbm.sequence.jobs import HELPER, Worker
from torchfbm.sequence.view import View

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "torchfbm", "sequence", "in", "-o", "out"]
BATCH = {"SLURM_JOB_ID": "77", "SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
BATCH |= {"SLURM_NODEID": "0", "SLURM_NNODES": "1", "SLURM_NODELIST": "localhost"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}
TWO_MACHINES = {"SLURM_STEP_NUM_NODES": "2"}
ARRAY = {"SLURM_ARRAY_JOB_ID": "70", "SLURM_ARRAY_TASK_MIN": "1", "SLURM_ARRAY_TASK_COUNT": "3"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "a", "RANK": "3", "WORLD_SIZE": "4", "LOCAL_RANK": "1"}


@pytest.mark.parametrize(
    ("variables", "nodes", "expected"),
    [
        ({}, 1, (0, 2, 0, 1)),
        (BATCH, 1, (0, 2, 0, 1)),
        (BATCH | {"SLURM_NTASKS": "8", "SLURM_STEP_ID": "4294967290"}, 1, (0, 2, 0, 1)),
        (STEP | {"SLURM_PTY_PORT": "1"}, 1, (0, 2, 0, 1)),
        (STEP | {"SLURM_STEP_NUM_TASKS": "1"}, 1, (0, 2, 0, 1)),
        (STEP | {"SLURM_PROCID": "1", "SLURM_LOCALID": "1"}, 1, (1, 2, 1, 0)),
        (STEP | {"SLURM_PROCID": "1", "SLURM_JOB_NAME": "interactive"}, 1, (1, 2, 0, 0)),
        (STEP | {"SLURM_STEP_NUM_TASKS": "3"}, 1, (0, 3, 0, 0)),
        (STEP | TWO_MACHINES | {"SLURM_PROCID": "1"}, 2, (2, 4, 0, 1)),
        ({"NODE_RANK": "1", "MASTER_PORT": "9"}, 2, (2, 4, 0, 1)),
        ({}, 2, (0, 4, 0, 1)),
        ({"LOCAL_RANK": "1", "MASTER_PORT": "9"}, 1, (1, 2, 1, 0)),
        (STEP | TORCHRUN, 1, (3, 4, 1, 0)),
    ],
)
def test_rank_world_local_rank_and_helpers(monkeypatch, variables, nodes, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert find_place(2, nodes)[:4] == expected


def test_tasks_that_start_apart_begin_far_from_each_other():
    assert find_place(1, 1, STEP | {"SLURM_PROCID": "1"})[:2] == (0, 1)
    starts = [find_place(1, 1, ARRAY | {"SLURM_ARRAY_TASK_ID": n}).start for n in "123"]
    assert starts == pytest.approx([0, 1 / 3, 2 / 3])


@pytest.mark.parametrize(
    ("seen", "variables", "expected"),
    [
        (8, {"SLURM_CPUS_PER_TASK": "8"}, 8),
        (64, {"SLURM_CPUS_PER_TASK": "8"}, 8),
        (8, {"SLURM_CPUS_ON_NODE": "32"}, 8),
        (32, {"SLURM_CPUS_ON_NODE": "32"}, 8),
        (32, {"SLURM_STEP_NUM_NODES": "4", "SLURM_CPUS_PER_TASK": "32"}, 8),
        (32, {"SLURM_STEP_NUM_TASKS": "1"}, 8),
        (3, {"OMP_NUM_THREADS": "3"}, 3),
    ],
)
def test_each_of_four_processes_gets_its_own_cores(monkeypatch, seen, variables, expected):
    monkeypatch.setattr(torch, "get_num_threads", lambda: seen)
    assert find_place(4, 1, STEP | {"SLURM_STEP_NUM_TASKS": "4"} | variables).threads == expected


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def results():
    return {path: path.stat().st_mtime_ns for path in Path("out").glob("r*.nc")}


@pytest.fixture
def start():
    """Starts the command, with more words and variables. None outlives the test."""
    started = []

    def launch(words="", **variables):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [*COMMAND, *words.split()]
        started.append(subprocess.Popen(command, env=os.environ | variables, **pipes))
        return started[-1]

    yield launch
    for each in started:
        each.kill()
        each.communicate()


def pause_at_work(task):
    """Once it has written a result, and so has another in hand."""
    count = len(results())
    wait_until(lambda: len(results()) > count or task.poll() is not None)
    task.send_signal(signal.SIGSTOP)


def assert_whole(shifts):
    assert mean_u(open_run("out")) == pytest.approx(shifts, abs=0.02)
    xarray.testing.assert_allclose(statistics().u, open_run("out").u.mean("time").compute())
    assert not list(Path("out").glob(".*"))


def test_from_python_in_a_batch_job_with_no_trace_left(monkeypatch):
    pairs([1, 2, 3])
    for name, value in BATCH.items():
        monkeypatch.setenv(name, value)
    solve, own = View.solve, []

    def after_the_helper(*args, **options):
        wait_until(lambda: len(results()) == 2)
        own.append(None)
        return solve(*args, **options)

    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return dict(os.environ), torch.get_num_threads(), handlers

    monkeypatch.setattr(View, "solve", after_the_helper)
    before = state()
    process("in", "out", processes=2)
    assert (len(own), state()) == (1, before)
    assert_whole([1, 2, 3])


def test_the_pairs_of_a_helper_that_is_killed_are_done_all_the_same(monkeypatch):
    pairs([1, 2] * 10)
    solve = View.solve

    def killing(*args, **options):
        wait_until(results)
        for child in psutil.Process().children():
            if child.status() != "zombie" and HELPER in child.cmdline():
                child.kill()
        return solve(*args, **options)

    monkeypatch.setattr(View, "solve", killing)
    with pytest.warns(UserWarning, match="a process of this run died"):
        process("in", "out", processes=2)
    assert_whole([1, 2] * 10)


def test_under_srun_the_first_task_waits_for_the_others_and_reports(start):
    pairs([1, 2] * 6)
    second = start("--processes 2 --overwrite", **STEP | {"SLURM_PROCID": "1"})
    pause_at_work(second)
    early = results()
    first = start("--processes 2 --overwrite", **STEP)
    wait_until(lambda: any(Path("out").glob(".holds/*/idle")))
    assert not Path("out/statistics.nc").exists()
    second.send_signal(signal.SIGCONT)
    assert "12 results" in first.communicate(timeout=300)[0]
    assert second.communicate(timeout=300)[0] == ""
    assert (first.returncode, second.returncode) == (0, 0)
    assert early.items() <= results().items()
    assert_whole([1, 2] * 6)


def test_a_job_array_whose_tasks_start_apart_and_of_which_one_is_killed(start):
    pairs([1, 2] * 8)
    words = "--overwrite --background min --share-prior"

    def task(number, **variables):
        return start(words, SLURM_ARRAY_TASK_ID=str(number), **ARRAY, **variables)

    pause_at_work(killed := task(1))
    pause_at_work(slow := task(2))
    killed.kill()
    quick = task(3)
    assert "the process that ends last" in quick.communicate(timeout=300)[0]
    assert not Path("out/statistics.nc").exists()
    slow.send_signal(signal.SIGCONT)
    assert "16 results" in slow.communicate(timeout=300)[0]
    assert (quick.returncode, slow.returncode) == (0, 0)
    assert_whole([1, 2] * 8)
    assert sequence(words, out="alone") == 0
    xarray.testing.assert_allclose(statistics(), statistics("alone"), atol=2e-3)

    done, requeued = results(), task(1, SLURM_RESTART_COUNT="1")
    assert "resuming: 16 are done" in requeued.communicate(timeout=300)[0]
    assert results() == done


def test_a_task_that_asks_twice_overwrites_twice(monkeypatch):
    pairs([1])
    written = []
    for number in "121":
        for name, value in (ARRAY | {"SLURM_ARRAY_TASK_ID": number}).items():
            monkeypatch.setenv(name, value)
        assert sequence("--overwrite") == 0
        written.append(results())
    assert written[0] == written[1] != written[2]


def test_a_later_rank_that_finishes_a_run_reports_what_it_lacks(monkeypatch):
    pairs([1, 2])
    Path("in/r1_b.png").write_bytes(b"cut")
    monkeypatch.setenv("NODE_RANK", "1")
    assert sequence("--nodes 2") == 1
    with pytest.warns(UserWarning, match="skipped"):
        assert process("in", "out", nodes=2) is None


def test_a_task_with_nothing_to_do_keeps_the_flags_if_it_is_stopped(monkeypatch):
    pairs([1, 2])
    process("in", "out", drop="r1")
    monkeypatch.setattr(sys.modules["torchfbm.sequence.process"], "finish", lambda run: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        process("in", "out", drop="r1")
    assert open_run("out").counted.values.tolist() == [True, False]


@pytest.mark.parametrize("kind", ["--time-resolved", "--ensemble --pairing consecutive"])
def test_a_job_array_shares_pairs_that_are_solved_together(start, kind):
    frames(range(25), speed=1)
    tasks = [start(kind, SLURM_ARRAY_TASK_ID=number, **ARRAY) for number in "12"]
    assert [task.wait(300) for task in tasks] == [0, 0]
    assert sequence(kind, out="alone") == 0
    xarray.testing.assert_allclose(open_run("out").u, open_run("alone").u, atol=2e-3)
    assert not list(Path("out").glob(".*"))


def test_a_second_run_is_refused_until_the_first_is_dead(start, capsys, monkeypatch):
    pairs([2] * 8)
    pairs([-1] * 8, "other/r{}_{}.png")
    pause_at_work(first := start(SLURM_ARRAY_TASK_ID="1", **ARRAY))
    before = results()
    assert sequence() == sequence("--overwrite", source="other") == 2
    with monkeypatch.context() as patch:
        for name, value in (ARRAY | {"SLURM_ARRAY_TASK_ID": "2"}).items():
            patch.setenv(name, value)
        assert sequence(source="other") == sequence("--dt 2") == 2
    assert capsys.readouterr().err.count(f"in use by another run (process {first.pid} on") == 4
    assert results() == before
    first.kill()
    first.wait()
    assert sequence() == 0
    assert_whole([2] * 8)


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
    assert not list(Path("out").glob(".*"))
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


@pytest.mark.parametrize(("processes", "nodes"), [(0, 1), (1, 0), (-1, -1)])
def test_a_worker_needs_a_process_and_a_node(processes, nodes):
    with pytest.raises(ValueError, match="must be at least 1"):
        Worker.of(processes, nodes, "cpu")
