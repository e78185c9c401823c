"""--time-resolved and --ensemble."""

import itertools
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.motions import many_pairs
from tests.helpers import seeded
from tests.recordings import frames, save, sequence
from torchfbm import estimate_ensemble, estimate_sequence, open_run, process
from torchfbm.data import turbulent_flow, turbulent_movie
from torchfbm.io import FileError, read_field
from torchfbm.sequence.folder import RunFolder
from torchfbm.sequence.view import View

pytestmark = pytest.mark.slow

OPTIONS = {"time_resolved": {"time_resolved": True}, "ensemble": {"ensemble": True}}


def record(kind, count=24):
    """Writes the frames, and returns them."""
    Path("in").mkdir()
    if kind == "time_resolved":
        stack = turbulent_movie((64, 80), count, peak=2, noise=0.03, generator=seeded()).frames
        for index, frame in enumerate(stack):
            np.save(f"in/f{index}.npy", frame)
        return stack
    flow = turbulent_flow((64, 80), 2.0, peak=5, inner=24, generator=seeded())
    stacks = many_pairs(flow, count, seeded(), density=0.006, noise=0.02)
    for side, stack in zip("ab", stacks, strict=True):
        for index, frame in enumerate(stack):
            np.save(f"in/r{index}_{side}.npy", frame)
    return stacks


def flows(run):
    return np.stack([run.u, run.v], 1)


def assert_same(one, other):
    found, expected = (flows(open_run(folder, guesses=True)) for folder in (one, other))
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_time_resolved_run_holds_what_estimate_sequence_gives():
    expected = estimate_sequence(record("time_resolved", 16), acceleration=True, uncertainty=True)
    assert sequence("--time-resolved --acceleration --uncertainty --format mat") == 0
    run = open_run("out", guesses=True)
    np.testing.assert_allclose(flows(run), expected.flow, atol=1e-5)
    np.testing.assert_allclose(run.u_std, expected.std[:, 0], atol=1e-5)
    np.testing.assert_allclose(run.ay, expected.acceleration[:, 1], atol=1e-5)
    assert read_field("out/f3.mat").settings["tie"] == pytest.approx(expected.tie[3].item())
    units = "--pixel-size 0.5 --dt 0.1 --y-axis up"
    assert sequence(f"--time-resolved --acceleration --uncertainty --format mat {units}") == 0
    run = open_run("out", guesses=True)
    assert run.ay.units == "m/s^2"
    np.testing.assert_allclose(run.ay, -50 * expected.acceleration[:, 1], atol=1e-3)


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
def test_a_missing_frame_is_an_uneven_interval():
    stack, times = record("time_resolved", 7), [0, 1, 2, 4, 5, 6]
    Path("in/f3.npy").unlink()
    expected = estimate_sequence(stack[times], times=times, acceleration=True)
    process("in", "out", time_resolved=True, acceleration=True)
    run = open_run("out", guesses=True)
    np.testing.assert_allclose(run.u[2], expected.flow[2, 0] / 2, atol=1e-3)
    np.testing.assert_allclose(run.ax, expected.acceleration[:, 0], atol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_repeat_and_a_corrupt_frame_break_the_series_and_the_rest_is_done():
    stack = record("time_resolved", 12)
    np.save("in/f4.npy", stack[3])
    Path("in/f9.npy").write_bytes(Path("in/f9.npy").read_bytes()[:300])
    assert sequence("--time-resolved") == 1
    run = open_run("out", guesses=True)
    assert list(run.name.values) == [f"f{k}" for k in (0, 1, 2, 3, 4, 5, 6, 7, 10)]
    assert run.flag[3] == "repeat"
    np.testing.assert_allclose(flows(run)[:3], estimate_sequence(stack[:4]).flow, atol=1e-3)


def test_an_ensemble_run_holds_what_estimate_ensemble_gives(capsys):
    first, second = record("ensemble")
    assert sequence("--ensemble --drop r0 --uncertainty") == 0
    assert "ensemble.nc" in capsys.readouterr().out
    assert sorted(p.name for p in Path("out").iterdir()) == [
        "ensemble.nc",
        "frames.json",
        "run.json",
    ]
    found, expected = read_field("out/ensemble.nc"), estimate_ensemble(first[1:], second[1:])
    np.testing.assert_allclose(found.flow, expected.flow, atol=2e-3)
    assert (found.settings["pairs"], found.settings["left_out"]) == (23, {"r0": "dropped"})
    run = process("in", "out", ensemble=True, drop="r0", uncertainty=True, pixel_size=2.0)
    assert run.u_std.shape == (1, 64, 80)
    np.testing.assert_allclose(read_field("out/ensemble.nc").flow, found.flow, atol=2e-3)
    np.testing.assert_allclose(open_run("out", guesses=True).u[0], 2 * found.flow[0], atol=4e-3)
    assert sequence("--ensemble --uncertainty") == 2
    assert "ensemble is from other frames" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["nc", "txt"])
