"""A training run within a study, which prints and stores nothing."""

import logging
import warnings
from collections.abc import Iterable
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

SILENCED = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")


def fit_quietly(
    module: lightning.LightningModule, batches: Iterable[Any], device: str, **settings: Any
) -> None:
    """Train on one `device`, in this process alone. The `settings` are the trainer's."""
    place, log = torch.device(device), logging.getLogger("lightning.pytorch")
    settings |= dict.fromkeys(SILENCED, False) | {
        "accelerator": place.type,
        "devices": 1 if place.index is None else [place.index],
        "plugins": [LightningEnvironment()],  # a cluster's other tasks have jobs of their own
    }
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.inference_mode(False), torch.enable_grad():
            warnings.filterwarnings("ignore", module="lightning")
            lightning.Trainer(**settings).fit(module, iter(batches))
    finally:
        log.setLevel(level)
