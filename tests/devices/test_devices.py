import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchfbm.cli.main import main
from torchfbm.core.devices import choose_device, device_of
from torchfbm.lightning.benchmark import main as benchmark
from torchfbm.lightning.train import main as train


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot define a device in Python",
)
def test_on_a_stand_in_device(root):
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("on_stand_in.py")]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]


@pytest.fixture
def gpus(monkeypatch):
    def install(cuda, mps=False):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)

    return install


@pytest.mark.parametrize(
    ("cuda", "mps", "kind"), [(2, True, "cuda"), (0, True, "mps"), (0, False, "cpu")]
)
def test_auto_takes_the_best_device(gpus, cuda, mps, kind):
    gpus(cuda, mps)
    assert choose_device("auto") == kind
    assert choose_device("cpu", processes=9) == "cpu"


def test_each_process_has_a_gpu_of_its_own(gpus):
    gpus(2)
    assert [str(device_of(choose_device("cuda", 2), rank)) for rank in (0, 1)] == [
        "cuda:0",
        "cuda:1",
    ]
    with pytest.raises(ValueError, match="needs a GPU for each, but cuda has 2"):
        choose_device("auto", 3)


@pytest.mark.parametrize(
    ("program", "words"),
    [
        (main, "demo"),
        (main, "estimate a.png b.png -o o.nc"),
        (main, "sequence in -o out"),
        (benchmark, "--config {root}/configs/linear.yaml --out out"),
        (train, "fit --config {root}/configs/quick.yaml"),
    ],
)
def test_a_missing_device_is_named(gpus, root, tmp_path, monkeypatch, capsys, program, words):
    gpus(0)
    monkeypatch.chdir(tmp_path)
    assert program([*words.format(root=root).split(), "--device", "cuda"]) == 2
    assert "--device cuda: torch finds no such device" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
