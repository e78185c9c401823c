"""What release 0.1.0 (07b7784) offered still exists, and what it stored opens and resumes."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray

from tests.released import write
from torchfbm.cli.main import main as command
from torchfbm.io import Calibration, FlowField, read_field, write_field
from torchfbm.lightning.benchmark import main as benchmark
from torchfbm.lightning.train import main as train
from torchfbm.models import load_network

STORED = Path(__file__).parent / "07b7784"
RELEASED = json.loads((STORED / "interface.json").read_text())
NUMBERS = dict(np.load(STORED / "numbers.npz"))
SAME = {"atol": 2e-3, "rtol": 0}  # px; what a solve in float32 moves by between machines


@pytest.fixture(scope="module")
def current():
    return write.interface()


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train.py"])
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there


def assert_accepts_the_same_calls(old, new):
    positional = [entry for entry in old if "POSITIONAL" in entry]
    assert new[: len(positional)] == positional
    assert set(old) <= set(new)
    assert [entry for entry in set(new) - set(old) if entry.endswith(" required")] == []


@pytest.mark.parametrize("name", RELEASED["names"])
def test_names_keep_their_arguments_and_defaults(current, name):
    old, new = RELEASED["names"][name], current["names"][name]
    assert_accepts_the_same_calls(old.get("parameters", []), new.get("parameters", []))
    assert old.get("module") == new.get("module")  # a user's pickles name it
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"]
        assert_accepts_the_same_calls(parameters or [], new["members"][member] or [])


def test_the_pins_cover_the_released_reference():
    tables = (STORED / "reference.md").read_text("utf-8").split("## `torchfbm`")[1]
    pinned = set(re.findall(r"\w+", json.dumps(RELEASED["names"])))
    cells = [row.split("|")[1] for row in tables.splitlines() if row.startswith("| `")]
    named = {word for cell in cells for word in re.findall(r"\w+", cell)}
    named |= set(re.findall(r"`\.(\w+)`", tables))
    assert len(named) > 100
    assert named <= pinned


@pytest.mark.parametrize("part", ["flags", "keys"])
def test_commands_keep_their_flags_and_configs_their_keys(current, part):
    for name, options in RELEASED[part].items():
        assert set(options) <= set(current[part][name]), name


@pytest.mark.parametrize("kind", ["nc", "mat", "flo"])
def test_result_files_open_whole(stored, kind):
    field = read_field(f"result.{kind}")
    for name in ("flow",) if kind == "flo" else ("flow", "std", "measured"):
        np.testing.assert_array_equal(getattr(field, name), NUMBERS[f"{kind}/{name}"])
    assert field.masked[:2].all()
    if kind != "flo":
        assert field.calibration == Calibration(
            pixel_size=0.02, time_step=0.5, length_unit="mm", time_unit="ms", y_axis="up"
        )
        assert (field.settings["hurst"], field.settings["reference"]) == (1.5, "first")
    assert command(["plot", f"result.{kind}"]) == 0


def test_text_is_written_as_it_was(stored):
    write_field(
        "new.txt", FlowField(flow=NUMBERS["flo/flow"], calibration=Calibration(y_axis="up"))
    )
    assert Path("new.txt").read_text() == Path("result.txt").read_text()


def test_a_config_gives_the_same_result(stored):
    words = "estimate frames/0_a.png frames/0_b.png --config estimate.yaml -o new.nc"
    assert command(words.split()) == 0
    new, old = read_field("new.nc"), read_field("result.nc")
    # The solve ends once the measured pixels have settled, so those beside the mask may differ.
    np.testing.assert_allclose(new.flow, old.flow, atol=0.02, rtol=0)
    assert np.nanmean(np.abs(new.flow - old.flow)) < SAME["atol"]
    # The release's error bars were too narrow, so they may grow, and no more than that.
    assert 1 <= np.nanmedian(new.std / old.std) < 1.5
    assert new.calibration == old.calibration
    assert old.settings.items() <= new.settings.items()


def test_a_half_finished_recording_resumes(stored):
    kept = {path: path.read_bytes() for path in Path("run").glob("[012bp]*")}
    assert len(kept) == 5  # three results, the background and the prior
    assert command(f"{write.SEQUENCE} run".split()) == 0
    assert all(path.read_bytes() == content for path, content in kept.items())
    for name in ("3", "statistics"):
        np.testing.assert_allclose(
            read_field(f"run/{name}.nc").flow, NUMBERS[f"run/{name}"], **SAME
        )
    assert xarray.load_dataset("run/statistics.nc")["count"].max() == 4


def test_a_half_finished_experiment_resumes(stored, capsys):
    assert benchmark(f"{write.LINEAR} experiment".split()) == 0
    assert capsys.readouterr().out.count("done in") == 4
    table = np.loadtxt("experiment/results.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4))
    np.testing.assert_allclose(table, NUMBERS["experiment"], atol=1e-6)


def predict(path):
    with torch.no_grad():
        return load_network(path)(*write.read_pair()).numpy()


@pytest.mark.parametrize("name", write.NETWORKS)
def test_a_checkpoint_predicts_what_it_did(stored, name):
    np.testing.assert_allclose(predict(f"{name}.ckpt"), NUMBERS[f"{name}/3"], **SAME)


# In the release itself, a last-bit change of the hybrid's weights moves its flow by up to 0.018 px
# three steps later.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "limit"), [("compact", SAME["atol"]), ("hybrid", 0.03)])
def test_a_checkpoint_resumes(stored, name, limit):
    assert train(["fit", "--config", f"{name}.yaml", "--ckpt_path", f"{name}.ckpt"]) == 0
    flow = predict(f"{name}-step=6.ckpt")
    np.testing.assert_allclose(flow, NUMBERS[f"{name}/6"], atol=limit, rtol=0)
    assert np.abs(flow - NUMBERS[f"{name}/3"]).max() > 2 * SAME["atol"]
