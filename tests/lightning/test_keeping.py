"""Training loses no checkpoint, and validates on the user's own pairs."""

import os
import sys
from pathlib import Path

import pytest
import torch

from tests.lightning.test_train import SHIFT, folder, logged, words  # noqa: F401
from torchfbm import nn
from torchfbm.lightning import FlowData, FlowModule
from torchfbm.lightning.train import main
from torchfbm.models import CompactFlowNet

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

ANYWHERE = "--checkpoint.dirpath=null"
LOGGER = "--trainer.logger=lightning.pytorch.loggers.CSVLogger --trainer.logger.save_dir="


def fit(steps, *options):
    return main([*words("fit", SHIFT, f"--trainer.max_steps={steps}"), *" ".join(options).split()])


def saved():
    return {
        p.as_posix(): torch.load(p, weights_only=True)["global_step"]
        for p in Path().rglob("*.ckpt")
    }


@pytest.mark.parametrize("logger", ["", "--trainer.logger=false"])
def test_a_second_run_sets_the_first_aside(logger):
    assert fit(5, logger) == fit(3, logger) == fit(2, logger) == 0
    expected = {"earlier/1/last.ckpt": 5, "earlier/2/last.ckpt": 3, "last.ckpt": 2}
    assert saved() == expected
    assert fit(4, logger, "--ckpt_path=last --trainer.val_check_interval=1") == 0
    assert saved() == expected | {"last.ckpt": 4}
    assert fit(6, logger, "--ckpt_path=earlier/1/last.ckpt") == 0
    assert saved() == expected | {"earlier/3/last.ckpt": 4, "last.ckpt": 6}


@pytest.mark.parametrize("place", ["", ANYWHERE])
@pytest.mark.parametrize(("mode", "best"), [("min", 2), ("max", 6)])
def test_a_resumed_run_keeps_its_best_step(place, mode, best):
    """The step's own number is the score, so the best is the first or the last."""
    watch = f"--checkpoint.monitor=step --checkpoint.mode={mode} --trainer.val_check_interval=2"
    for steps in (3, 5, 6):
        assert fit(steps, watch, place, "--ckpt_path=last") == 0
    assert saved()[max(path for path in saved() if path.endswith("last.ckpt"))] == best
    assert max(saved().values()) == 6


@pytest.mark.parametrize("second", [LOGGER + "logs/a/b", LOGGER + "other", ""])
def test_a_run_resumes_under_any_logger(second):
    shared = ANYWHERE, "--trainer.default_root_dir=runs --model.network.diary=diary"
    assert fit(2, LOGGER + "logs/a/b", *shared) == fit(5, second, *shared, "--ckpt_path=last") == 0
    assert len(Path("diary").read_text().split()) == 2 * 5


def test_a_run_with_no_record_of_its_logger_resumes_under_that():
    shared = (
        LOGGER + "logs",
        ANYWHERE,
        "--trainer.default_root_dir=runs --model.network.diary=diary",
    )
    assert fit(2, *shared) == 0
    Path("runs/checkpoint_folders.txt").unlink()
    assert fit(3, *shared, "--ckpt_path=last") == 0
    assert len(Path("diary").read_text().split()) == 2 * 3


def test_one_device_trains_in_a_batch_script_of_several_tasks():
    os.environ |= {
        "SLURM_NTASKS": "4",
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NAME": "a",
        "SLURM_PROCID": "0",
    }
    assert fit(1) == 0


def test_the_default_loss_takes_the_network_s_reference():
    defaults = "--model.network=torchfbm.models.CompactFlowNet"
    defaults += " --model.loss=torchfbm.nn.UnsupervisedFlowLoss"
    assert main(words("fit", defaults, "--trainer.max_steps=1")) == 0
    assert FlowModule(CompactFlowNet(), nn.UnsupervisedFlowLoss()).loss.data.reference == "midpoint"
    assert nn.UnsupervisedFlowLoss().data.reference == "first"
    with pytest.raises(ValueError, match="give them the same"):
        FlowModule(CompactFlowNet(), nn.UnsupervisedFlowLoss(reference="first"))


def test_validation_is_on_the_training_folder(pair):
    (batch,) = FlowData(train="pairs").val_dataloader()
    assert torch.equal(batch["flow"], pair.flow)
    Path("pairs/one_flow.flo").unlink()
    loss = "--model.loss=torchfbm.nn.UnsupervisedFlowLoss"
    assert fit(2, loss, "--data.train=pairs --checkpoint.monitor=val/epe") == 0
    assert (len(logged(Path(), "val/dfd")), logged(Path(), "val/epe")) == (2, [])


def test_a_network_in_the_working_folder_trains(root, monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    Path("my_networks.py").write_text((root / "tests/lightning/networks.py").read_text())
    assert main(words("fit", "--model.network=my_networks.Shift --trainer.max_steps=1")) == 0
    del sys.modules["my_networks"]


def test_several_best_steps_get_several_files(capsys):
    watch = "--checkpoint.monitor=step --checkpoint.save_top_k=2 --trainer.val_check_interval=2"
    assert fit(7, watch) == 0
    assert saved() == {"last.ckpt": 2, "last-v1.ckpt": 4, "final.ckpt": 7}
    assert "last.ckpt\nthe checkpoint is" in capsys.readouterr().out


def test_a_best_step_outlives_a_run_that_goes_on_from_it_unmonitored():
    assert fit(3, "--checkpoint.monitor=step --trainer.val_check_interval=2") == 0
    assert fit(5, "--ckpt_path=last.ckpt") == 0
    assert saved() == {"earlier/1/last.ckpt": 2, "final.ckpt": 3, "last.ckpt": 5}
