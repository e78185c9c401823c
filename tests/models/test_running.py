"""Networks on a user's frames: from the search, through the validation, and over a recording."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfbm
from tests.helpers import error, seeded, uniform
from torchfbm import FlowWarning, estimate, nn
from torchfbm.cli.main import main
from torchfbm.core.packaged import weights_path
from torchfbm.data import PairFolder, particle_pair, turbulent_flow, turbulent_movie
from torchfbm.io import FileError, read_field
from torchfbm.models import RAFT, CompactFlowNet, SearchStart, load_network, load_prior, run_network
from torchfbm.models.checkpoint import describe

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def compact():
    return load_network("compact")


def moved(*shift, reference="midpoint"):
    flow = turbulent_flow((128, 160), peak=2.5, inner=24, generator=seeded()) + uniform(
        (1, 1), *shift
    )
    return particle_pair(flow, noise=0.02, reference=reference, generator=seeded(1))


class Says(torch.nn.Module):
    def __init__(self, flow):
        super().__init__()
        self.flow = flow

    def forward(self, frame0, frame1):
        return self.flow


@pytest.mark.parametrize("shift", [(30, 0), (-18, 24)])
def test_from_the_search_compact_follows_30_pixels(compact, shift):
    frame0, frame1, truth = moved(*shift)
    with torch.no_grad():
        assert error(compact(frame0, frame1), truth) > 10
        flow = SearchStart(compact)(frame0, frame1)
    assert error(flow[..., 16:-16, 16:-16], truth[..., 16:-16, 16:-16]) < 0.07
    result = run_network(compact, 255 * frame0[0, 0].numpy(), 255 * frame1[0, 0].numpy())
    assert error(result.flow, truth) < 0.2  # with the borders, which only one frame shows
    assert result.measured.float().mean() > 0.95
    assert not run_network(compact, frame0, frame1, restart=False).measured.any()


@pytest.mark.parametrize("reference", ["first", "midpoint"])
def test_the_rest_is_composed_with_the_search(reference):
    """The solver, as the network, must find the same flow from the aligned frames."""
    frame0, frame1, truth = moved(12, 5, reference=reference)
    solver = nn.MAPFlow(None, None, None, reference=reference, preset="accurate")
    inner = (..., slice(16, -16), slice(16, -16))
    direct, started = (
        error(n(frame0, frame1)[inner], truth[inner]) for n in (solver, SearchStart(solver))
    )
    assert started < 1.25 * direct
    with pytest.raises(ValueError, match="give them the same"):
        SearchStart(solver, "first" if reference == "midpoint" else "midpoint")


def test_a_network_trains_from_the_search(pair):
    network = SearchStart(CompactFlowNet())
    nn.UnsupervisedFlowLoss(reference="midpoint")(*pair[:2], network(*pair[:2])).backward()
    assert network.network.update[-1].weight.grad.any()


def test_measured_is_where_the_flow_is_right():
    frame0, frame1, truth = moved(2, 1)
    left = torch.arange(160) < 80
    for miss in (2.0, 12.0):
        network = Says(truth + miss * left)
        measured = run_network(network, frame0, frame1, restart=False).measured[0]
        assert measured[:, 96:].float().mean() > 0.8
        assert measured[:, :70].float().mean() < 0.02
    with pytest.raises(ValueError, match="not finite"):
        run_network(Says(truth * torch.nan), frame0, frame1)


def test_a_mask_s_edge_does_not_hold_a_network_back(compact):
    frame0, frame1, truth = moved(5, 5)
    result = run_network(compact, frame0, frame1, mask=(torch.arange(160) >= 40).expand(128, -1))
    assert error(result.flow[..., 8:-8, 40:46], truth[..., 8:-8, 40:46]) < 0.15


def test_a_network_is_left_as_it_was(pair):
    class Normalised(torch.nn.BatchNorm2d):
        def forward(self, frame0, frame1):
            return super().forward(torch.cat([frame0, frame1], 1))

    run_network(network := Normalised(2), *pair[:2])
    assert network.training
    assert not network.running_mean.any()
    with pytest.raises(TypeError, match="load_network"):
        run_network("compact", *pair[:2])


def test_each_pair_of_a_batch_is_judged_alone(compact):
    near, far = moved(1, 0), moved(25, 0)
    frame0, frame1 = (
        torch.cat(x)
        for x in ((near[0], far[0], near[0]), (near[1], far[1], near[1].roll(64, 2).flip(3)))
    )
    mask = (torch.arange(160) > 20).expand(128, -1)
    with pytest.warns(FlowWarning, match="pair 2: motion could not be measured on 100%"):
        result = run_network(compact, frame0.where(mask, torch.nan), frame1, mask=mask)
    assert len(result.notes) == 1
    assert not result.measured[:, ~mask].any()
    assert error(result.flow[:2, ..., 40:], torch.cat([near.flow, far.flow])[..., 40:]) < 0.15


@pytest.mark.parametrize("name", ["compact", "prior", "prior2"])
def test_the_command_measures_nothing_on_unrelated_frames(name):
    frame0, frame1, _ = moved(1, 1)
    np.save("a.npy", frame0[0, 0]), np.save("b.npy", frame1[0, 0].roll(64, 0).flip(1))
    assert main(f"estimate a.npy b.npy -o a.nc --checkpoint {name}".split()) == 0
    assert not read_field("a.nc").measured.any()


@pytest.fixture
def movie():
    frames, flows = turbulent_movie(96, 4, noise=0.02, generator=seeded())
    frames = torch.cat([frames, turbulent_movie(96, 2, generator=seeded(1)).frames[:1]])
    np.save("stack.npy", frames.numpy())
    return frames, flows


@pytest.mark.parametrize("name", ["compact", "prior"])
def test_a_recording_takes_a_checkpoint(movie, compact, name):
    frames, flows = movie
    with pytest.warns(UserWarning, match="match"):
        run = torchfbm.process("stack.npy", "out", pairing="consecutive", checkpoint=name)
    found = torch.tensor(np.stack([run.u.values, run.v.values], 1))
    alone = (
        estimate(*frames[:2], prior=load_prior())
        if name == "prior"
        else run_network(compact, *frames[:2])
    )
    torch.testing.assert_close(found[0], alone.flow, atol=1e-3, rtol=0)  # files keep 2⁻¹⁰ px
    assert error(found[:3], flows) < 0.12
    stored = [read_field(path) for path in sorted(Path("out").glob("stack*.nc"))]
    assert [field.flag for field in stored] == ["", "", "", "mismatch"]
    assert stored[0].settings["checkpoint"] == name


def test_a_run_resumes_with_the_same_weights_only(movie, root, capsys):
    command = "sequence stack.npy -o out --pairing consecutive --checkpoint own.ckpt --last "
    shutil.copy(weights_path("compact"), "own.ckpt")
    assert main((command + "3").split()) == main((command + "4").split()) == 0
    assert "resuming: 2 are done" in capsys.readouterr().out
    shutil.copy(root / "tests/released/07b7784/compact.ckpt", "own.ckpt")
    assert main((command + "4").split()) == 2
    assert "holds results for checkpoint_checksum" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checkpoint": "compact", "uncertainty": True}, "--uncertainty is the solver's"),
        ({"checkpoint": "compact", "reference": "first"}, "was trained with --reference midpoint"),
        ({"checkpoint": "prior", "share_prior": True}, "--share-prior is the solver's"),
        ({"checkpoint": "prior", "ensemble": True}, "takes no --checkpoint"),
        ({"checkpoint": "nowhere"}, "no such file"),
        ({"checkpoint": 3}, "--checkpoint must be a file"),
    ],
)
def test_what_a_checkpoint_rules_out_is_refused_at_once(movie, options, message):
    with pytest.raises(ValueError, match=message):
        torchfbm.process("stack.npy", "out", pairing="consecutive", **options)
    assert not Path("out/run.json").exists()


def test_a_network_in_the_working_folder_is_found(monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    Path("own_network.py").write_text("import torch\nclass Net(torch.nn.Module): pass\n")
    torch.save(describe({"class_path": "own_network.Net"}, "first"), "a.ckpt")
    before = list(sys.path)
    assert type(load_network("a.ckpt").network).__name__ == "Net"
    assert sys.path == before
    del sys.modules["own_network"]
    Path("own_network.py").unlink()
    with pytest.raises(FileError, match="No module named"):
        load_network("a.ckpt")


def test_raft_gets_the_range_that_its_weights_expect(pair):
    network, seen = RAFT(updates=1), []
    network.raft.register_forward_pre_hook(lambda module, frames: seen.append(torch.cat(frames)))
    network(4000 * pair.frame0 + 90, 4000 * pair.frame1 + 90)
    assert (seen[0].min(), seen[0].max()) == (-1, 1)
    # A checkpoint from before that keeps the scale on which it was trained.
    stored = describe({"class_path": "torchfbm.models.RAFT"}, "first")
    stored["state_dict"] = network.state_dict(prefix="network.")
    torch.save(stored, "a.ckpt")
    assert not load_network("a.ckpt").network.bounded


def test_masked_glare_is_not_in_a_folder_s_samples(pair):
    mask, samples = (torch.arange(112) > 20).expand(96, -1), []
    for level in (0, 4000):
        for index in (0, 1):
            np.save(f"p_img{index + 1}.npy", (255 * pair[index][0, 0]).where(mask, level))
        samples.append(PairFolder(".", mask=mask.numpy(), noise=0.02)[0])
    assert torch.equal(samples[0]["frame0"], samples[1]["frame0"])
    assert samples[1]["frame0"].max() > 0.9
