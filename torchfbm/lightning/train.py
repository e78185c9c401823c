"""The program behind `torchfbm train` and training/train.py."""

import argparse
import json
import os
import pickle
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..core.devices import DEVICES, choose_device
from ..core.imports import importing_from
from ..core.packaged import config_path, is_shipped
from ..io.config import read_config
from ..models.checkpoint import read_checkpoint
from ..ops.interpolation.warp import REFERENCES
from ..sequence.cluster import srun_tasks
from .checkpoints import (
    CarefulConfig,
    CarefulTrainer,
    FinalCheckpoint,
    Resumption,
    check_resumable,
    newest_checkpoint,
)
from .data import FlowData
from .module import FlowModule

PURPOSE = "Train, test or run a flow network. --config takes a file, or a packaged one's name."
# Lightning's notices that ask nothing of our users.
IRRELEVANT = (
    "LightningCLI's args parameter",
    "predict returned None",
    ".*LeafSpec",
    ".*`tensorboardX` has been removed",
)


def _log_folders(logger: Any) -> list[Path]:
    """Where the loggers of a config keep their runs."""
    settings = [
        getattr(each, "init_args", {})
        for each in (logger if isinstance(logger, list) else [logger])
    ]
    return [Path(s["save_dir"], s.get("name") or "") for s in settings if s.get("save_dir")]


class _Program(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("model.reference", "data.reference")
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")
        parser.set_defaults(
            {"checkpoint.filename": "last", "checkpoint.enable_version_counter": False}
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        self.words = args

    def _settle_reference(self, config: Any) -> None:
        """A loss that is given no `reference` takes the model's."""
        key = "model.loss.init_args.reference"
        if config.get(key) in REFERENCES and config[key] != config.model.reference:
            words = [*self.words, f"--model.reference={config.model.reference}"]  # for its link
            stated = self.parser.parse_args(words, defaults=False, _skip_validation=True)
            config[key] = stated[str(self.subcommand)].get(key) or config.model.reference

    def _last(self, folder: str | None, trainer: Any) -> str | None:
        root = trainer.default_root_dir
        if found := newest_checkpoint(folder, root or ".", _log_folders(trainer.logger)):
            return str(found)
        problem = f"--ckpt_path last: there is no checkpoint in {folder or root or '.'}"
        if self.subcommand != "fit":
            raise ValueError(f"{problem}; give the run's --config, or the file's path")
        warnings.warn(f"{problem}, so training starts afresh", stacklevel=2)
        return None

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        config["weights_only"] = True
        if config.get("ckpt_path") == "last":  # Lightning would only warn if it found none
            config["ckpt_path"] = self._last(config.checkpoint.dirpath, config.trainer)
        path, model = config.get("ckpt_path"), config.model
        if path and is_shipped(path):  # it holds no run to resume
            model.network, model.weights, config["ckpt_path"] = None, str(path), None
        elif path and not model.network:
            if self.subcommand == "fit" and not model.weights:
                raise ValueError(
                    "resuming needs the run's --config too; to start a new run from these "
                    "weights, pass them as --model.weights"
                )
            model.weights = str(path)
            model.reference = config.data.reference = read_checkpoint(path)[0]["reference"]
        self._settle_reference(config)
        if config.checkpoint.save_top_k not in (0, 1):  # several files need several names
            config.checkpoint.enable_version_counter = True
        if self.subcommand in ("test", "predict") and not (path or model.weights):
            raise ValueError(f"{self.subcommand} needs --ckpt_path, or the network is untrained")
        if self.subcommand == "fit" and config.data.solved_regions and not config.data.val:
            config.trainer.limit_val_batches = 0  # synthetic pairs say nothing of the user's
        if self.subcommand == "test" and not config.data.test:
            warnings.warn("there is no --data.test, so synthetic pairs are scored", stacklevel=2)
        if self.subcommand == "predict":
            config["return_predictions"] = False

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        # Under SLURM, Lightning expects srun's other tasks, even where there are none.
        given, tasks = self.config_init[self.subcommand].trainer, os.environ.get("SLURM_NTASKS")
        plugins = given.plugins if isinstance(given.plugins, list) else [given.plugins]
        several = str(given.devices) not in ("1", "auto") or tasks != "1"
        chosen = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
        if tasks and several and not chosen and srun_tasks(os.environ) == 1:
            kwargs["plugins"] = [*filter(None, plugins), LightningEnvironment()]
        return super().instantiate_trainer(**kwargs)

    def after_instantiate_classes(self) -> None:
        # False keeps each None. That argument's name changes between versions of jsonargparse.
        dumped = self._parser(self.subcommand).dump(self.config[self.subcommand], "yaml", False)
        saved = yaml.safe_load(dumped)
        self.model.network_spec = saved["model"]["network"] or self.model.network_spec
        writer = self.trainer.checkpoint_callback
        if (
            self.subcommand == "fit"
            and isinstance(writer, ModelCheckpoint)
            and writer.monitor in ("val/epe", "val/rmse")
            and not self.datamodule._validates_with_labels()
        ):
            warnings.warn(
                f"with no true flows, val/dfd stands in for {writer.monitor}", stacklevel=2
            )
            writer.monitor = "val/dfd"
        if (path := saved.get("ckpt_path")) and Path(path).is_file():
            steps = self.trainer.max_steps if self.subcommand == "fit" else None
            check_resumable(path, self.model, steps)

    def after_fit(self) -> None:
        folder = getattr(self.trainer.checkpoint_callback, "dirpath", None)
        if folder and self.trainer.is_global_zero and (path := newest_checkpoint(folder, ".")):
            writer = self.trainer.checkpoint_callback
            if isinstance(writer, ModelCheckpoint) and writer.monitor and writer.best_model_path:
                print(f"the best {writer.monitor} is that of {writer.best_model_path}")
            print(f"the checkpoint is {path}")

    def after_predict(self) -> None:
        if self.trainer.is_global_zero:
            print(f"the flows are in {self.model.output}")


def _readable(argv: Sequence[str]) -> list[str]:
    """The arguments with each config file read by our rules, and handed on as JSON."""
    words = [
        part
        for word in argv
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    for index, word in enumerate(words[:-1]):
        if word in ("--config", "-c"):
            words[index + 1] = json.dumps(read_config(config_path(words[index + 1])), default=str)
    return words


def _with_device(words: list[str]) -> list[str]:
    """--device, as the other commands have it, is Lightning's --trainer.accelerator."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--device", choices=DEVICES)
    found, rest = parser.parse_known_args(words)
    return (
        [*rest, f"--trainer.accelerator={choose_device(found.device)}"] if found.device else words
    )


@importing_from(Path(), first=False)  # the working folder, as it is at each call
def main(argv: Sequence[str] | None = None, name: str | None = None) -> int:
    """Run fit, validate, test or predict. Bad input and a non-finite loss end in one line."""
    try:
        words = _with_device(_readable(sys.argv[1:] if argv is None else argv))
        warnings.filterwarnings("ignore", "|".join(IRRELEVANT))
        _Program(
            FlowModule,
            FlowData,
            trainer_class=CarefulTrainer,
            save_config_callback=CarefulConfig,
            args=words or ["--help"],
            parser_kwargs={"prog": name, "description": PURPOSE},
            auto_configure_optimizers=False,
            seed_everything_default=0,
            trainer_defaults={
                "default_root_dir": "runs",
                "callbacks": [FinalCheckpoint(), Resumption()],
            },
        )
    except (ValueError, OSError, FloatingPointError, MisconfigurationException) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except pickle.UnpicklingError:
        print("error: --ckpt_path is damaged, or holds more than weights", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