def test_an_ensemble_says_how_many_pairs_it_could_not_read(kind, capsys):
    record("ensemble", 10)
    Path("in/r7_b.npy").write_bytes(Path("in/r7_b.npy").read_bytes()[:300])
    for _ in range(2):
        assert sequence(f"--ensemble --format {kind}") == 1
        assert "1 of 10 pairs were skipped" in capsys.readouterr().err
    assert RunFolder.load(Path("out")).left_out == {"r7": "unreadable"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("lost", [range(10), [14]])
def test_files_that_are_away_for_a_while_leave_no_trace_in_an_ensemble(lost, monkeypatch):
    record("ensemble", 10)
    load, calls = View.load, itertools.count()

    def failing(view, pair):
        if next(calls) in lost:
            raise FileError("the disk is away")
        return load(view, pair)

    monkeypatch.setattr(View, "load", failing)
    assert [sequence("--ensemble") for _ in range(2)] == [2, 0]
    process("in", "whole", ensemble=True)
    assert_same("out", "whole")


def test_what_every_pair_masks_is_masked_in_the_ensemble():
    record("ensemble", 10)
    for index in range(10):
        save(f"masks/m{index}.png", 255 * (np.indices((64, 80))[1] >= 20 + index))
    run = process("in", "out", ensemble=True, masks="masks")
    assert run.masked.mean("y")[0].values.tolist() == [1] * 20 + [0] * 60


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("lost", [2, 4])
def test_a_copy_in_place_of_a_lost_frame_gives_no_false_acceleration(lost):
    stack = record("time_resolved", 9)
    usual = estimate_sequence(stack, acceleration=True).acceleration[:, 0].abs().mean().item()
    np.save(f"in/f{lost}.npy", stack[lost - 1])
    size = abs(process("in", "out", time_resolved=True, acceleration=True).ax).mean(("y", "x"))
    assert size.isnull()[lost - 1 : lost + 1].all()
    assert size.notnull()[lost + 1 :].all()
    assert size.max() < 1.5 * usual


@pytest.mark.parametrize(("kind", "after"), [("time_resolved", 15), ("ensemble", 60)])
def test_a_stopped_run_goes_on_from_where_it_was(kind, after, monkeypatch):
    record(kind)
    task, calls = View.task, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return task(*arguments)

    monkeypatch.setattr(View, "task", counted)
    stop = 0
    process("in", "whole", **OPTIONS[kind])
    whole, stop = len(calls), len(calls) + after
    with pytest.raises(KeyboardInterrupt):
        process("in", "out", **OPTIONS[kind])
    process("in", "out", **OPTIONS[kind])
    assert len(calls) - stop <= whole - after + 10
    assert_same("out", "whole")


@pytest.mark.parametrize(
    ("kind", "sign"), [("time_resolved", "f0.nc"), ("ensemble", ".ensemble-*")]
)
def test_two_processes_end_a_killed_run_as_one_process_does(kind, sign, monkeypatch, request):
    # Every process gets one thread, since another number of threads would round differently.
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    threads = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(threads))
    torch.set_num_threads(1)
    record(kind, 24)
    words = ["sequence", "in", "-o", "out", f"--{kind.replace('_', '-')}"]
    with subprocess.Popen([sys.executable, "-m", "torchfbm", *words]) as run:
        while run.poll() is None and not any(Path("out").glob(sign)):
            time.sleep(0.01)
        run.kill()
    assert run.returncode == -signal.SIGKILL
    process("in", "out", processes=2, **OPTIONS[kind])
    process("in", "whole", **OPTIONS[kind])
    assert_same("out", "whole")
    assert not any(Path("out").glob(".*"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--time-resolved --ensemble", "either"),
        ("--time-resolved --pairing pairs", "each frame with the next"),
        ("--time-resolved --gap 2", "each frame with the next"),
        ("--time-resolved --last 2", "at least 3 frames, got 2"),
        ("--time-resolved --hurst 0 --warm-start", "no --hurst or --warm-start"),
        ("--ensemble --preset best", "no --preset best"),
        ("--ensemble --acceleration", "needs --time-resolved"),
        ("--time-resolved --acceleration --format flo", "cannot hold --acceleration"),
    ],
)
def test_options_that_do_not_go_together(words, cause, capsys):
    frames()
    assert sequence(words) == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_folder_of_single_pairs_is_not_mixed_with_joint_ones(capsys):
    frames()
    assert sequence("--pairing consecutive") == 0
    assert sequence("--time-resolved") == 2
    assert "time_resolved" in capsys.readouterr().err
