"""The program behind training/train.py."""

import sys
from collections.abc import Sequence

import yaml
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from .data import FlowData
from .module import FlowModule


class _Program(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("model.reference", "data.reference")
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")
        parser.set_defaults(
            {"checkpoint.filename": "last", "checkpoint.enable_version_counter": False}
        )

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        config["weights_only"] = True
        if self.subcommand == "predict":
            config["return_predictions"] = False

    def after_instantiate_classes(self) -> None:
        saved = yaml.safe_load(
            self._parser(self.subcommand).dump(self.config[self.subcommand], skip_none=False)
        )
        self.model.network_spec = saved["model"]["network"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run fit, validate, test or predict. Bad input and a non-finite loss end in one line."""
    try:
        _Program(
            FlowModule,
            FlowData,
            args=None if argv is None else list(argv),
            auto_configure_optimizers=False,
            seed_everything_default=0,
            trainer_defaults={"default_root_dir": "runs"},
        )
    except (ValueError, FloatingPointError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0
