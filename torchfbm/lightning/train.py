"""The program behind training/train.py."""

import argparse
import json
import pickle
import sys
import warnings
from collections.abc import Sequence

import yaml
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..core.devices import DEVICES, choose_device
from ..io.config import read_config
from .checkpoints import FinalCheckpoint, newest_checkpoint
from .data import FlowData
from .module import FlowModule


class _Program(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("model.reference", "data.reference")
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")
        parser.set_defaults(
            {"checkpoint.filename": "last", "checkpoint.enable_version_counter": False}
        )

    def _last(self, folder: str | None, root: str | None) -> str | None:
        if found := newest_checkpoint(folder, root or "."):
            return str(found)
        problem = f"--ckpt_path last: there is no checkpoint in {folder or root or '.'}"
        if self.subcommand != "fit":
            raise ValueError(f"{problem}; train first, or give the file's path")
        warnings.warn(f"{problem}, so training starts afresh", stacklevel=2)
        return None

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        config["weights_only"] = True
        if config.get("ckpt_path") == "last":  # Lightning would only warn if it found none
            config["ckpt_path"] = self._last(
                config.checkpoint.dirpath, config.trainer.default_root_dir
            )
        if self.subcommand in ("test", "predict") and not config.get("ckpt_path"):
            raise ValueError(f"{self.subcommand} needs --ckpt_path, or the network is untrained")
        if self.subcommand == "predict":
            config["return_predictions"] = False

    def after_instantiate_classes(self) -> None:
        saved = yaml.safe_load(
            self._parser(self.subcommand).dump(self.config[self.subcommand], skip_none=False)
        )
        self.model.network_spec = saved["model"]["network"]


def _readable(argv: Sequence[str]) -> list[str]:
    """The arguments with each config file read by our rules, and handed on as JSON."""
    words = [
        part
        for word in argv
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    for index, word in enumerate(words[:-1]):
        if word in ("--config", "-c"):
            words[index + 1] = json.dumps(read_config(words[index + 1]), default=str)
    return words


def _with_device(words: list[str]) -> list[str]:
    """--device, as the other commands have it, is Lightning's --trainer.accelerator."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--device", choices=DEVICES)
    found, rest = parser.parse_known_args(words)
    return (
        [*rest, f"--trainer.accelerator={choose_device(found.device)}"] if found.device else words
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run fit, validate, test or predict. Bad input and a non-finite loss end in one line."""
    try:
        words = _with_device(_readable(sys.argv[1:] if argv is None else argv))
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        _Program(
            FlowModule,
            FlowData,
            args=words,
            auto_configure_optimizers=False,
            seed_everything_default=0,
            trainer_defaults={"default_root_dir": "runs", "callbacks": [FinalCheckpoint()]},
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
