"""The last checkpoint of a run: writing it, finding it again, and resuming from it."""

import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from ..io.files import FileError
from ..models.weights_file import fit_weights, read_weights
from .module import FlowModule


class FinalCheckpoint(Callback):
    """Saves the last step, which Lightning does only if a validation happens to fall on it."""

    saved_step = -1

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.saved_step = trainer.global_step

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        writer = trainer.checkpoint_callback
        if not isinstance(writer, ModelCheckpoint) or vars(trainer)["fast_dev_run"]:
            return
        if self.saved_step == trainer.global_step or not (writer.save_top_k or writer.save_last):
            return
        counts = {"epoch": trainer.current_epoch, "step": trainer.global_step}
        metrics = trainer.callback_metrics | {k: torch.tensor(n) for k, n in counts.items()}
        # A monitored run keeps its best step under the usual name, which must not be lost.
        path = writer.format_checkpoint_name(metrics, "final" if writer.monitor else None)
        trainer.save_checkpoint(path, writer.save_weights_only)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """After Ctrl-C or SIGTERM. Of several processes, one could wait for ever for the rest."""
        stopped = not isinstance(exception, Exception) and trainer.state.fn == "fit"
        if stopped and trainer.global_step and trainer.world_size == 1:
            self.on_train_end(trainer, pl_module)


def check_resumable(path: str, model: FlowModule, max_steps: int | None) -> None:
    """Say how the checkpoint differs from this run. `max_steps` is None unless it is to fit."""
    checkpoint, anew = read_weights(path), "to start a new run from it, pass it as --model.weights"
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise FileError(f"{path}: is no checkpoint of a training run")
    fit_weights(model, checkpoint["state_dict"], path, "the config's model")
    if max_steps is None:
        return
    if not checkpoint.get("optimizer_states"):
        raise FileError(f"{path}: holds weights alone; {anew}")
    group = checkpoint["optimizer_states"][0]["param_groups"][0]
    if (used := "adam" if "betas" in group else "muon") != model.optimiser:
        raise FileError(f"{path}: was trained with --model.optimiser {used}; {anew}")
    if (rate := group["initial_lr"]) != model.learning_rate:
        warnings.warn(f"{path}: keeps its learning rate, {rate:g}; {anew}", stacklevel=2)
    if 0 <= max_steps <= checkpoint["global_step"]:
        warnings.warn(f"{path}: has no step left of trainer.max_steps; {anew}", stacklevel=2)


def newest_checkpoint(folder: str | None, root: str) -> Path | None:
    """The latest in `folder`, or else where Lightning puts those of the runs in `root`."""
    patterns = ("checkpoints/*.ckpt", "*/*/checkpoints/*.ckpt")
    found = (
        list(Path(folder).glob("*.ckpt"))
        if folder
        else [path for pattern in patterns for path in Path(root).glob(pattern)]
    )
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None)
