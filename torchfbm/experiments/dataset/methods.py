"""From the name of an estimator to a function of two frames."""

import hashlib
import importlib.util
import inspect
import pkgutil
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import __version__
from ...core.imports import importing_from
from ...core.packaged import SHIPPED, weights_path
from ...data.datasets import scale_pair
from ...flow.estimate import estimate
from ...flow.presets import PRESETS
from ...flow.result import FlowWarning
from ...models.checkpoint import TrainedNetwork, load_network
from ..arguments import METHODS
from .peers import PEERS, in_byte_range

# From both frames, (2, H, W) with their file's grey levels, and which pixels count if not all.
Solve = Callable[[Tensor, Tensor | None], Any]


class Method(NamedTuple):
    """`reference` is where its vectors sit. `stamp` changes whenever its results may."""

    solve: Solve
    reference: str
    stamp: str


def _digest(path: Path | str | None) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if path else ""


def _installed(peer: str) -> bool:
    return importlib.util.find_spec(PEERS[peer].module.partition(".")[0]) is not None


def expand(names: Sequence[str]) -> list[str]:
    """Each method once, with "peers" as those that are installed."""
    peers = list(filter(_installed, PEERS))
    if "peers" in names and not peers:
        raise ValueError("no peer is installed; run pip install '.[bench]'")
    return list(dict.fromkeys(n for name in names for n in (peers if name == "peers" else [name])))


def _solver(
    device: torch.device, options: dict[str, Any], both: Tensor, mask: Tensor | None
) -> Any:
    with warnings.catch_warnings(action="ignore", category=FlowWarning):
        return estimate(*both.to(device), mask=mask, **options).flow.cpu()


def _network(network: nn.Module, device: torch.device, both: Tensor, mask: Tensor | None) -> Any:
    with torch.no_grad():
        return network(*scale_pair(both, mask)[:, None, None].to(device)).cpu()


def _peer(name: str) -> Method:
    peer = PEERS[name]
    if not _installed(name):
        raise ValueError(f"the peer {name} is not installed; run pip install {peer.package}")
    import_module(peer.module)  # now, so that it is not timed
    stamp = str(getattr(sys.modules[peer.module.partition(".")[0]], "__version__", ""))
    return Method(lambda both, mask: peer.solve(*in_byte_range(both)), peer.reference, stamp)


def _import(name: str, file: Path | None) -> Any:
    if file is None:
        return pkgutil.resolve_name(name)
    own_name = f"{file.stem} ({hashlib.sha256(bytes(file)).hexdigest()[:6]})"  # it hides no module
    spec: Any = importlib.util.spec_from_file_location(own_name, file)
    module = sys.modules[own_name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return getattr(module, name.rpartition(":")[2])


def _callable(name: str, reference: str, device: torch.device) -> Method:
    source = name.rpartition(":")[0]
    file = Path(source) if source.endswith(".py") else None
    home = file.parent if file else Path()
    try:
        with importing_from(home):
            found = _import(name, file)
            found = found() if isinstance(found, type) else found
    except Exception as error:  # the user's module may raise anything
        raise ValueError(
            f"--method {name}: cannot be imported ({type(error).__name__}: {error})"
        ) from error
    if not callable(found):
        raise ValueError(f"--method {name}: is a {type(found).__name__}, which cannot be called")
    reference, stamp = getattr(found, "reference", reference), _digest(file or _source_of(found))
    is_network = isinstance(found, nn.Module)
    found = TrainedNetwork(found, reference).to(device).eval() if is_network else found

    @importing_from(home)  # it may import more once it is called
    def solve(both: Tensor, mask: Tensor | None) -> Any:
        return _network(found, device, both, mask) if is_network else found(*both.numpy().copy())

    return Method(solve, reference, stamp)


def _source_of(function: Any) -> str | None:
    return getattr(inspect.getmodule(getattr(function, "func", function)), "__file__", None)


def load_method(name: str, reference: str, device: torch.device) -> Method:
    """Our solver puts its vectors at `reference`, and so must a callable that names no other."""
    if name in PRESETS:
        options: dict[str, Any] = {"preset": name, "reference": reference}
        return Method(partial(_solver, device, options), reference, __version__)
    if name in PEERS:
        return _peer(name)
    name = "prior" if name == "learned" else name
    if name in SHIPPED or Path(name).is_file() or name.endswith((".ckpt", ".pt")):
        if name.endswith(".py"):
            raise ValueError(f"--method {name}: name the function too, as in {name}:flow")
        network = load_network(name).to(device)
        stamp = _digest(weights_path(name))
        if (prior := network.prior) is not None:
            options = {"prior": prior, "reference": reference}
            return Method(partial(_solver, device, options), reference, __version__ + stamp)
        return Method(partial(_network, network, device), network.reference, stamp)
    if "." not in name and ":" not in name:
        raise ValueError(f"--method {name}: is unknown; give {METHODS}")
    return _callable(name, reference, device)
