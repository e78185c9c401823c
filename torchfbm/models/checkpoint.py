"""What a training checkpoint says about its network, and how to rebuild it."""

from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..core.imports import importing_from
from ..core.packaged import SHIPPED, weights_path
from ..core.shapes import size_of
from ..io.files import FileError, PathLike, naming
from ..nn.heads import LerayHead, WaveletHead
from ..nn.outputs import final_flow
from .learned_prior import LearnedPrior
from .prior_training import PriorTraining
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
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(f"{spec['class_path']} is not a torch.nn.Module, data term or prior")
    arguments = {**spec.get("init_args", {}), **spec.get("dict_kwargs", {})}
    if kind is RAFT:  # the checkpoint has the weights, and those it started from may be gone
        arguments.pop("weights", None)
        arguments.setdefault("bounded", False)  # release 0.1.0 had no such argument
    built = kind(**{key: _build(value) for key, value in arguments.items()})
    if isinstance(built, LerayHead | WaveletHead) and "key" not in arguments:
        del built.key  # release 0.1.0 had no such argument, and took every item for a flow
    return built


def _prior_in(network: nn.Module) -> LearnedPrior | None:
    """A copy that keeps no record of its solves, so that threads can share it."""
    for module in network.modules():
        if isinstance(module, LearnedPrior):
            with torch.random.fork_rng(devices=[]):
                prior = LearnedPrior(module.widths, module.version)
            prior.load_state_dict(module.state_dict())
            return prior.to(module.network.last.weight.device).eval()
    return None


class TrainedNetwork(nn.Module):
    """A network that returns its final flow alone. `reference` says where the vectors sit."""

    def __init__(self, network: nn.Module, reference: str) -> None:
        super().__init__()
        self.network, self.reference = network, reference

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        return final_flow(self.network(frame0, frame1), size_of(frame0))

    @property
    def prior(self) -> LearnedPrior | None:
        """Its learned prior, if it is nothing but the solver with one."""
        return _prior_in(self) if isinstance(self.network, PriorTraining) else None


def read_checkpoint(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What `describe` stored, and the network's own weights."""
    if not weights_path(path).exists() and not Path(path).suffix:
        network, first, *later = SHIPPED
        names = f"{network} and {first} (or {', '.join(later)})"
        raise FileError(f"{path}: no such file; the shipped weights are {names}")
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
    with naming(path), torch.random.fork_rng(devices=[]), importing_from(Path(), first=False):
        network = _build(entry["network"])
        network.load_state_dict(weights)
    return network


def load_network(path: PathLike) -> TrainedNetwork:
    """Load a trained flow network, on the CPU and in evaluation mode.

    Args:
        path: `"compact"` for the shipped network, or a checkpoint of `torchfbm train`. A network of
            your own must be importable, or lie in the working folder.

    Returns:
        A module from two frames, `(B, C, H, W)` with grey levels from 0 to 1, to their flow,
        `(B, 2, H, W)`. Its `reference` says where the vectors sit.

    Example:
        >>> import torchfbm
        >>> network = torchfbm.models.load_network("compact")
        >>> frame0, frame1, _ = torchfbm.data.random_pair((64, 80))
        >>> network(frame0, frame1).shape, network.reference
        (torch.Size([1, 2, 64, 80]), 'midpoint')
    """
    entry, weights = read_checkpoint(path)
    return TrainedNetwork(restore(path, entry, weights), entry["reference"]).eval()


def load_prior(path: PathLike = "prior") -> LearnedPrior:
    """Load a trained prior, to pass as the `prior` of `estimate`.

    Args:
        path: `"prior2"` for the shipped one that is the more accurate; `"prior"` for the first,
            which keeps its results; or a checkpoint of `torchfbm train`.

    Returns:
        A `models.LearnedPrior`, on the CPU and in evaluation mode.
    """
    if (prior := _prior_in(load_network(path))) is None:
        raise FileError(f"{path}: holds no learned prior; load it with load_network")
    return prior
