import os
import shutil
import subprocess
import sys
from importlib.machinery import ModuleSpec

import numpy as np
import pytest
import torch
from torchvision.models.optical_flow import raft_small

from tests.helpers import error, randn, seeded
from tests.lightning.test_train import SHIFT, folder, logged, steps_saved, words  # noqa: F401
from torchfbm.cli.main import main as command_line
from torchfbm.data import PairFolder, particle_pair, turbulent_flow
from torchfbm.io import read_flo
from torchfbm.lightning.muon import Muon, orthogonalise
from torchfbm.lightning.regions import SolvedRegions
from torchfbm.models import load_network, load_prior

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def train(*options):
    return command_line(["train", *words(*options)])


def test_fine_tuning_without_labels_helps_on_other_images(tmp_path):
    def draw(seed):
        flow = turbulent_flow((128, 128), 1.5, peak=3, inner=40, generator=seeded(seed))
        return particle_pair(flow, noise=0.15, generator=seeded(seed))

    (tmp_path / "lab").mkdir()
    for seed in range(3):
        for side, frame in zip("ab", draw(seed), strict=False):
            np.save(f"lab/{seed}{side}.npy", frame[0, 0].numpy())
    options = ["--config", "finetune", "--data.train", "lab", "--trainer.max_steps", "60"]
    assert command_line(["train", "fit", *options, "--data.size=[64,64]"]) == 0
    other, tuned = draw(9), next(tmp_path.rglob("last.ckpt"))
    before, after = (error(load_network(n)(*other[:2]), other.flow) for n in ("compact", tuned))
    assert after < 0.8 * before


def test_regions_get_the_solver_s_flow_and_not_the_file_s(pair):
    mask = np.ones((96, 112))
    mask[:, :30] = 0
    np.save("pairs/one_mask.npy", mask)
    (region,) = SolvedRegions(PairFolder("pairs"), (32, 32), 48, "midpoint").regions
    assert region["flow"][..., :30].isnan().all()
    assert 0.01 < (region["flow"] - pair.flow[0]).norm(dim=0).nanmean() < 0.08


def test_shipped_weights_are_tested_and_run_by_name(tmp_path, pair):
    assert train("predict", "--ckpt_path=compact --data.predict=pairs") == 0
    assert train("test", "--config=quick --ckpt_path=compact --data.test=pairs") == 0
    expected = error(torch.from_numpy(read_flo("predictions/one.flo")), pair.flow)
    assert logged(tmp_path, "test/epe") == pytest.approx([expected], rel=1e-3)
    assert expected < 0.09


def test_a_fine_tuned_checkpoint_stands_alone_and_resumes(tmp_path):
    tune = "--config=finetune --data.train=pairs --model.learning_rate=1e-6"
    assert train("fit", tune, "--trainer.max_steps=2") == 0
    assert train("fit", tune, "--trainer.max_steps=3 --ckpt_path=last") == 0
    assert steps_saved(tmp_path) == {"last.ckpt": 3}
    assert train("test", "--ckpt_path=last.ckpt --data.test=pairs") == 0
    assert logged(tmp_path, "test/epe")[0] < 0.09


def test_a_checkpoint_is_not_resumed_or_scored_as_something_else(tmp_path, capsys):
    first = f"{SHIFT} --model.reference=first --trainer.max_steps=1"
    assert train("fit", first, "--model.optimiser=muon") == 0
    for command, options, message in [
        ("fit", "--ckpt_path=last.ckpt", "needs the run's --config"),
        ("fit", f"{first} --ckpt_path=last.ckpt", "--model.optimiser muon"),
        ("fit", "--config=quick --ckpt_path=last.ckpt", "does not fit the config's model"),
        ("test", f"{SHIFT} --model.weights=last.ckpt", "--model.reference first"),
    ]:
        assert train(command, options) == 2
        assert message in capsys.readouterr().err.splitlines()[-1]
    assert train("predict", "--ckpt_path=last.ckpt --data.predict=pairs") == 0


def test_a_resumed_run_says_what_it_will_not_do(capsys):
    assert train("fit", SHIFT, "--trainer.max_steps=1") == 0
    assert "last.ckpt" in capsys.readouterr().out.splitlines()[-1]
    assert (
        train("fit", SHIFT, "--trainer.max_steps=1 --ckpt_path=last --model.learning_rate=1") == 0
    )
    said = capsys.readouterr().err
    assert "keeps its learning rate, 0.003" in said
    assert "has no step left" in said


