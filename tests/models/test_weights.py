import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from torchvision.models.optical_flow import Raft_Small_Weights, raft_small

from tests.helpers import error, seeded, uniform
from torchfbm import nn
from torchfbm.cli.main import main
from torchfbm.core.packaged import SHIPPED, weights_path
from torchfbm.data import particle_pair, scalar_pair
from torchfbm.io import FileError, read_flo
from torchfbm.io.config import read_config
from torchfbm.models import RAFT, load_network, load_prior


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_weights_are_small_and_of_their_config(root, name):
    stored = torch.load(weights_path(name), weights_only=True)
    assert weights_path(name).stat().st_size < 4e6
    assert set(stored) == {"torchfbm", "state_dict", "global_step"}
    config, network = read_config(root / "configs" / f"{name}.yaml"), stored["torchfbm"]["network"]
    assert stored["global_step"] == config["trainer"]["max_steps"]
    assert network["class_path"] == config["model"]["network"]["class_path"]
    for key, value in config["model"]["network"]["init_args"].items():
        assert network["init_args"][key] == value


def test_loading_leaves_the_random_state():
    state = torch.get_rng_state()
    load_network("compact"), load_prior()
    assert torch.equal(torch.get_rng_state(), state)


def test_compact_finds_turbulence_and_its_stated_reach(pair):
    network = load_network("compact").requires_grad_(False)
    assert error(network(*pair[:2]), pair.flow) < 0.09
    far = particle_pair(uniform((121, 150), 5.6, -5.6), generator=seeded())
    assert error(network(*far[:2]), far.flow) < 0.1


def test_compact_s_gradients_are_exact(pair):
    network, frames = (
        load_network("compact").double(),
        [f[..., :32, :32].double() for f in pair[:2]],
    )
    bias = network.network.update[-1].bias
    slope = torch.autograd.grad(network(*frames).square().mean(), bias)[0][0]
    with torch.no_grad():
        bias[0] += 1e-7
        above = network(*frames).square().mean()
        bias[0] -= 2e-7
        below = network(*frames).square().mean()
    assert slope.item() == pytest.approx((above - below).item() / 2e-7, rel=1e-3)


def test_the_command_takes_compact_by_name(pair):
    for name, frame in zip("ab", pair, strict=False):
        np.save(f"{name}.npy", 255 * frame[0, 0].numpy())
    Path("set").mkdir()
    Path("set/options.yaml").write_text("checkpoint: compact")
    for words in ("--checkpoint compact", "--config set/options.yaml"):
        assert main(f"estimate a.npy b.npy -o a.flo --overwrite {words}".split()) == 0
        assert error(torch.from_numpy(read_flo("a.flo")), pair.flow) < 0.09


def test_a_file_comes_before_a_name_and_a_folder_does_not(root):
    Path("compact").mkdir()
    assert load_network("compact").network.rigid
    Path("compact").rmdir()
    shutil.copy(root / "tests/released/07b7784/compact.ckpt", "compact")
    assert not load_network("compact").network.rigid
    with pytest.raises(FileError, match="the shipped weights are compact and prior"):
        load_network("compakt")


def test_rigid_spots_cost_less_and_a_dye_the_same(pair):
    plain, rigid = (nn.DFDLoss(reference="midpoint", rigid=flag) for flag in (False, True))
    spots = particle_pair(pair.flow, diameter=4, density=0.01, generator=seeded())
    assert rigid(*spots) < 0.5 * plain(*spots)
    dye = scalar_pair(pair.flow, noise=0.002, generator=seeded())
    assert rigid(*dye).item() == pytest.approx(plain(*dye).item(), rel=0.01)
    small = [field[..., :9, :8].double() for field in spots]
    assert torch.autograd.gradcheck(rigid, (*small[:2], small[2].requires_grad_()))


def test_faint_ripples_cannot_pass_for_rigid_spots(pair):
    loss = nn.DFDLoss(reference="midpoint", rigid=True)
    ripples = torch.randn(pair.flow.shape, generator=seeded()).requires_grad_()
    optimiser = torch.optim.Adam([ripples], 0.3)
    for _ in range(30):
        optimiser.zero_grad()
        (found := loss(*pair[:2], 0.003 * ripples.tanh())).backward()
        optimiser.step()
    assert found > 0.95 * loss(*pair[:2], 0 * pair.flow)


def same_weights(network, expected):
    return all(torch.equal(v, expected.state_dict()[k]) for k, v in network.state_dict().items())


@pytest.mark.parametrize("prefix", ["", "module.", "raft."])
def test_raft_takes_a_file(prefix):
    theirs = raft_small()
    torch.save({prefix + key: value for key, value in theirs.state_dict().items()}, "w.pth")
    assert same_weights(RAFT(weights=Path("w.pth")).raft, theirs)
    assert not same_weights(RAFT().raft, theirs)


@pytest.mark.parametrize(
    "name", ["DEFAULT", "Raft_Small_Weights.C_T_V2", Raft_Small_Weights.DEFAULT]
)
def test_raft_takes_torchvision_s_weights_from_its_cache(name, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    theirs, cache = raft_small(), tmp_path / "hub" / "checkpoints"
    cache.mkdir(parents=True)
    torch.save(theirs.state_dict(), cache / Raft_Small_Weights.DEFAULT.url.rpartition("/")[2])
    assert same_weights(RAFT(weights=name).raft, theirs)


def test_raft_names_what_is_wrong_with_its_weights():
    torch.save(raft_small().state_dict(), "small.pth")
    torch.save(raft_small(), "whole.pth")
    for variant, weights, message in [
        ("large", "small.pth", "does not fit raft_large"),
        ("large", Raft_Small_Weights.DEFAULT, "none of torchvision's weights for raft_large"),
        ("small", "absent.pth", "is no file"),
        ("small", "whole.pth", "holds more than weights"),
    ]:
        with pytest.raises(FileError, match=message):
            RAFT(variant, weights=weights)


@pytest.mark.slow
def test_the_wheel_holds_all_that_an_installed_package_needs(root, tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    for name in ("torchfbm", "configs"):
        shutil.copytree(root / name, f"source/{name}", ignore=ignore)
    expected = {p.relative_to("source").as_posix() for p in Path("source").rglob("*.*")}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(root / name, "source")
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd="source", check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
        held = {name for name in wheel.namelist() if ".dist-info" not in name}
    assert held == {name.replace("configs/", "torchfbm/configs/") for name in expected}
    words = "-m torchfbm train fit --config quick --trainer.max_steps 1 --ckpt_path compact"
    subprocess.run([sys.executable, *words.split()], cwd="site", check=True, capture_output=True)
    assert load_network(next(Path("site/runs").rglob("last.ckpt"))).network.rigid
