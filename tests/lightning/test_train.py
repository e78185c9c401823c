import csv
import os
import subprocess
import sys

import lightning
import numpy as np
import pytest
import torch

from tests.helpers import error
from torchfbm import estimate
from torchfbm.cli.main import main as command_line
from torchfbm.io import FileError, read_flo, write_flo
from torchfbm.lightning import FlowModule
from torchfbm.lightning.train import main
from torchfbm.models import RAFT, CompactFlowNet, HybridFlowNet, load_network

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

SMALL = "--data.size=[32,32] --data.eval_size=[32,32] --data.eval_count=4 --data.batch_size=2"
QUIET = "--trainer.enable_progress_bar=false --trainer.default_root_dir=. --checkpoint.dirpath=."
SHIFT = "--model.network=tests.lightning.networks.Shift"


def words(command, *options):
    return [command, *" ".join([*options, SMALL, QUIET]).split()]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, pair):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train.py"])
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there
    (tmp_path / "pairs").mkdir()
    for index in (0, 1):
        np.save(f"pairs/one_img{index + 1}.npy", pair[index][0, 0].numpy())
    write_flo("pairs/one_flow.flo", pair.flow[0])
    return tmp_path


def logged(folder, column):
    rows = [
        row
        for path in sorted(folder.glob("*/*/metrics.csv"))
        for row in csv.DictReader(path.open())
    ]
    return [float(row[column]) for row in rows if row.get(column)]


def test_fit_test_predict_and_estimate(root, folder, pair):
    config = f"--config={root}/configs/quick.yaml --trainer.val_check_interval=60"
    assert main(words("fit", config, "--trainer.max_steps=120")) == 0
    assert len(logged(folder, "val/epe")) == 2
    assert len(list(folder.glob("*/*/pictures/val_*.png"))) == 2
    assert main(words("test", config, "--ckpt_path=last.ckpt --data.test=pairs")) == 0
    assert main(words("predict", config, "--ckpt_path=last.ckpt --data.predict=pairs")) == 0
    frames = ["pairs/one_img1.npy", "pairs/one_img2.npy"]
    assert command_line(["estimate", *frames, "-o", "a.flo", "--checkpoint", "last.ckpt"]) == 0
    flow = read_flo("a.flo")
    np.testing.assert_allclose(read_flo("predictions/one.flo"), flow, atol=1e-5)
    found = error(torch.from_numpy(flow), pair.flow)
    assert logged(folder, "test/epe") == pytest.approx([found], rel=1e-3)
    assert found < error(0 * pair.flow, pair.flow) / 2


def test_every_training_config_runs(root):
    configs = [path for path in (root / "configs").iterdir() if "\nmodel:" in path.read_text()]
    assert len(configs) >= 4
    for path in configs:
        images = "--data.train=pairs" * (path.stem == "finetune")
        assert main(words("fit", f"--config={path} --trainer.fast_dev_run=true", images)) == 0


def test_a_resumed_run_carries_on_with_the_stream(folder):
    def fit(diary, steps, *options):
        network = f"{SHIFT} --model.network.diary={diary} --trainer.val_check_interval=2"
        assert main(words("fit", network, f"--trainer.max_steps={steps}", *options)) == 0
        return (folder / diary).read_text().split()

    whole = fit("whole", 4)
    fit("parts", 2)
    assert fit("parts", 4, "--ckpt_path=last.ckpt") == whole
    assert torch.load("last.ckpt", weights_only=True)["global_step"] == 4


def test_two_processes_share_out_the_samples(root, folder):
    options = f"{SHIFT} --model.network.diary=diary --data.workers=1 --trainer.max_steps=3"
    several = "--trainer.devices=2 --trainer.strategy=ddp --trainer.accelerator=cpu"
    several += " --trainer.val_check_interval=3"
    command = [sys.executable, root / "training" / "train.py", *words("fit", options, several)]
    subprocess.run(command, check=True, timeout=300, env=os.environ | {"PYTHONPATH": str(root)})
    samples = (folder / "diary").read_text().split()
    assert len(samples) == len(set(samples)) == 12
    assert load_network("last.ckpt").network.shift.abs().sum() > 0


def test_a_non_finite_loss_stops_and_keeps_the_checkpoint(capsys):
    options = "--model.network.fail_after=3 --trainer.max_steps=9 --trainer.val_check_interval=2"
    assert main(words("fit", SHIFT, options)) == 2
    assert "the loss is not finite at step 3" in capsys.readouterr().err
    assert torch.load("last.ckpt", weights_only=True)["global_step"] == 2
    assert load_network("last.ckpt").network.shift.isfinite().all()


