"""The last checkpoint of a run: writing it, and finding it again."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint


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


def newest_checkpoint(folder: str | None, root: str) -> Path | None:
    """The latest in `folder`, or else where Lightning puts those of the runs in `root`."""
    patterns = ("checkpoints/*.ckpt", "*/*/checkpoints/*.ckpt")
    found = (
        list(Path(folder).glob("*.ckpt"))
        if folder
        else [path for pattern in patterns for path in Path(root).glob(pattern)]
    )
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None)
