"""Run by test_devices.py in a process of its own, since a backend cannot be unregistered."""

import numpy as np
import pytest
import torch
from PIL import Image

import torchfbm
from tests.devices.stand_in import DEVICE, stand_in
from tests.helpers import error, seeded
from torchfbm.cli.main import main
from torchfbm.data import particle_pair, scene, turbulent_flow
from torchfbm.io import read_field
from torchfbm.lightning.benchmark import main as benchmark

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(
    "misuse",
    [
        lambda x: x + torch.ones(3, 5),
        lambda x: x.double(),
        lambda x: x.numpy(),
        lambda x: torch.ones(3, 5)[x > 0],
        lambda x: torch.randn(2, device=x.device, generator=seeded()),
        lambda x: torch.nn.functional.adaptive_avg_pool2d(x[None], (2, 2)),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_does(misuse):
    with stand_in():
        x = torch.ones(3, 5).to(DEVICE)
        assert (x * 2).sum().item() == 30
        with pytest.raises((RuntimeError, TypeError), match="devices|float64|numpy|divide"):
            misuse(x)


def _pair(size, **options):
    flow = turbulent_flow(size, 1.2, peak=3, inner=14, generator=seeded(1))
    return particle_pair(flow, noise=0.01, generator=seeded(2), **options)[:2]


HALF = np.indices((70, 90))[1] < 70
CASES = {
    "default": (_pair((70, 90)), {}),
    "fast": (_pair((70, 90)), {"preset": "fast"}),
    "uncertainty": (_pair((70, 90)), {"uncertainty": True, "samples": 1, "directionality": True}),
    "regions": (_pair((70, 90)), {"mask": HALF, "walls": HALF[:, ::-1] == 0}),
    "given": (_pair((64, 64)), {"hurst": 1, "weight": 2, "initial": np.zeros((2, 64, 64))}),
    "volume": (_pair((20, 24, 24), density=0.02), {"volume": True}),
    "callables": (_pair((48, 48)), {"prior": torchfbm.nn.FBMPrior(1.0), "max_steps": 2}),
    "body": (scene("body", (160, 192), generator=seeded())[:2], {}),
    "scratches": (scene("scratches", (160, 192), generator=seeded())[:2], {}),
    "camera": (_pair((1024, 1280)), {"preset": "fast"}),  # whose coarse levels do not divide it
}


@pytest.mark.parametrize("name", CASES)
def test_estimate_gives_what_the_cpu_gives(name):
    frames, options = CASES[name]
    expected = torchfbm.estimate(*frames, **options)
    with stand_in():
        found = torchfbm.estimate(*(frame.to(DEVICE) for frame in frames), **options)
        assert found.flow.device == found.measured.device == DEVICE
        assert error(found.flow.cpu(), expected.flow) < 2e-3
        if expected.std is not None:
            assert error(found.std.cpu(), expected.std) < 2e-3


@pytest.fixture
def as_cuda(tmp_path, monkeypatch):
    """A folder of frames, and a machine whose one GPU is the stand-in."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for module in ("cli.demo", "cli.estimate", "sequence.jobs"):
        devices = {"cuda": DEVICE, "cpu": torch.device("cpu")}
        monkeypatch.setattr(f"torchfbm.{module}.device_of", lambda kind, rank=0, d=devices: d[kind])
    for index in range(3):
        pair = particle_pair(torch.ones(1, 2, 48, 64), generator=seeded(index))
        for side, frame in zip("ab", pair, strict=False):
            Image.fromarray((frame[0, 0] * 255).byte().numpy()).save(f"{index}{side}.png")


@pytest.mark.parametrize(
    ("words", "result"),
    [
        ("demo", None),
        ("estimate 0a.png 0b.png -o o.nc --uncertainty --plot o.pdf", "o.nc"),
        ("sequence . -o out --background min --warm-start --share-prior", "out/statistics.nc"),
    ],
)
@pytest.mark.parametrize("device", ["cuda", "auto"])
def test_commands_solve_on_the_device(as_cuda, words, result, device):
    with stand_in() as gpu:
        assert main([*words.split(), "--device", device]) == 0
    assert gpu.used > 1000
    if result:
        assert np.abs(read_field(result).flow - 1).mean() < 0.05


def test_a_network_runs_on_the_device(as_cuda, root):
    words = f"estimate 0a.png 0b.png --checkpoint {root}/tests/released/07b7784/compact.ckpt -o"
    assert main([*words.split(), "cpu.flo"]) == 0
    with stand_in() as gpu:
        assert main([*words.split(), "gpu.flo", "--device", "cuda"]) == 0
    assert gpu.used > 10
    np.testing.assert_allclose(read_field("gpu.flo").flow, read_field("cpu.flo").flow, atol=1e-4)


@pytest.mark.parametrize(
    "words",
    [
        "paper_quick size=32 hurst=[1.0] methods=[estimate] weights={}",
        "restoration size=32 draws=1",
        "linear size=8",
        "volume size=16",
    ],
)
def test_experiments_solve_on_the_device(as_cuda, root, words):
    name, *overrides = words.split()
    options = ["--config", f"{root}/configs/{name}.yaml", "--out", "out", "--device", "cuda"]
    with stand_in(float64=name in ("restoration", "linear")) as gpu:
        assert benchmark([*options, *overrides]) == 0
    assert gpu.used > 100