def test_an_unlabelled_folder(folder, capsys):
    (folder / "pairs" / "one_flow.flo").unlink()
    options = f"{SHIFT} --data.train=pairs --data.val=pairs --trainer.max_steps=3"
    loss = "--model.loss=torchfbm.nn.UnsupervisedFlowLoss"
    assert main(words("fit", options, loss, "--model.reference=first")) == 0
    assert len(logged(folder, "val/dfd")) == 3
    assert main(words("fit", options)) == 2
    assert "supervised training needs NAME_flow.flo" in capsys.readouterr().err
    assert main(words("fit", options, loss, "--model.loss.reference=first")) == 2
    assert "loss.data has reference='first'" in capsys.readouterr().err


def test_a_checkpoint_can_only_build_modules():
    spec = {"class_path": "pathlib.Path", "init_args": {}}
    torch.save({"torchfbm": {"format_version": 1, "network": spec, "reference": "first"}}, "a.ckpt")
    with pytest.raises(FileError, match="pathlib.Path is not a torch.nn.Module"):
        load_network("a.ckpt")
    torch.save({"network": torch.nn.Linear(1, 1)}, "a.ckpt")
    with pytest.raises(FileError, match="holds more than weights"):
        load_network("a.ckpt")


@pytest.mark.parametrize("network", [RAFT, CompactFlowNet])
def test_networks_take_any_size(network, pair):
    assert network()(*(frame[..., :37, :51] for frame in pair[:2]))[-1].shape == (1, 2, 37, 51)


def test_the_untrained_hybrid_is_the_solver(pair):
    assert error(HybridFlowNet()(*pair[:2]), estimate(*pair[:2]).flow) < 0.003


@pytest.mark.parametrize(
    ("command", "option", "message"),
    [
        ("predict", "--data.predict=pairs", "predict needs --ckpt_path"),
        ("fit", "--config=utf16.yaml", "nowhere: no such file or folder"),
        ("fit", "--ckpt_path=pairs/one_flow.flo", "--ckpt_path is damaged"),
    ],
)
def test_mistakes_end_in_one_line(folder, capsys, command, option, message):
    (folder / "utf16.yaml").write_text("data:\r\n  train: nowhere\r\n  eval_noise: 1e-3", "utf-16")
    assert main(words(command, SHIFT, option, "--trainer.max_epochs=1")) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_the_solver_with_parts_trains_and_reloads(folder, pair):
    (folder / "parts.yaml").write_text("""
model:
  network:
    class_path: torchfbm.nn.MAPFlow
    init_args:
      preset: fast
      reference: midpoint
      weight: null
      data: {class_path: torchfbm.terms.FrameDifference, init_args: {outlier: 2.0}}
      prior: {class_path: torchfbm.nn.FBMPrior, init_args: {hurst: 1.0, learn: amplitude}}
""")
    options = "--config=parts.yaml --trainer.max_steps=2 --checkpoint.every_n_train_steps=2"
    assert main(words("fit", options)) == 0
    trained = load_network("last.ckpt")
    assert trained.network.data.outlier == 2
    assert trained.network.prior.log_amplitude != 0
    assert error(trained(*pair[:2]), pair.flow) < 0.1


def steps_saved(folder):
    return {p.name: torch.load(p, weights_only=True)["global_step"] for p in folder.rglob("*.ckpt")}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--trainer.max_steps=1", {"last.ckpt": 1}),
        ("--trainer.max_steps=3", {"last.ckpt": 3}),
        ("--trainer.max_steps=3 --checkpoint.monitor=val/epe", {"last.ckpt": 2, "final.ckpt": 3}),
        ("--trainer.max_steps=3 --checkpoint.save_top_k=0", {}),
    ],
)
def test_a_fit_leaves_its_last_step(folder, options, expected):
    assert main(words("fit", SHIFT, "--trainer.val_check_interval=2", options)) == 0
    assert steps_saved(folder) == expected


@pytest.mark.parametrize("place", ["--checkpoint.dirpath=.", "--checkpoint.dirpath=null"])
def test_last_is_the_last_checkpoint_or_an_error(folder, capsys, place):
    def run(command, options):
        return main([*words(command, SHIFT, "--ckpt_path=last", options), place])

    assert run("predict", "--data.predict=pairs") == 2
    assert "there is no checkpoint" in capsys.readouterr().err
    for steps in (2, 5):
        assert run("fit", f"--trainer.max_steps={steps} --model.network.diary=diary") == 0
    assert len((folder / "diary").read_text().split()) == 2 * 5
    assert run("predict", "--data.predict=pairs") == 0
    shift = load_network(max(folder.rglob("*.ckpt"))).network.shift.detach()
    assert shift.all()
    np.testing.assert_allclose(read_flo("predictions/one.flo")[:, 0, 0], shift.flatten())


