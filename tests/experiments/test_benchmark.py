import csv

import pytest

from torchfbm.experiments.base import bracket_minimum
from torchfbm.lightning.benchmark import load_experiment, main

SMALL = {
    "restoration": ["size=32", "draws=1"],
    "linear": ["size=16"],
    "elliptic": ["size=16", "resolution=4", "max_iterations=3"],
    "directionality": ["size=16", "draws=100"],
    "volume": ["size=16"],
}


def run(root, name, out, *overrides):
    return main(["--config", str(root / "configs" / f"{name}.yaml"), "--out", str(out), *overrides])


def test_the_papers_table_resumes(root, tmp_path, capsys):
    small = [
        "size=32",
        "peak=2",
        "hurst=[1]",
        "methods=[A, E, truncated, estimate]",
        "tolerance=1e-2",
    ]
    assert run(root, "paper", tmp_path, *small) == 0
    with (tmp_path / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["hurst", "method", "weight", "rmse", "mbae", "sae", "seconds"]
    assert [row["method"] for row in rows] == ["A", "E", "truncated", "estimate"]
    assert all(0 < float(row["rmse"]) < 0.5 for row in rows)
    assert len(list(tmp_path.glob("*.png"))) == 4
    (tmp_path / "H1-estimate.pt").unlink()
    capsys.readouterr()
    assert run(root, "paper", tmp_path, *small) == 0
    assert capsys.readouterr().out.count("done in") == 1
    assert run(root, "paper", tmp_path, *small, "seed=1") == 2
    assert "holds results for seed = 0, not 1" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
@pytest.mark.parametrize("name", SMALL)
def test_the_other_papers(root, tmp_path, name):
    assert run(root, name, tmp_path, *SMALL[name]) == 0
    assert len((tmp_path / "results.csv").read_text().splitlines()) > 3
    assert (tmp_path / "figure.png").stat().st_size > 5000


def test_the_quick_config_needs_no_search(root):
    quick = load_experiment(root / "configs" / "paper_quick.yaml")
    assert set(quick.weights) == set("ABCDE")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("wavlet=db4", "did you mean 'wavelet'"),
        ("size=200", "use (256, 256)"),
        ("size=big", 'key "size"'),
        ("wavelet=db4", "too rough"),
        ("methods=[F]", "must be one of 'A'"),
    ],
)
def test_a_bad_config_says_what_would_work(root, tmp_path, capsys, override, message):
    assert run(root, "paper", tmp_path / "out", override) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("best", [1e-4, 0.7, 300])
def test_the_search_brackets_its_optimum(best):
    assert bracket_minimum(lambda x: x / best + best / x, 1.0) == pytest.approx(best, rel=0.03)
