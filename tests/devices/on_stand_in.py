"""Run by test_devices.py in a process of its own, since a backend cannot be unregistered."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchfbm
from tests.devices.stand_in import DEVICE, stand_in
from tests.helpers import error, randn, seeded
from tests.nn.contract import ROWS, assert_near
from torchfbm import analysis, data, inverse, models, nn, terms
from torchfbm.cli.main import main
from torchfbm.data import particle_pair, scene, turbulent_flow
from torchfbm.io import read_field, write_flo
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
PROBES = torchfbm.terms.Vectors(np.array([[3.5, 20], [60, 7]]), np.ones((2, 2)), 0.5)
SUM = torchfbm.terms.FrameDifference() + 2 * PROBES @ np.eye(2)
DFD = torchfbm.nn.DFDLoss(reference="midpoint")
_SITES = np.indices((5, 6)).reshape(2, -1).T[:, ::-1] * 12.0 + 8
_READINGS = np.random.default_rng(0).normal(0, 2, 30)
MEASURES = (
    torchfbm.terms.FrameDifference()
    + torchfbm.terms.Vectors(_SITES, _READINGS, window=9, along=[0.6, 0.8])
    + torchfbm.terms.Linear(lambda flow: flow[:, 0, :60:2].mean(2), _READINGS)
)
CASES = {
    "default": (_pair((70, 90)), {}),
    "fast": (_pair((70, 90)), {"preset": "fast"}),
    "best": (_pair((70, 90)), {"preset": "best", "uncertainty": True, "walls": ~HALF}),
    "uncertainty": (_pair((70, 90)), {"uncertainty": True, "samples": 1, "directionality": True}),
    "regions": (_pair((70, 90)), {"mask": HALF, "walls": HALF[:, ::-1] == 0}),
    "given": (_pair((64, 64)), {"hurst": 1, "weight": 2, "initial": np.zeros((2, 64, 64))}),
    "volume": (_pair((20, 24, 24), density=0.02), {"volume": True}),
    "vectors": (_pair((70, 90)), {"data": SUM, "uncertainty": True, "samples": 1}),
    "measures": (_pair((70, 90)), {"data": MEASURES}),
    "negative": (
        [sign * frame for sign, frame in zip((1, -1), _pair((48, 48)), strict=True)],
        {"data": lambda a, b, u: DFD(a, -b, u), "uncertainty": True, "max_steps": 4},
    ),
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


def test_sequences_and_ensembles_give_what_the_cpu_gives():
    frames = data.turbulent_movie((70, 90), 5, peak=1.5, noise=0.06, generator=seeded()).frames

    def both(frames):
        options = {"mask": HALF, "uncertainty": True}
        series = torchfbm.estimate_sequence(frames, acceleration=True, **options)
        many = torchfbm.estimate_ensemble(frames[:-1], frames[1:], **options)
        assert (series.tie > 0).all()
        return series.flow, series.acceleration, series.std, many.flow[None], many.std[None]

    expected = both(frames)
    with stand_in():
        for found, wanted in zip(both(frames.to(DEVICE)), expected, strict=True):
            assert found.device == DEVICE
            assert error(found.cpu(), wanted) < 5e-3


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


def test_shipped_weights_are_scored_on_the_device(as_cuda):
    words = ". --out out --method learned compact --device cuda"
    write_flo("0_flow.flo", np.ones((2, *np.array(Image.open("0a.png")).shape)))
    with stand_in() as gpu:
        assert benchmark(words.split()) == 0
    assert gpu.used > 1000
    with Path("out/pairs.csv").open() as file:
        assert max(float(row["epe"]) for row in csv.DictReader(file)) < 0.1


@pytest.mark.parametrize(
    "words",
    [
        "paper_quick size=32 hurst=[1.0] methods=[estimate] weights={}",
        "channel size=[16,16] steps=3 seeds=1",
        "volume size=16",
    ],
)
def test_experiments_solve_on_the_device(as_cuda, root, words):
    name, *overrides = words.split()
    options = ["--config", f"{root}/configs/{name}.yaml", "--out", "out", "--device", "cuda"]
    with stand_in() as gpu:
        assert benchmark([*options, *overrides]) == 0
    assert gpu.used > 100


@pytest.mark.parametrize("words", ["restoration size=32 draws=1", "linear size=8"])
def test_experiments_in_float64_run_beside_a_device_without_it(as_cuda, root, words):
    name, *overrides = words.split()
    options = ["--config", f"{root}/configs/{name}.yaml", "--out", "out", "--device", "cuda"]
    with stand_in():
        assert benchmark([*options, *overrides]) == 0


@pytest.mark.parametrize("name", ROWS)
def test_layers_and_their_gradients_match_the_cpu(name):
    def run(case, device):
        layer, inputs, place = case.build()
        inputs = [x.to(device) for x in inputs]
        output = layer.to(device)(
            *inputs[:place], inputs[place].requires_grad_(), *inputs[place + 1 :]
        )
        assert output.device == device
        return output.cpu(), torch.autograd.grad(output.square().sum(), inputs[place])[0].cpu()

    for case in ROWS[name]:
        expected = run(case, torch.device("cpu"))
        with stand_in():
            for found, wanted in zip(run(case, DEVICE), expected, strict=True):
                assert_near(found, wanted, 1e-3)


FLOW = turbulent_flow((32, 32), 1.0, peak=2, generator=seeded())
GAPPY = FLOW.where(randn(32, 32) < 1.5, torch.nan)
FRAMES = particle_pair(FLOW, density=0.1, generator=seeded())[:2]
POINTS, SOLVER = torch.rand(5, 2, generator=seeded()), inverse.EllipticSolver({"x0": 0.0})
CHANNEL = {"periodic": (True, False), "spacing": (0.5, 0.4)}


def _network(kind, *frames):
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return kind().to(frames[0].device)(*frames)[-1]


def _permeability(on):
    readings, source = on(torch.linspace(0.1, 0.5, 5)), on(torch.ones(1, 1, 8, 8))
    prior = nn.BesovPrior(1.5, 2)
    return inverse.estimate_permeability(readings, on(POINTS), source, SOLVER, prior, resolution=4)


# Each takes the function that moves a tensor to the device.
def _reconstruct(on):
    points = torch.randint(32, (60, 2), generator=seeded())
    tracks = terms.Vectors(on(points), on(FLOW[0][:, points[:, 1], points[:, 0]].T))
    weights = on(torch.ones(32) / 32)
    fluxes = terms.Linear(lambda flow: flow[:, 1] @ weights, on(FLOW[0, 1].mean(1)), 0.05)
    walls = on(torch.arange(32).expand(32, 32) == 0)
    means = terms.Vectors(tracks.points[:25], 0.9 * tracks.values[:25], window=9)
    result = torchfbm.reconstruct(tracks + fluxes + means, (32, 32), walls=walls)
    return result.at(on(points + 0.25))


FUNCTIONS = {
    "sample_fbm": lambda on: torchfbm.sample_fbm(8, 1.0, 1, seeded(), device=on(FLOW).device),
    "sample_scalar_fbm": lambda on: torchfbm.sample_scalar_fbm(
        8, on(torch.tensor([0.3, 1.0])), 2, seeded(), device=on(FLOW).device, **CHANNEL
    ),
    **{
        f"{type(prior).__name__}.sample": lambda on, prior=prior: prior.sample(
            8, 1, seeded(), device=on(FLOW).device
        )
        for prior in (nn.BesovPrior(1), nn.RieszBesselPrior(1, 1), nn.TrigonometricPrior(1, 1, 2))
    },
    "particle_pair": lambda on: particle_pair(on(FLOW), noise=0.1, generator=seeded()).frame1,
    "scalar_pair": lambda on: data.scalar_pair(on(FLOW), noise=0.1, generator=seeded()).frame1,
    "restore": lambda on: (
        torchfbm.restore(
            on(GAPPY[0, 0]), mask=on(randn(32, 32, seed=1) < 2), blur=on(torch.ones(3, 3) / 9)
        ).field
    ),
    "reconstruct": lambda on: _reconstruct(on),
    "fit_hurst": lambda on: torchfbm.fit_hurst(on(FLOW)),
    "wavelet_map": lambda on: (
        torchfbm.wavelet_map(
            *map(on, FRAMES), weight=0.1, method="connection", max_iterations=3
        ).value
    ),
    "integer frames": lambda on: torchfbm.estimate(*(on((255 * f).long()) for f in FRAMES)).flow,
    "float64 mask": lambda on: torchfbm.estimate(*map(on, FRAMES), mask=np.ones((32, 32))).flow,
    "unidirectionality": lambda on: torchfbm.unidirectionality(on(FLOW), window=8).measure,
    "linear_estimate": lambda on: (
        inverse.linear_estimate(
            on(GAPPY), nn.BesselPotential(1, True), nn.RieszBesselPrior(1, 0, True), noise=0.1
        ).value
    ),
    "estimate_permeability": lambda on: _permeability(on).value,
    **{
        metric.__name__: lambda on, metric=metric: metric(on(FLOW.roll(1, -1)), on(GAPPY))
        for metric in (analysis.end_point_error, analysis.rmse, analysis.mbae, analysis.sae)
    },
    "divergence": lambda on: analysis.divergence(on(FLOW), derivative="spectral", **CHANNEL),
    "vorticity": lambda on: analysis.vorticity(on(FLOW), **CHANNEL),
    "radial_spectrum": lambda on: analysis.radial_spectrum(on(FLOW), **CHANNEL)[1],
    "structure_function": lambda on: analysis.structure_function(on(FLOW), [1], **CHANNEL)[1],
    **{
        kind.__name__: lambda on, kind=kind: _network(kind, *map(on, FRAMES))
        for kind in (models.CompactFlowNet, models.HybridFlowNet, models.RAFT)
    },
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_give_what_the_cpu_gives(name):
    expected = FUNCTIONS[name](lambda x: x)
    with stand_in():
        found = FUNCTIONS[name](lambda x: x.to(DEVICE))
        assert found.device == DEVICE
        assert_near(found.cpu(), expected, 5e-3)
