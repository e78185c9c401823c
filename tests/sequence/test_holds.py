"""A run's hold on its folder, also against other machines, and folders that are full or edited."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest

from tests.recordings import mean_u, pairs, sequence
from torchfbm import open_run, process
from torchfbm.cli.main import main
from torchfbm.io import FileError, write_flo
from torchfbm.sequence import hold
from torchfbm.sequence.hold import HELPS, MEMBER, TURN, Hold, held

OUT = Path("out")


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(hold, "BEAT", 0.02)
    monkeypatch.setattr(hold, "POLL", 0.002)


def left_by_another_machine(age=0):
    """Its process has this one's number, which says nothing there."""
    (path := OUT / f".holds/a1-b2-{os.getpid()}-c3@node7").mkdir(parents=True)
    (path / MEMBER).touch()
    os.utime(path, (time.time() - age,) * 2)
    return path


@pytest.mark.parametrize("clock_error", [-9999, 0, 9999])
def test_a_live_run_on_another_machine_is_respected(clock_error):
    path, ended = left_by_another_machine(clock_error), threading.Event()

    def beat():
        while not ended.wait(0.05):
            os.utime(path, (time.time() - clock_error,) * 2)

    threading.Thread(target=beat).start()
    try:
        with pytest.raises(FileError, match=r"in use by another run .* on node7"), held(OUT):
            pass
    finally:
        ended.set()
    assert list(OUT.iterdir()) == [path.parent]


@pytest.mark.parametrize(("age", "silence"), [(0, 0.3), (-9999, 0.3), (9999, 1000)])
def test_a_dead_run_on_another_machine_is_cleared_away(monkeypatch, age, silence):
    monkeypatch.setattr(hold, "SILENCE", silence)
    monkeypatch.setattr(hold, "GLANCE", 0.1)
    path = left_by_another_machine(age)
    with held(OUT):
        assert not path.exists()
    assert not list(OUT.iterdir())


def test_a_run_that_was_taken_for_dead_writes_nothing_more():
    with held(OUT):
        write_flo(OUT / "a.flo", np.zeros((2, 4, 4)))
        shutil.rmtree(next(OUT.glob(".holds/*")))
        with pytest.raises(FileError, match="lost its hold"):
            write_flo(OUT / "b.flo", np.zeros((2, 4, 4)))
    assert [path.name for path in OUT.iterdir()] == ["a.flo"]


def test_a_helper_whose_parent_died_is_waited_for_and_not_relied_on():
    with ThreadPoolExecutor(1) as pool, Hold(OUT, "one") as task:
        with Hold(OUT, "one") as orphan:
            orphan.mark(HELPS)
            orphan.join()
            is_last = pool.submit(task.take_turn)
            assert not wait([is_last], 0.3).done
        assert is_last.result(60)


def test_one_process_has_the_turn_at_a_time():
    OUT.mkdir()
    inside, counts = [], []

    def take_turns(_):
        with Hold(OUT, "one") as own:
            for _ in range(3):
                own.take_turn()
                inside.append(None)
                time.sleep(0.003)
                counts.append(len(inside))
                inside.pop()
                own.mark(TURN, False)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(take_turns, range(8)))
    assert counts == [1] * 24


def test_of_runs_that_start_at_once_one_gets_the_folder():
    OUT.mkdir()
    start, end = threading.Barrier(6), threading.Barrier(6)

    def gets_it(_):
        start.wait(60)
        try:
            with held(OUT):
                end.wait(60)
        except FileError:
            end.wait(60)
            return False
        return True

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(gets_it, range(6))) == 1


def inputs_for_every_command():
    pairs([1, 2], "in/r{}_{}.png")
    Path("vectors").mkdir()
    x, y = np.indices((12, 12)).reshape(2, -1)
    for number in range(2):
        write_flo(f"in/r{number}_flow.flo", np.ones((2, 64, 80)))
        table = np.column_stack([x, y, np.sin(y / 3), np.cos(x / 3 + number)])
        np.savetxt(f"vectors/{number}.csv", table, delimiter=",", header="x,y,u,v", comments="")


COMMANDS = [
    "sequence in -o out",
    "reconstruct vectors -o out",
    "benchmark in --out out --method fast",
    "benchmark --config linear --out out",
]


@pytest.mark.parametrize("words", COMMANDS)
def test_every_command_that_fills_a_folder_keeps_out_of_a_held_one(capsys, words):
    inputs_for_every_command()
    with held(OUT):
        assert main([*words.split(), "--overwrite"]) == 2
        assert len(list(OUT.iterdir())) == 1
    assert "in use by another run" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="files' sizes cannot be limited here")
@pytest.mark.parametrize(
    "words",
    [
        "sequence in -o out --processes 2",
        "sequence in -o out --format mat --background mean --pairing consecutive",
        "reconstruct vectors -o out",
        "estimate in/r0_a.png in/r0_b.png -o out/a.nc",
    ],
)
def test_a_full_disk_ends_in_one_line_and_the_run_resumes(words):
    import resource

    inputs_for_every_command()
    OUT.mkdir()
    done = subprocess.run(
        [sys.executable, "-m", "torchfbm", *words.split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000)),
        capture_output=True,
        text=True,
    )
    (line,) = [t for t in done.stderr.splitlines() if t and "%|" not in t and "each B" not in t]
    assert (done.returncode, "cannot write it" in line) == (2, True)
    assert {path.name for path in OUT.iterdir()} <= {"run.json", "frames.json"}
    assert main(words.split()) == 0


@pytest.mark.parametrize("words", COMMANDS[:2])
@pytest.mark.parametrize("content", [None, "{}", "[]", "{"])
def test_results_without_their_checksums_are_not_trusted(capsys, words, content):
    inputs_for_every_command()
    assert main(words.split()) == 0
    path = OUT / "frames.json"
    path.unlink() if content is None else path.write_text(content)
    assert main(words.split()) == 2
    assert "frames.json: " in capsys.readouterr().err
    assert main([*words.split(), "--overwrite"]) == 0


@pytest.mark.filterwarnings("ignore")
def test_an_edited_prior_or_background_is_refused():
    pairs([1, 2, 3, 1])
    options = {"share_prior": True, "background": "min"}
    process("in", "out", last=3, **options)
    (OUT / "prior.json").write_text(json.dumps({"hurst": 1, "wieght": 2}))
    with pytest.raises(FileError, match=r"prior\.json: .* must give hurst"):
        process("in", "out", **options)
    np.save(OUT / "background.npy", np.zeros(80))
    with pytest.raises(FileError, match=r"background\.npy: .* its shape"):
        process("in", "out", **options)
    (OUT / "background.npy").unlink()
    with pytest.raises(FileError, match=r"background\.npy: is lost"):
        process("in", "out", **options)


def test_a_folder_is_not_named_like_a_file_of_another_format(capsys):
    pairs([2])
    assert sequence(out="out.mat") == 2
    assert "add --format mat" in capsys.readouterr().err
    assert sequence("--format mat", out="out.mat") == 0
    assert mean_u(open_run("out.mat")) == pytest.approx([2], abs=0.02)