def test_sub_folders_with_some_labels_and_a_hot_pixel(tmp_path, pair):
    for name in ("a", "b"):
        shutil.copytree("pairs", f"set/{name}")
    (tmp_path / "set/b/one_flow.flo").unlink()
    hot = pair.frame0[0, 0].clone()
    hot[40, 40] = 200
    np.save("set/b/one_img1.npy", hot.numpy())
    assert train("fit", "--config=finetune --data.train=set --trainer.max_steps=1") == 0
    assert train("predict", "--ckpt_path=compact --data.predict=set") == 0
    for name in ("a", "b"):
        assert error(torch.from_numpy(read_flo(f"predictions/{name}/one.flo")), pair.flow) < 0.09
    shutil.copytree("pairs", "set/a/deeper")
    with pytest.warns(UserWarning, match="those in deeper are passed over"):
        assert len(PairFolder("set/a")) == 1


def test_a_learned_prior_trains_on_from_the_shipped_one(pair):
    options = "--config=prior --model.weights=prior --data.train=pairs --data.val=pairs"
    few = "--trainer.max_steps=2 --trainer.val_check_interval=1 --model.network.replayed=2"
    assert train("fit", options, few, "--model.learning_rate=1e-4 --trainer.precision=32") == 0
    tuned, shipped = (load_prior(name).network.last.weight for name in ("last.ckpt", "prior"))
    assert 0 < (tuned - shipped).norm() < 0.1 * shipped.norm()


def test_raft_s_checkpoint_outlives_the_weights_it_started_from(tmp_path):
    torch.save(weights := raft_small().state_dict(), "start.pth")
    network = "--model.network=torchfbm.models.RAFT --model.network.weights=start.pth"
    assert train("fit", network, "--trainer.max_steps=1 --model.learning_rate=1e-6") == 0
    (tmp_path / "start.pth").unlink()
    torch.testing.assert_close(
        load_network("last.ckpt").network.raft.state_dict(), weights, atol=1e-4, rtol=0
    )


def test_an_interrupted_fit_leaves_its_last_step(tmp_path):
    network = "--model.network=tests.lightning.networks.Interrupted --trainer.max_steps=9"
    with pytest.raises(SystemExit):
        train("fit", network)
    assert steps_saved(tmp_path) == {"last.ckpt": 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--config=finetune", "pass --data.train FOLDER"),
        ("--config=quik", "no packaged config: channel, compact"),
        ("--config=quick --model.weights=compact", "compact: does not fit model.network"),
        (
            "--model.weights=compact --model.reference=first",
            "--model.reference midpoint",
        ),
        ("", "there is no network"),
        ("--config=finetune --data.train=blank", "the solver measures no flow"),
    ],
)
def test_mistakes_end_in_one_line(tmp_path, capsys, options, message):
    (tmp_path / "blank").mkdir()
    for side in "ab":
        np.save(f"blank/1{side}.npy", np.zeros((40, 40)))
    assert train("fit", options, "--trainer.max_steps=1") == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_the_command_starts_its_processes_in_a_batch_script(root, tmp_path):
    options = f"{SHIFT} --model.network.diary=diary --trainer.max_steps=2 --trainer.devices=2"
    command = [sys.executable, "-m", "torchfbm", "train", *words("fit", options)]
    slurm = {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0", "SLURM_JOB_ID": "7"}
    environment = os.environ | slurm | {"PYTHONPATH": str(root)}
    subprocess.run([*command, "--device=cpu"], check=True, timeout=300, env=environment)
    assert len(set((tmp_path / "diary").read_text().split())) == 8


def test_a_windows_script_starts_its_processes_as_our_module(monkeypatch):
    from lightning.fabric.strategies.launchers.subprocess_script import _basic_subprocess_cmd

    monkeypatch.setattr(sys.modules["__main__"], "__spec__", ModuleSpec("__main__", None))
    assert train("fit", SHIFT, "--trainer.fast_dev_run=true") == 0
    assert _basic_subprocess_cmd()[1:3] == ["-m", "torchfbm.__main__"]


@pytest.mark.parametrize("shape", [(6, 20), (20, 6), (1, 9)])
def test_orthogonalise_keeps_the_singular_vectors(shape):
    matrix = randn(*shape)
    u, _, vh = torch.linalg.svd(matrix, full_matrices=False)
    inner = u.T @ orthogonalise(matrix) @ vh.T
    torch.testing.assert_close(inner, inner.diag().diag())
    assert ((inner.diag() > 0.65) & (inner.diag() < 1.25)).all()


def test_muon_minimises_over_any_shapes():
    targets = [0.1 * randn(*shape, 1)[..., 0] for shape in ((), (5,), (4, 3, 3, 3))]
    found = [torch.zeros_like(target, requires_grad=True) for target in targets]
    optimiser = Muon(found, 0.02)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 300)
    for _ in range(300):
        optimiser.zero_grad()
        sum((x - t).square().sum() for x, t in zip(found, targets, strict=True)).backward()
        optimiser.step()
        schedule.step()
    torch.testing.assert_close(found, targets, atol=2e-3, rtol=0)
