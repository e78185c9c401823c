import re
from importlib import import_module
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {
    f"{page.name}-{index}": code
    for page in PAGES
    for index, code in enumerate(
        re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    )
}


@pytest.mark.parametrize("name", SNIPPETS)
def test_snippets_run_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(SNIPPETS[name], {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


PACKAGES = [
    "nn",
    "analysis",
    "data",
    "io",
    "models",
    "lightning",
    "inverse",
    "solvers",
    "terms",
    "priors",
]


@pytest.mark.parametrize("package", ["", ".analysis.metrics", *(f".{p}" for p in PACKAGES)])
def test_every_public_name_is_in_the_reference(package):
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = import_module(f"torchfbm{package}").__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []
