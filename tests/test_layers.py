"""Imports point down the layers of docs/architecture.md, and form no circle."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "torchfbm"
LAYERS = [
    "core",
    "ops",
    "solvers",
    "images",
    "terms priors",
    "analysis io",
    "data",
    "flow",
    "nn",
    "inverse models",
    "plot sequence",
    "experiments",
    "lightning",
    "cli",
    "__main__",
]
RANK = {name: rank for rank, row in enumerate(LAYERS) for name in row.split()}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


SOURCES = {module_name(path): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def imports(module, source):
    """The absolute names that a module imports, also inside its functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def upward(module, source):
    """Those of our own names that are not in the module's package or in a layer below it."""
    own = module.split(".")[1]
    ours = (name.split(".") for name in imports(module, source) if name.startswith("torchfbm"))
    return [
        ".".join(parts)
        for parts in ours
        if parts[1:2] not in ([own], ["__version__"])
        and RANK.get("".join(parts[1:2]), len(LAYERS)) >= RANK[own]
    ]


def test_imports_point_down():
    found = {m: upward(m, source) for m, source in SOURCES.items() if m != "torchfbm.__init__"}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from ..nn.dfd import DFDLoss",
        "from .. import nn",
        "from .. import estimate",
        "import torchfbm",
        "from ..priors import FractionalBrownian",
        "def late():\n    import torchfbm.cli.main",
    ],
)
def test_an_upward_import_is_found(source):
    assert upward("torchfbm.terms.new", source)


def test_no_modules_import_each_other():
    def home(name):
        while name not in SOURCES and f"{name}.__init__" not in SOURCES:
            name = name.rpartition(".")[0]
        return name if name in SOURCES else f"{name}.__init__"

    graph = {
        module: {home(name) for name in imports(module, source) if name.startswith("torchfbm.")}
        for module, source in SOURCES.items()
    }
    graph["torchfbm.__init__"] = set()  # its names load on first use
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_only_the_command_line_reaches_into_the_c_library():
    assert [m for m, source in SOURCES.items() if "ctypes" in source] == ["torchfbm.cli.heap"]


def test_the_manuals_picture_shows_these_layers():
    picture = (PACKAGE.parent / "docs/figures/layers.svg").read_text("utf-8")
    rows = {}
    for y, name in re.findall(r'class="package" x="\d+" y="(\d+)"[^>]*>(\w+)<', picture):
        rows.setdefault(int(y), []).append(name)
    assert [" ".join(rows[y]) for y in sorted(rows, reverse=True)] == LAYERS[:-1]