def test_the_module_runs_as_a_program(root, folder):
    command = [
        sys.executable,
        "-m",
        "torchfbm.lightning.train",
        *words("fit", SHIFT, "--trainer.max_steps=1"),
    ]
    subprocess.run(command, check=True, timeout=300, env=os.environ | {"PYTHONPATH": str(root)})
    assert steps_saved(folder) == {"last.ckpt": 1}


@pytest.mark.parametrize("loss", ["", "--model.loss=torchfbm.nn.UnsupervisedFlowLoss"])
def test_a_pyramid_trains_on_masks_and_unknown_vectors(folder, pair, loss):
    label, frame, mask = pair.flow[0].clone(), pair.frame0[0, 0].clone(), np.ones((96, 112))
    label[:, :50], frame[:, 100:], mask[:, 90:] = torch.nan, torch.nan, 0
    write_flo("pairs/one_flow.flo", label)
    np.save("pairs/one_img1.npy", frame.numpy())
    np.save("pairs/one_mask.npy", mask)
    network = "--model.network=tests.lightning.networks.Pyramid --model.reference=first"
    assert (
        main(
            words("fit", network, loss, "--data.train=pairs --data.val=pairs --trainer.max_steps=6")
        )
        == 0
    )
    flow = load_network("last.ckpt")(*pair[:2])
    assert flow.all()
    expected = error(flow[..., 50:, :90], pair.flow[..., 50:, :90])
    assert logged(folder, "val/epe")[-1] == pytest.approx(expected, rel=1e-4)
    assert main(words("predict", network, loss, "--ckpt_path=last --data.predict=pairs")) == 0
    assert (np.isnan(read_flo("predictions/one.flo")) == (mask == 0)).all()


def test_a_channel_s_head_comes_from_a_config_and_a_checkpoint(folder, pair):
    (folder / "head.yaml").write_text("""
model:
  network:
    class_path: torchfbm.nn.LerayHead
    init_args:
      network: {class_path: tests.lightning.networks.Shift}
      boundary: [periodic, wall]
      spacing: [1, 5e-1]
      derivative: central
  loss:
    class_path: torchfbm.nn.UnsupervisedFlowLoss
    init_args: {periodic: [true, false], reference: midpoint}
""")
    assert main(words("fit", "--config=head.yaml --trainer.max_steps=2")) == 0
    trained = load_network("last.ckpt")
    assert trained.network.projector.spacing == (1, 0.5)
    u, v = trained(*pair[:2])[0]
    assert v.abs().max() < 1e-5 < u.abs().min()  # no uniform flow crosses a channel


@pytest.mark.parametrize("channels", [2, 4])
def test_raft_averages_other_channels_to_grey(pair, channels):
    frames, network = [frame[..., :32, :32] for frame in pair[:2]], RAFT(updates=1)
    found = network(*(frame.expand(-1, channels, -1, -1) for frame in frames))
    torch.testing.assert_close(found, network(*frames))


def test_a_network_that_wants_colour_is_told_so(capsys):
    network = "--model.network=torchvision.models.optical_flow.raft_small"
    assert (
        main([*words("fit", network, "--trainer.max_steps=1"), "--data.eval_size=[128,128]"]) == 2
    )
    assert "use torchfbm.models.RAFT" in capsys.readouterr().err


def test_a_user_s_loss_gets_every_output_as_it_is(pair):
    class Both(torch.nn.Module):
        def forward(self, frame0, frame1):
            return torch.ones(1, 2, 5, 5), torch.tensor(3.0)

    class Loss(torch.nn.Module):
        def forward(self, frame0, frame1, outputs):
            return outputs.pop() + outputs.pop().sum()

    module, batch = FlowModule(Both(), Loss()), {**pair._asdict(), "mask": pair.frame0 > 0}
    module.trainer = lightning.Trainer(logger=False, accelerator="cpu")
    module.log = lambda *args, **options: None
    with pytest.warns(UserWarning, match="no argument `mask`"):
        assert module.training_step(batch) == 53
    assert module(*pair[:2]).shape == (1, 2, 5, 5)
