"""A run's checkpoints: writing them with no loss of others, finding them, and resuming."""

import itertools
import os
import shutil
import warnings
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import SaveConfigCallback

from ..io.files import FileError, whole_file
from ..models.weights_file import fit_weights, read_weights
from .module import FlowModule

EARLIER = "earlier"  # the sub-folder for the files of other runs, when this one needs their names
FOLDERS = "checkpoint_folders.txt"  # in a run's root; it lists those that a logger put elsewhere


def set_aside(path: Path) -> Path:
    """Move a file into the first numbered folder under EARLIER that has none of its name."""
    places = (path.parent / EARLIER / str(number) / path.name for number in itertools.count(1))
    place = next(each for each in places if not each.exists())
    place.parent.mkdir(parents=True, exist_ok=True)
    return path.rename(place)


class CarefulTrainer(Trainer):
    """A trainer that writes over no checkpoint but those of its own run."""

    @cached_property
    def own_files(self) -> set[Path]:
        return set()

    def claim(self, path: Path) -> None:
        """Make a checkpoint's name this run's own. Another run's file there is set aside."""
        if self.is_global_zero and path.resolve() not in self.own_files and path.is_file():
            warnings.warn(f"{path}: was another run's, and is now {set_aside(path)}", stacklevel=2)
        self.own_files.add(path.resolve())

    def save_checkpoint(self, filepath: Any, *args: Any, **options: Any) -> None:
        self.claim(Path(filepath))
        super().save_checkpoint(filepath, *args, **options)


class CarefulConfig(SaveConfigCallback):
    """Saves a run's config. Lightning would refuse a folder that holds one, even to resume."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        path = Path(trainer.log_dir or ".", self.config_filename)
        if trainer.is_global_zero and not self.already_saved and path.is_file():
            earlier = set_aside(path)
            shutil.copy2(earlier, path)  # it may be the config of this very run
        self.overwrite = True
        super().setup(trainer, pl_module, stage)


def _score_in(path: Path, key: str) -> Any:
    """The monitored score of the step that a checkpoint holds, if there is such a file."""
    try:
        return read_weights(path)["callbacks"][key]["current_score"]
    except (FileError, KeyError):
        return None


class Resumption(Callback):
    """Lets a later run find this one's checkpoints, and keeps the best of an earlier one."""

    folder_is_given = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder_is_given = bool(getattr(trainer.checkpoint_callback, "dirpath", None))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        folder, root = (
            getattr(trainer.checkpoint_callback, "dirpath", None),
            Path(trainer.default_root_dir),
        )
        if not folder or self.folder_is_given or not trainer.is_global_zero or "://" in folder:
            return
        line = os.path.relpath(folder, root)
        if not (line == "checkpoints" or (len(Path(line).parts) == 3 and line[0] != ".")):
            root.mkdir(parents=True, exist_ok=True)
            with (root / FOLDERS).open("a", encoding="utf-8") as file:
                print(line, file=file)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Copy the best files to this run's folder. Lightning forgets them if that is a new one."""
        writer = trainer.checkpoint_callback
        if not (isinstance(trainer, CarefulTrainer) and isinstance(writer, ModelCheckpoint)):
            return
        if trainer.state.fn != "fit" or not trainer.ckpt_path:
            return
        resumed, states = Path(trainer.ckpt_path), checkpoint.get("callbacks", {})
        kept = (x.get("best_k_models", ()) for x in states.values() if isinstance(x, dict))
        if all(Path(name).name != resumed.name for names in kept for name in names):
            trainer.own_files.add(resumed.resolve())  # only a better step may replace a best one
        if not (writer.monitor and (state := states.get(writer.state_key))):
            return
        best, source = {}, resumed.parent
        for name, score in state["best_k_models"].items():
            # Lightning deletes a replaced best file unless it spells its name just like this.
            spelt = os.path.join(writer.dirpath or "", os.path.relpath(name, state["dirpath"]))  # noqa: PTH118
            places, new = (source / Path(name).name, Path(name)), Path(spelt)
            old = next((x for x in places if _score_in(x, writer.state_key) == score), None)
            if old is None:
                warnings.warn(f"{places[0]}: no longer holds this run's best step", stacklevel=2)
                continue
            best[spelt] = score
            if old.resolve() == new.resolve():
                trainer.own_files.add(new.resolve())
                continue
            trainer.claim(new)
            if trainer.is_global_zero:
                new.parent.mkdir(parents=True, exist_ok=True)
                with whole_file(new) as partial:
                    shutil.copy2(old, partial)
        ranked = sorted(best, key=best.__getitem__, reverse=writer.mode == "max") or [""]
        state |= {
            "dirpath": writer.dirpath,
            "best_k_models": best,
            "best_model_path": ranked[0],
            "best_model_score": best.get(ranked[0]),
            "kth_best_model_path": ranked[-1],
            "kth_value": best.get(ranked[-1], writer.kth_value),
        }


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


def newest_checkpoint(folder: str | None, root: str, logs: Iterable[Path] = ()) -> Path | None:
    """The latest in `folder`, or else among the runs in `root` and in the loggers' folders."""
    if folder:
        places = [Path(folder)]
    else:
        places = [Path(root, "checkpoints"), *Path(root).glob("*/*/checkpoints")]
        listed = Path(root, FOLDERS)
        lines = listed.read_text("utf-8").splitlines() if listed.is_file() else []
        places += [Path(root, line) for line in lines]
        places += [place for log in logs for place in log.glob("*/checkpoints")]
    found = [path for place in places for path in place.glob("[!.]*.ckpt")]
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None)
