import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import KDTree

import torchfbm
from benchmarks.strewn import strew
from tests.helpers import seeded, uniform
from torchfbm.cli.main import main
from torchfbm.io import Calibration, FileError, read_field, write_particles

SHIFT = (1.25, -0.5)
FLOW = uniform((64, 80), *SHIFT)[0]
BEST = ["--preset", "best", "--particles"]


@pytest.fixture(autouse=True)
def frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for seed in range(2):
        for side, frame in zip("ab", strew(FLOW, seed=seed).frames, strict=True):
            Image.fromarray(frame.byte().numpy()).save(f"in/p.{seed}_{side}.png")


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, skip_header=1, encoding="utf-8")


def test_one_pair_has_its_particles_in_the_results_units_and_axes(capsys):
    units = ["--pixel-size", "2", "--dt", "0.5", "--y-axis", "up", "--roi", "10,4,64,56"]
    assert main(["estimate", "in/p.0_a.png", "in/p.0_b.png", "-o", "o.nc", *BEST, *units]) == 0
    found = table("o.particles.csv")
    assert f"{len(found)} particles matched" in capsys.readouterr().out
    assert len(found) > 120
    assert np.median(found["u"]) == pytest.approx(4 * SHIFT[0], abs=0.01)
    assert np.median(found["v"]) == pytest.approx(-4 * SHIFT[1], abs=0.01)
    assert (found["v_std"] > 0).all()
    pixels = np.column_stack([found["x"] / 2, 63 - found["y"] / 2])
    assert np.median(KDTree(strew(FLOW).position).query(pixels)[0]) < 0.02
    assert read_field("o.nc").settings["spot_share"] > 0.9


def test_an_existing_table_is_kept(capsys):
    Path("o.particles.csv").write_text("mine")
    assert main(["estimate", "in/p.0_a.png", "in/p.0_b.png", "-o", "o.flo", *BEST]) != 0
    assert "o.particles.csv" in capsys.readouterr().err
    assert Path("o.particles.csv").read_text() == "mine"
    assert main(["estimate", "in/p.0_a.png", "in/p.0_b.png", "-o", "o.flo"]) == 0
    assert "from an earlier run" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
def test_falling_back_keeps_the_warm_start(monkeypatch):
    Path("dye").mkdir()
    image = (255 * torchfbm.data.texture((64, 90), generator=seeded())[0, 0]).byte().numpy()
    for index in range(4):
        Image.fromarray(image[:, index : index + 80]).save(f"dye/{index}.png")
    calls = []

    def spy(*frames, **options):
        calls.append((options["initial"] is not None, torchfbm.estimate(*frames, **options)))
        return calls[-1][1]

    monkeypatch.setattr("torchfbm.sequence.view.estimate", spy)
    torchfbm.process("dye", "out", pairing="consecutive", preset="best", warm_start=True)
    assert [(warm, len(result.notes)) for warm, result in calls] == [(0, 1), (1, 1), (1, 1)]


def test_particles_need_the_best_preset(capsys):
    assert main(["sequence", "in", "-o", "out", "--particles"]) != 0
    assert "--preset best" in capsys.readouterr().err


@pytest.mark.slow
def test_a_recording_has_a_table_for_each_pair_and_resumes():
    options = {"pairing": "ab", "preset": "best"}
    run = torchfbm.process("in", "out", particles=True, **options)
    assert float(run.u.mean()) == pytest.approx(SHIFT[0], abs=0.005)
    first, second = sorted(Path("out").glob("*.particles.csv"))
    written = first.read_bytes()
    first.unlink()
    first.with_name(first.name.replace("particles.csv", "nc")).unlink()
    torchfbm.process("in", "out", particles=True, **options)
    assert first.read_bytes() == written != second.read_bytes()
    with pytest.raises(FileError, match="particles"):
        torchfbm.process("in", "out", **options)
    torchfbm.process("in", "out", overwrite=True, **options)
    assert not list(Path("out").glob("*.csv"))


def test_a_unit_stays_text_and_bad_calls_are_named():
    particles = torchfbm.estimate(*strew(FLOW).frames, preset="best").particles
    units = Calibration(pixel_size=1, length_unit="µm,=1+1;=2")
    write_particles("p.csv", particles, calibration=units)
    with Path("p.csv").open(encoding="utf-8") as file:
        (note,) = next(csv.reader(file))
    assert note.startswith("# torchfbm particles format 1")
    assert ";" not in note
    np.testing.assert_allclose(table("p.csv")["x"], particles.position[:, 0], rtol=1e-6)
    with pytest.raises(TypeError, match="preset='best'"):
        write_particles("q.csv", None)
    with pytest.raises(FileError, match=".csv"):
        write_particles("q.nc", particles)
    with pytest.raises(ValueError, match="height"):
        write_particles("q.csv", particles, calibration=Calibration(y_axis="up"))
