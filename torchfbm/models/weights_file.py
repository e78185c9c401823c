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
    """Load them all, or name the first that differs. torch's own error lists hundreds."""
    own = network.state_dict()
    for key in {**own, **weights}:
        found, wanted = (
            tuple(getattr(d[key], "shape", ())) if key in d else "absent" for d in (weights, own)
        )
        if found != wanted:
            raise FileError(f"{source}: does not fit {name}: {key} is {found}, not {wanted}")
    network.load_state_dict(weights)
