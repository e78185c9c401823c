"""What each release offered still exists, and what it stored opens and resumes.

Formats, units and networks' values are pinned exactly. A solve may change, if it gets no worse.
"""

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
from scipy.ndimage import map_coordinates

from tests.released import write
from torchfbm.cli.main import main as command
from torchfbm.io import Calibration, FlowField, read_field, write_field
from torchfbm.lightning.benchmark import main as benchmark
from torchfbm.lightning.train import main as train
from torchfbm.models import load_network

HERE = Path(__file__).parent
RELEASES = ("07b7784", "0ab1771")
INTERFACES = {name: json.loads((HERE / name / "interface.json").read_text()) for name in RELEASES}
# All releases drew their frames from the same seeds, and the second stored the true flows.
TRUTH = [np.load(HERE / "0ab1771/numbers.npz")[f"truth/{index}"] for index in range(4)]
ROUND_OFF = {"atol": 2e-3, "rtol": 0}  # px; what a network in float32 moves by between machines
each_release = pytest.mark.parametrize("release", RELEASES)


@pytest.fixture(scope="module")
def current():
    return write.interface(internal=True)


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path, monkeypatch):
    """The numbers that a release recorded. Its files are in the working folder."""
    shutil.copytree(HERE / request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train.py"])
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there
    return dict(np.load("numbers.npz"))


def assert_no_worse(new, old, truth):
    """On the pixels that the release measured. A flow of another unit or sign is far worse."""
    new_error, old_error = (np.linalg.norm(flow - truth, axis=-3) for flow in (new, old))
    known = np.isfinite(old_error)
    assert new_error[known].mean() <= 1.03 * old_error[known].mean()


def in_first_frame(flow):
    """A flow at the midpoint, with each vector moved to the start of its path."""
    moved = flow
    for _ in range(8):
        places = np.indices(flow.shape[1:]) + moved[::-1] / 2
        moved = np.stack([map_coordinates(part, places, mode="nearest") for part in flow])
    return moved


def assert_accepts_the_same_calls(old, new):
    positional = [entry for entry in old if "POSITIONAL" in entry]
    assert new[: len(positional)] == positional
    assert set(old) <= set(new)
    assert [entry for entry in set(new) - set(old) if entry.endswith(" required")] == []


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES for name in INTERFACES[r]["names"]]
)
def test_names_keep_their_arguments_and_defaults(current, release, name):
    old, new = INTERFACES[release]["names"][name], current["names"][name]
    assert_accepts_the_same_calls(old.get("parameters", []), new.get("parameters", []))
    assert old.get("module") == new.get("module")  # a user's pickles name it
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"]
        assert_accepts_the_same_calls(parameters or [], new["members"][member] or [])


def test_the_pins_cover_the_first_reference():
    tables = (HERE / "07b7784/reference.md").read_text("utf-8").split("## `torchfbm`")[1]
    pinned = set(re.findall(r"\w+", json.dumps(INTERFACES["07b7784"]["names"])))
    cells = [row.split("|")[1] for row in tables.splitlines() if row.startswith("| `")]
    named = {word for cell in cells for word in re.findall(r"\w+", cell)}
    named |= set(re.findall(r"`\.(\w+)`", tables))
    assert len(named) > 100
    assert named <= pinned


def test_the_pins_cover_the_second_reference():
    listed = re.findall(r"^   ([\w.]+)$", (HERE / "0ab1771/reference.md").read_text("utf-8"), re.M)
    assert len(listed) > 90
    assert {f"torchfbm.{name}" for name in listed} <= set(INTERFACES["0ab1771"]["names"])


@each_release
@pytest.mark.parametrize("part", ["flags", "keys"])
def test_commands_keep_their_flags_and_configs_their_keys(current, release, part):
    for name, options in INTERFACES[release][part].items():
        assert set(options) <= set(current[part][name]), name


