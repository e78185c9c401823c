"""Finished runs of release 0.1.0, in each format, open whole and migrate without a solve."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

from tests.released.write_runs import RUNS, words
from torchfbm import open_run
from torchfbm.cli.main import main
from torchfbm.io import read_field, read_flo
from torchfbm.sequence.view import View


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch, request):
    shutil.copytree(Path(__file__).parent / "07b7784-runs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    if "solves" not in request.node.name:
        monkeypatch.setattr(View, "solve", lambda *a, **k: pytest.fail("solved again"))


@pytest.mark.parametrize("kind", RUNS)
def test_it_opens_with_every_number(kind):
    run = open_run(kind, guesses=True)
    second = run.isel(time=1)
    assert second.time == (0.1 if kind == "txt" else 1)
    if kind == "txt":
        x, y, u, _, flags = np.loadtxt("txt/f1.txt").T
        np.testing.assert_array_equal(np.ravel(np.meshgrid(run.x, run.y)), np.ravel([x, y]))
        np.testing.assert_array_equal(second.measured.values.ravel(), 1 - flags)
    else:
        u = read_field(f"{kind}/f1.{kind}").flow[0]
    np.testing.assert_allclose(second.u.values.ravel(), u.ravel(), rtol=1e-6)
    assert main(["plot", f"{kind}/statistics.nc"]) == main(["export", kind, "-o", "vtk"]) == 0


def test_flo_keeps_the_statistics_that_its_files_cannot_give(capsys):
    before = xarray.load_dataset("flo/statistics.nc")
    assert np.isfinite(read_flo("flo/f0.flo")).all() > before["count"].min()
    assert main(words("flo")) == 0
    names = ["u", "v", "uu", "count", "masked", "measured"]
    xarray.testing.assert_allclose(xarray.load_dataset("flo/statistics.nc")[names], before[names])
    assert main([*words("flo"), "--drop", "f0"]) == 0
    assert "do not mark their guesses" in capsys.readouterr().err


def test_thinned_text_keeps_its_full_statistics_and_takes_new_units():
    before, old = Path("txt/statistics.nc").read_bytes(), open_run("txt").compute()
    assert main(words("txt")) == main([*words("txt"), "--pixel-size", "1"]) == 0
    assert Path("txt/statistics_full.nc").read_bytes() == before
    for name in ("u", "x", "y"):
        np.testing.assert_allclose(open_run("txt")[name], 2 * old[name], rtol=1e-6)


@pytest.mark.parametrize(("kind", "flag"), [("mat", "repeat"), ("nc", "gap")])
def test_a_biased_mean_is_corrected(kind, flag):
    def mean():
        return np.nanmedian(read_field(f"{kind}/statistics.nc").flow[0])

    assert abs(mean() - 2) > 0.5
    assert main(words(kind)) == 0
    assert mean() == pytest.approx(2, abs=0.05)
    assert open_run(kind).flag.values[-1] == flag


def test_thinned_text_learns_the_frames_height():
    assert main([*words("down"), "--y-axis", "up"]) == 0
    assert np.unique(np.loadtxt("down/f0.txt")[:, 1]).tolist() == [23 - 15, 23 - 5]


def test_it_solves_the_rest_with_a_background_on_the_files_own_scale(capsys):
    Path("stretched/f4.nc").unlink()
    assert main(words("stretched")) == 0
    assert "background.npy: is not that of the frames" in capsys.readouterr().err
    assert np.nanmedian(read_field("stretched/f4.nc").flow[0]) == pytest.approx(2, abs=0.1)


def test_results_that_ignored_a_videos_rotation_are_not_mixed_with_new_ones(capsys):
    assert main(words("turned")) == 2
    assert "ignore the tag that turns turned.mp4" in capsys.readouterr().err
    assert open_run("turned").u.mean() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("flags", [[], ["--channel", "all"]])
def test_channels_that_were_times_stay_so(flags):
    assert main([*words("channels"), *flags]) == 0
