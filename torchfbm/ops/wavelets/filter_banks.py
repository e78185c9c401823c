"""pytorch-wavelets, whatever the version of setuptools.

It imports one function of pkg_resources, which setuptools 82 dropped. For the time of that import,
a module with just this function stands in.
"""

import importlib
import importlib.resources
import sys
import threading
import types
from typing import IO

from ...core.tracing import runs_while_compiling

_lock = threading.Lock()


def _resource_stream(package: str, name: str) -> IO[bytes]:
    return importlib.resources.files(package).joinpath(name).open("rb")


@runs_while_compiling
def load_pytorch_wavelets() -> bool:
    """After this, `import pytorch_wavelets` works."""
    with _lock:
        if "pytorch_wavelets" in sys.modules:
            return True
        stand_in = types.ModuleType("pkg_resources")
        vars(stand_in)["resource_stream"] = _resource_stream
        before = {name: sys.modules[name] for name in ["pkg_resources"] if name in sys.modules}
        sys.modules["pkg_resources"] = before.get("pkg_resources") or stand_in
        try:
            importlib.import_module("pytorch_wavelets")
        finally:
            del sys.modules["pkg_resources"]
            sys.modules.update(before)
    return True