@pytest.mark.parametrize("kind", ["nc", "mat", "flo"])
def test_result_files_open_whole(stored, kind):
    field = read_field(f"result.{kind}")
    for name in ("flow",) if kind == "flo" else ("flow", "std", "measured"):
        np.testing.assert_array_equal(getattr(field, name), stored[f"{kind}/{name}"])
    assert field.masked[:2].all()
    if kind != "flo":
        assert field.calibration == Calibration(
            pixel_size=0.02, time_step=0.5, length_unit="mm", time_unit="ms", y_axis="up"
        )
        assert (field.settings["hurst"], field.settings["reference"]) == (1.5, "first")
    assert command(["plot", f"result.{kind}"]) == 0


def test_text_is_written_as_it_was(stored):
    write_field("new.txt", FlowField(flow=stored["flo/flow"], calibration=Calibration(y_axis="up")))
    assert Path("new.txt").read_text() == Path("result.txt").read_text()


def test_a_config_gives_no_worse_a_result(stored):
    words = "estimate frames/0_a.png frames/0_b.png --config estimate.yaml -o new.nc"
    assert command(words.split()) == 0
    new, old = read_field("new.nc"), read_field("result.nc")
    assert_no_worse(new.flow, old.flow, in_first_frame(TRUTH[0]))
    # The first release's error bars were too narrow, so they may grow, and no more than that.
    least = 0.97 if Path("layers.pt").exists() else 1  # only later releases stored their layers
    assert least <= np.nanmedian(new.std / old.std) < 1.5
    assert new.calibration == old.calibration
    assert old.settings.items() <= new.settings.items()


def test_a_half_finished_recording_resumes(stored):
    kept = {path: path.read_bytes() for path in Path("run").glob("[012bp]*")}
    assert len(kept) == 5  # three results, the background and the prior
    assert command(f"{write.SEQUENCE} run".split()) == 0
    assert all(path.read_bytes() == content for path, content in kept.items())
    flows = [read_field(f"run/{index}.nc").flow for index in range(4)]
    assert_no_worse(flows[3], stored["run/3"], TRUTH[3])
    mean = read_field("run/statistics.nc").flow
    np.testing.assert_allclose(mean, np.mean(flows, 0), atol=1e-5)
    assert xarray.load_dataset("run/statistics.nc")["count"].max() == 4


def test_a_half_finished_experiment_resumes(stored, capsys):
    assert benchmark(f"{write.LINEAR} experiment".split()) == 0
    assert capsys.readouterr().out.count("done in") == 4
    table = np.loadtxt("experiment/results.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4))
    np.testing.assert_allclose(table, stored["experiment"], atol=1e-6)


def predict(path):
    with torch.no_grad():
        return load_network(path)(*write.read_pair()).numpy()


def assert_predicts(name, flow, released):
    """The hybrid network holds the solver, so its flow may get better."""
    if name == "hybrid":
        assert_no_worse(flow, released, TRUTH[0])
    else:
        np.testing.assert_allclose(flow, released, **ROUND_OFF)


@pytest.mark.parametrize("name", write.NETWORKS)
def test_a_checkpoint_predicts_what_it_did(stored, name):
    weights = torch.load(f"{name}.ckpt", weights_only=True)["state_dict"]
    for key, value in load_network(f"{name}.ckpt").state_dict().items():
        assert torch.equal(value, weights[key])
    assert_predicts(name, predict(f"{name}.ckpt"), stored[f"{name}/3"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", write.NETWORKS)
def test_a_checkpoint_resumes(stored, name):
    assert train(["fit", "--config", f"{name}.yaml", "--ckpt_path", f"{name}.ckpt"]) == 0
    flow = predict(f"{name}-step=6.ckpt")
    assert_predicts(name, flow, stored[f"{name}/6"])
    assert np.abs(flow - predict(f"{name}.ckpt")).max() > 2 * ROUND_OFF["atol"]
