"""Record what a release offers and stores: python -m tests.released.write FOLDER.

The folders beside this file came from it, as it was at their release, and are never written again.
"""

import dataclasses
import inspect
import json
import os
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image

import torchfbm
from docs._site.public import PACKAGES, public_members
from tests.released.write_objects import write_objects
from torchfbm.cli.main import main as command
from torchfbm.cli.parser import _parsers

EXPERIMENTS = "paper restoration linear elliptic directionality volume channel"
SEQUENCE = "sequence frames --config sequence.yaml -o"
LINEAR = "--config linear.yaml --out"
CONFIGS = {
    "estimate.yaml": """\
mask: mask.png
preset: accurate
reference: first
hurst: 1.5
weight: 8
divergent_share: 0.1
max_steps: 9
uncertainty: true
pixel-size: 2e-2
length_unit: mm
dt: 0.5
time_unit: ms
y_axis: up
""",
    "sequence.yaml": "background: min\nwarm_start: true\nshare_prior: true\npixel_size: 0.5\n",
    "linear.yaml": "experiment: linear\nsize: 8\n",
}
TRAINING = """\
model:
  learning_rate: 0.05
  network: {{class_path: torchfbm.models.{network}, init_args: {{width: 4}}}}
  loss: {{class_path: torchfbm.nn.UnsupervisedFlowLoss, init_args: {{reference: midpoint}}}}
data: {{size: [32, 32], eval_size: [32, 32], eval_count: 2, batch_size: 2}}
checkpoint: {{dirpath: ., filename: "{name}-{{step}}", every_n_train_steps: 3, save_top_k: -1}}
trainer: {{max_steps: 6, limit_val_batches: 0, enable_progress_bar: false, default_root_dir: .}}
"""
NETWORKS = {"compact": "CompactFlowNet", "hybrid": "HybridFlowNet"}


def parameters(function):
    """Each parameter as 'name kind default'."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value, internal):
    if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return {}
    entry = {"parameters": parameters(value)}
    if inspect.isclass(value):
        entry["module"] = value.__module__
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("torchfbm")]
        names = sorted({name for kind in ours for name in vars(kind) if not name.startswith("_")})
        members = {n: getattr(value, n) for n in (names if internal else public_members(value))}
        entry["members"] = {
            n: parameters(m) if inspect.isfunction(m) else None for n, m in members.items()
        }
    return entry


def interface(internal=False):
    """The public names, each command's flags and each experiment's keys.

    With `internal`, classes list the members that the reference does not show too.
    """
    names = {}
    for package in ("torchfbm", *(f"torchfbm.{name}" for name in PACKAGES)):
        module = import_module(package)
        for name in module.__all__:
            names[f"{package}.{name}"] = describe(getattr(module, name), internal)
    flags = {
        name: [flag for action in parser._actions for flag in action.option_strings]
        for name, parser in _parsers()[1].items()
    }
    keys = {}
    for name in EXPERIMENTS.split():
        kind = getattr(import_module(f"torchfbm.experiments.{name}"), name.capitalize())
        keys[name] = [field.name for field in dataclasses.fields(kind)]
    return {"names": names, "flags": flags, "keys": keys}


def write_inputs(numbers):
    Path("frames").mkdir()
    for index in range(4):
        generator = torch.Generator().manual_seed(index)
        flow = torchfbm.data.turbulent_flow((24, 32), 2, peak=1, inner=20, generator=generator)
        pair = torchfbm.data.particle_pair(flow + 0.5, density=0.12, generator=generator)
        numbers[f"truth/{index}"] = pair.flow[0].numpy()
        for side, frame in zip("ab", pair, strict=False):
            Image.fromarray((frame[0, 0] * 255).byte().numpy()).save(f"frames/{index}_{side}.png")
    Image.fromarray(np.uint8(255 * (np.arange(24 * 32).reshape(24, 32) >= 64))).save("mask.png")
    for name, text in CONFIGS.items():
        Path(name).write_text(text)


def write_results(numbers):
    pair = "estimate frames/0_a.png frames/0_b.png"
    for kind in ("nc", "mat"):
        assert command(f"{pair} --config estimate.yaml -o result.{kind}".split()) == 0
    for kind in ("flo", "txt"):
        assert command(f"{pair} --mask mask.png -o result.{kind}".split()) == 0
    for kind in ("nc", "mat", "flo"):
        field = torchfbm.io.read_field(f"result.{kind}")
        for name in ("flow", "std", "measured"):
            if getattr(field, name) is not None:
                numbers[f"{kind}/{name}"] = getattr(field, name)


def write_runs(numbers):
    from torchfbm.lightning.benchmark import main as benchmark

    assert command(f"{SEQUENCE} run".split()) == 0
    for name in ("3", "statistics"):  # as if it had been stopped before its last pair
        Path(f"run/{name}.nc").unlink()
    assert command(f"{SEQUENCE} whole".split()) == 0
    for name in ("3", "statistics"):
        numbers[f"run/{name}"] = torchfbm.io.read_field(f"whole/{name}.nc").flow
    shutil.rmtree("whole")

    assert benchmark(f"{LINEAR} experiment".split()) == 0
    numbers["experiment"] = np.loadtxt(
        "experiment/results.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4)
    )
    for path in Path("experiment").iterdir():
        if path.name not in ("run.json", "example1-noisy.pt", "example2-partial.pt"):
            path.unlink()


def read_pair():
    frames = np.stack([torchfbm.io.read_image(f"frames/0_{side}.png") for side in "ab"])
    return torch.from_numpy(frames)[:, None, None] / 255


def keep_relative(path, resolve=os.path.realpath, **options):
    """Lightning would store the absolute path of the checkpoints' folder."""
    return path if path == "." else resolve(path, **options)


def write_checkpoints(numbers):
    from torchfbm.lightning.train import main as train

    for name, network in NETWORKS.items():
        Path("training.yaml").write_text(TRAINING.format(name=name, network=network))
        with patch("os.path.realpath", keep_relative):
            assert train(["fit", "--config", "training.yaml"]) == 0
        for step in (3, 6):
            with torch.no_grad():
                trained = torchfbm.models.load_network(f"{name}-step={step}.ckpt")
                numbers[f"{name}/{step}"] = trained(*read_pair()).numpy()
        Path(f"{name}-step=3.ckpt").rename(f"{name}.ckpt")
        Path("lightning_logs/version_0/config.yaml").rename(f"{name}.yaml")
        for leftover in ("training.yaml", f"{name}-step=6.ckpt"):
            Path(leftover).unlink()
        shutil.rmtree("lightning_logs")


def main(folder):
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        numbers = {}
        for write in (write_inputs, write_results, write_runs, write_checkpoints, write_objects):
            write(numbers)
        np.savez_compressed("numbers.npz", **numbers)
        parts = (
            f'"{title}": {{\n'
            + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
            + "\n}"
            for title, part in interface().items()
        )
        Path("interface.json").write_text("{" + ",\n".join(parts) + "}\n")
        shutil.copy(Path(__file__).parents[2] / "docs/reference.md", ".")
        shutil.copytree(scratch, folder)


if __name__ == "__main__":
    main(Path(sys.argv.pop()).resolve())
