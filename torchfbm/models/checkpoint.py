"""What a training checkpoint says about its network, and how to rebuild it."""

from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..core.packaged import SHIPPED, weights_path
from ..core.shapes import size_of
from ..io.files import FileError, PathLike, naming
from ..nn.heads import LerayHead, WaveletHead
from ..nn.outputs import final_flow
from ..priors.base import Prior
from ..terms.base import DataTerm
from .learned_prior import LearnedPrior
from .raft import RAFT
from .weights_file import read_weights

KEY, PREFIX = "torchfbm", "network."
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
    if kind is RAFT:  # the checkpoint has the weights, and those it started from may be gone
        arguments.pop("weights", None)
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


def read_checkpoint(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What `describe` stored, and the network's own weights."""
    if not weights_path(path).exists() and not Path(path).suffix:
        raise FileError(f"{path}: no such file; the shipped weights are {' and '.join(SHIPPED)}")
    checkpoint = read_weights(path)
    with naming(path):
        entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
        if not entry or entry["network"] is None:
            raise FileError(f"{path}: names no network; it must come from training/train.py")
        if entry["format_version"] > FORMAT_VERSION:
            raise FileError(f"{path}: has format {entry['format_version']}; upgrade torchfbm")
        stored = checkpoint.get("state_dict", {}).items()
        return entry, {k.removeprefix(PREFIX): v for k, v in stored if k.startswith(PREFIX)}


def restore(path: PathLike, entry: dict[str, Any], weights: dict[str, Tensor]) -> nn.Module:
    """The network that `read_checkpoint` found at `path`, with its weights."""
    with naming(path), torch.random.fork_rng(devices=[]):
        network = _build(entry["network"])
        network.load_state_dict(weights)
    return network


def load_network(path: PathLike) -> TrainedNetwork:
    """The shipped network "compact", or that of a checkpoint: on the CPU, in evaluation mode.

    It was trained on frames scaled to [0, 1]. A network of your own must be importable.
    """
    entry, weights = read_checkpoint(path)
    return TrainedNetwork(restore(path, entry, weights), entry["reference"]).eval()


def load_prior(path: PathLike = "prior") -> LearnedPrior:
    """The shipped `LearnedPrior`, or that of a checkpoint, for the `prior` of `estimate`."""
    for module in load_network(path).modules():
        if isinstance(module, LearnedPrior):
            with torch.random.fork_rng(devices=[]):
                prior = LearnedPrior(module.widths)
            prior.load_state_dict(module.state_dict())
            return prior.eval()
    raise FileError(f"{path}: holds no learned prior; load it with load_network")
