import gc
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
import torch
import xarray

from tests.helpers import seeded
from tests.io.test_images import video
from torchfbm.cli.main import main
from torchfbm.data import particle_pair, texture, turbulent_flow
from torchfbm.io import read_field
from torchfbm.sequence.view import View

pytestmark = pytest.mark.slow

PAIRS = 11
FLOWS = [
    turbulent_flow((48, 64), 2, peak=1.5, inner=20, generator=seeded(i)) + 1 for i in range(PAIRS)
]


@pytest.fixture
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "Thumbs.db").write_bytes(b"\0")
    for index, flow in enumerate(FLOWS):
        frames = particle_pair(flow, density=0.1, generator=seeded(index))[:2]
        for side, frame in zip("ab", frames, strict=True):
            tifffile.imwrite(
                f"in/run {index}_{side}.tif", (frame[0, 0] * 4095).to(torch.uint16).numpy()
            )
    return tmp_path


def sequence(*options, source="in", out="out"):
    return main(["sequence", source, "-o", out, *options])


def flows(folder):
    return np.stack([read_field(f"{folder}/run {index}.nc").flow for index in range(PAIRS)])


def assert_same_results(folder, other):
    np.testing.assert_allclose(flows(folder), flows(other), atol=1e-3)
    first, second = (xarray.load_dataset(f"{name}/statistics.nc") for name in (folder, other))
    xarray.testing.assert_allclose(first, second, atol=1e-3)
    assert (first["count"] == PAIRS).all()


def test_results_and_statistics(recording, capsys):
    mask = np.ones((48, 64), bool)
    mask[:5] = False
    np.save("in/mask.npy", mask)
    assert sequence("--mask", "in/mask.npy", "--pixel-size", "2", "--y-axis", "up") == 0
    assert "pairing A and B in the names: 11 pairs" in capsys.readouterr().out
    found = flows("out")[:, :, 5:]
    assert np.abs(found - torch.cat(FLOWS).numpy()[:, :, 5:]).mean() < 0.03
    u, v = 2 * found[:, 0], -2 * found[:, 1]
    statistics = xarray.load_dataset("out/statistics.nc")
    expected = {"u": u.mean(0), "v": v.mean(0), "uu": u.var(0), "vv": v.var(0)}
    for name, values in (expected | {"uv": (u * (v - v.mean(0))).mean(0)}).items():
        np.testing.assert_allclose(statistics[name][5:], values, atol=1e-4)
        assert statistics[name][:5].isnull().all()
    assert statistics.masked[:5].all()
    assert main(["plot", "out/statistics.nc"]) == 0


def test_a_corrupt_frame_is_skipped_and_can_be_mended(recording, capsys):
    path = recording / "in" / "run 3_b.tif"
    whole = path.read_bytes()
    path.write_bytes(whole[:900])
    assert sequence() == 1
    assert "run 3_b.tif: cannot read it" in capsys.readouterr().err
    written = {path: path.stat().st_mtime_ns for path in recording.glob("out/run *")}
    assert len(written) == PAIRS - 1
    path.write_bytes(whole)
    assert sequence() == 0
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in written.items())
    assert (xarray.load_dataset("out/statistics.nc")["count"] == PAIRS).all()


def test_nothing_is_mixed_or_overwritten_unasked(recording, capsys):
    (recording / "out").mkdir()
    (recording / "out" / "notes.txt").write_text("mine")
    (recording / "out" / "run 2.nc").write_text("mine")
    assert sequence() == 2
    assert "run 2.nc: exists, and is not from this run" in capsys.readouterr().err
    assert sequence("--overwrite") == 0
    assert sequence("--hurst", "1") == 2
    assert "holds results for hurst = None, not 1.0" in capsys.readouterr().err
    (recording / "in" / "run 0_a.tif").write_bytes((recording / "in" / "run 1_a.tif").read_bytes())
    assert sequence() == 2
    assert "run 0 is from other frames" in capsys.readouterr().err
    assert sequence("--overwrite", "--background", "min", source="in/run 0_*") == 2
    assert len(list(recording.glob("out/run*.nc"))) == PAIRS
    assert sequence("--format", "flo", "--overwrite") == 0
    assert not list(recording.glob("out/run*.nc"))
    assert (recording / "out" / "notes.txt").read_text() == "mine"


def test_a_killed_run_resumes(recording):
    words = ["sequence", "in", "-o", "out", "--warm-start"]
    with subprocess.Popen([sys.executable, "-m", "torchfbm", *words]) as process:
        while process.poll() is None and not (recording / "out" / "run 2.nc").exists():
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert main(words) == sequence("--warm-start", out="whole") == 0
    assert_same_results("out", "whole")


def test_two_processes_match_one(recording):
    options = ["--warm-start", "--share-prior", "--background", "min"]
    command = [sys.executable, "-m", "torchfbm", "sequence", "in", "-o", "two", "--processes", "2"]
    subprocess.run([*command, *options], check=True, timeout=300)
    assert sequence(*options) == 0
    assert_same_results("two", "out")
    assert len({read_field(path).settings["weight"] for path in recording.glob("two/run*.nc")}) == 1


def test_a_static_background_is_removed(recording):
    for path in recording.glob("in/*.tif"):
        glare = texture((48, 64), 0, 0.7, seeded())[0, 0].numpy()
        tifffile.imwrite(path, tifffile.imread(path) + 12000 * glare)
    assert sequence() == sequence("--background", "min", out="clean") == 0
    plain, clean = (
        np.abs(flows(name) - torch.cat(FLOWS).numpy()).mean() for name in ("out", "clean")
    )
    assert clean < 0.04 < 0.3 < plain


@pytest.mark.parametrize(
    ("name", "options"), [("a.avi", []), ("a.tif", ["--pairing", "consecutive"])]
)
def test_videos_and_stacks(recording, name, options):
    scene = (texture((48, 96), 1, 1, seeded())[0, 0] * 255).byte().numpy()
    frames = np.stack([scene[:, 20 - 2 * index :][:, :64] for index in range(5)])
    (video if name == "a.avi" else tifffile.imwrite)(recording / name, frames)
    assert sequence(*options, "--format", "flo", source=name) == 0
    found = np.stack([read_field(path).flow for path in recording.glob("out/*.flo")])
    assert len(found) == 4
    np.testing.assert_allclose(found.mean((2, 3)), [[2, 0]] * 4, atol=0.02)


def test_nothing_piles_up_from_pair_to_pair(recording, monkeypatch):
    alive, solve = [], View.solve

    def counting(*args, **options):
        gc.collect()
        alive.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
        return solve(*args, **options)

    monkeypatch.setattr(View, "solve", counting)
    assert sequence(source="in/run [0-4]_*") == 0
    assert len(alive) == 5
    assert alive[-1] == alive[1]


def test_walls_are_at_rest_in_the_statistics_and_belong_to_the_run(recording, capsys):
    solid = np.zeros((48, 64), bool)
    solid[:5] = True
    np.save("in/walls.npy", solid)
    assert sequence("--walls", "in/walls.npy") == 0
    assert not flows("out")[:, :, solid].any()
    statistics = xarray.load_dataset("out/statistics.nc")
    for name in ("u", "v", "uu", "count", "masked"):
        assert (statistics[name].values[solid] == 0).all()
    np.save("in/walls.npy", solid[::-1])
    assert sequence("--walls", "in/walls.npy") != 0
    assert "holds results for walls_checksum" in capsys.readouterr().err
