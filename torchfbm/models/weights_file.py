"""Files of weights, read without running anything that they hold."""

import pickle
from typing import Any

import torch
from torch import Tensor, nn

from ..core.packaged import weights_path
from ..io.files import FileError, PathLike, naming


def read_weights(path: PathLike) -> Any:
    with naming(path):
        try:
            return torch.load(weights_path(path), map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            problem = "is damaged, or holds more than weights and settings"
            raise FileError(f"{path}: {problem}") from None


def fit_weights(network: nn.Module, weights: dict[str, Tensor], source: object, name: str) -> None:
    """Load them all, or name one that differs. torch's own error lists hundreds."""
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        first = str(error).split("\n\t")[-1].split(', "')[0].strip()
        raise FileError(f"{source}: does not fit {name}: {first}") from None
