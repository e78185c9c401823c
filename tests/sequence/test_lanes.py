"""Two pairs in hand at once, forced on small frames, and statistics that are summed on the way."""

import signal
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray

from tests.recordings import SIZE, pairs, save, scene, sequence, statistics
from torchfbm import open_run, process
from torchfbm.sequence import lane_run
from torchfbm.sequence.folder import RunFolder
from torchfbm.sequence.view import View

pytestmark = pytest.mark.slow


@pytest.fixture
def lanes(monkeypatch):
    """Turns them on, and returns the threads that solve, each with torch's count of threads."""
    threads, solve, seen = torch.get_num_threads(), View.solve, set()

    def watched(*args, **options):
        seen.add((threading.current_thread().name, torch.get_num_threads()))
        return solve(*args, **options)

    def turn_on():
        torch.set_num_threads(2)
        monkeypatch.setattr(lane_run, "LEAST_PIXELS", 0)
        monkeypatch.setattr(View, "solve", watched)
        return seen

    yield turn_on
    torch.set_num_threads(threads)


def awkward_recording():
    """Sound pairs, and one each that is half blank, a repeat, unrelated and unreadable."""
    pairs([1, 2, 3, 0, 2, 1, 3])
    save("in/r1_b.png", scene(2, 1) * (np.arange(SIZE[1]) < 40))
    save("in/r4_b.png", scene(0, 9))
    Path("in/r5_b.png").write_bytes(Path("in/r5_b.png").read_bytes()[:200])


def test_lanes_give_the_same_files_and_the_same_warnings_in_order(lanes):
    awkward_recording()
    told = []
    for out in ("plain", "out"):
        seen = lanes() if out == "out" else None
        with warnings.catch_warnings(record=True, action="always") as caught:
            process("in", out)
        told.append([str(each.message)[:30] for each in caught])
    assert seen == {("torchfbm_0", 1), ("torchfbm_1", 1)}
    assert torch.get_num_threads() == 2
    assert told[0] == told[1]
    assert open_run("out").flag.values.tolist() == ["", "", "", "repeat", "mismatch", ""]
    xarray.testing.assert_allclose(open_run("out"), open_run("plain"), atol=0.005)
    xarray.testing.assert_allclose(statistics(), statistics("plain"), atol=0.005)


def test_there_is_one_lane_if_two_would_not_fit(lanes, monkeypatch):
    pairs([1, 2])
    seen = lanes()
    monkeypatch.setattr(lane_run, "free_memory", lambda device: 0)
    assert sequence() == 0
    assert seen == {("MainThread", 2)}


def test_a_signal_lets_the_lanes_finish_their_pairs(lanes, monkeypatch):
    pairs([1, 2, 3, 1, 2, 3, 1, 2])
    lanes()
    load = View.load

    def interrupted(view, pair):
        if pair.name == "r2":
            signal.raise_signal(signal.SIGTERM)
        return load(view, pair)

    with monkeypatch.context() as patch:
        patch.setattr(View, "load", interrupted)
        assert sequence() == 143
    assert {path.stem for path in Path("out").glob("*.nc")} in ({"r0", "r1"}, {"r0", "r1", "r2"})
    assert sequence() == 0
    assert statistics().u.mean() == pytest.approx(15 / 8, rel=0.01)


def test_an_error_in_a_lane_ends_the_run_and_its_threads(lanes, monkeypatch):
    pairs([1, 2, 3, 1])
    lanes()
    monkeypatch.setattr(View, "field", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        process("in", "out")
    assert not [each for each in threading.enumerate() if each.name.startswith("torchfbm")]
    assert torch.get_num_threads() == 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options", [{}, {"step": 3, "pixel_size": 0.37, "dt": 3e-4, "y_axis": "up"}]
)
def test_sums_made_on_the_way_are_those_of_the_files(monkeypatch, options):
    awkward_recording()
    read, stored = [], RunFolder.stored
    monkeypatch.setattr(RunFolder, "stored", lambda s, e: read.append(e.name) or stored(s, e))
    process("in", "out", drop=["r2"], **options)
    first = statistics()
    assert "r1" not in read
    process("in", "out", drop=["r2"], **options)
    assert "r1" in read
    xarray.testing.assert_allclose(first, statistics(), rtol=1e-6, atol=1e-12)
