"""What a training checkpoint says about its network, and how to rebuild it."""

import pickle
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from ..core.shapes import size_of
from ..io.files import FileError, PathLike, naming
from ..nn.heads import LerayHead, WaveletHead
from ..nn.outputs import final_flow
from ..priors.base import Prior
from ..terms.base import DataTerm

KEY = "torchfbm"
FORMAT_VERSION = 1


def describe(spec: dict[str, Any] | None, reference: str) -> dict[str, Any]:
    """The entry to store in a checkpoint, for a network with this class_path and init_args."""
    return {KEY: {"format_version": FORMAT_VERSION, "network": spec, "reference": reference}}


def _build(spec: Any) -> Any:
    """Instantiate a config's nested class paths. Only modules and the solver's parts are built."""
    if isinstance(spec, list):
        return [_build(item) for item in spec]
    if not (isinstance(spec, dict) and "class_path" in spec):
        return spec
    module, _, name = spec["class_path"].rpartition(".")
    kind = getattr(import_module(module), name)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module | DataTerm | Prior)):
        raise ValueError(f"{spec['class_path']} is not a torch.nn.Module, data term or prior")
    arguments = {**spec.get("init_args", {}), **spec.get("dict_kwargs", {})}
    built = kind(**{key: _build(value) for key, value in arguments.items()})
    if isinstance(built, LerayHead | WaveletHead) and "key" not in arguments:
        del built.key  # release 0.1.0 had no such argument, and took every item for a flow
    return built


class TrainedNetwork(nn.Module):
    """A network that returns its final flow alone. `reference` says where the vectors sit."""

    def __init__(self, network: nn.Module, reference: str) -> None:
        super().__init__()
        self.network, self.reference = network, reference

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        return final_flow(self.network(frame0, frame1), size_of(frame0))


def load_network(path: PathLike) -> TrainedNetwork:
    """The network in a checkpoint of training/train.py, on the CPU and in evaluation mode.

    It was trained on frames scaled to [0, 1]. A network of your own must be importable.
    """
    with naming(path):
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise FileError(
                f"{path}: is damaged, or holds more than weights and settings"
            ) from None
        entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
        if not entry or entry["network"] is None:
            raise FileError(f"{path}: names no network; it must come from training/train.py")
        if entry["format_version"] > FORMAT_VERSION:
            raise FileError(f"{path}: has format {entry['format_version']}; upgrade torchfbm")
        with torch.random.fork_rng(devices=[]):
            trained = TrainedNetwork(_build(entry["network"]), entry["reference"])
        weights = checkpoint["state_dict"]
        trained.load_state_dict({k: v for k, v in weights.items() if k.startswith("network.")})
    return trained.eval()
