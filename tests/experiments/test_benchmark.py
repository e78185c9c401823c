import csv

import numpy as np
import pytest
import torch

from tests.helpers import seeded
from torchfbm import nn
from torchfbm.experiments.base import bracket_minimum
from torchfbm.experiments.elliptic import SOLVER, Elliptic, Survey, ground_truth
from torchfbm.experiments.paper import Paper
from torchfbm.inverse import observe
from torchfbm.lightning.benchmark import load_experiment, main

pytestmark = pytest.mark.slow


def run(root, name, out, *overrides):
    return main(["--config", str(root / "configs" / f"{name}.yaml"), "--out", str(out), *overrides])


def read_rows(folder):
    def number(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    with (folder / "results.csv").open() as file:
        return [{key: number(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


@pytest.fixture
def table(root, tmp_path):
    def rows(name, *overrides):
        assert run(root, name, tmp_path, *overrides) == 0
        assert (tmp_path / "figure.png").stat().st_size > 5000
        return read_rows(tmp_path)

    return rows


@pytest.mark.slow
@pytest.mark.parametrize("task", ["sensors", "sensors_noisy"])
def test_the_layer_helps_to_find_a_field_from_sensors(table, task):
    small = "size=[24,24]", "steps=12", "widths=[8,8]", "seeds=1", "simulations=2", "test_count=4"
    errors = {row["arm"]: float(row["error"]) for row in table(task, *small)}
    assert max(errors[arm] for arm in ("reconstruct", "layer")) < 0.75 * errors["leray"]
    assert errors["layer"] != errors["prior"]


def test_the_projector_helps_to_super_resolve_a_channel(table):
    rows = table("channel", "size=[24,40]", "steps=40", "width=8", "seeds=1")
    none, central, spectral, pixels = rows
    for row in (central, spectral):
        assert row["error"] < none["error"] < pixels["error"]
        measure = f"{row['projector']} divergence"
        assert row[measure] < 1e-3 * none[measure]


def test_the_papers_table_resumes(root, tmp_path, capsys):
    small = [
        "size=32",
        "peak=2",
        "hurst=[1]",
        "methods=[A, E, truncated, estimate]",
        "tolerance=1e-2",
    ]
    assert run(root, "paper", tmp_path, *small) == 0
    rows = read_rows(tmp_path)
    assert list(rows[0]) == ["hurst", "method", "weight", "rmse", "mbae", "sae", "seconds"]
    assert [row["method"] for row in rows] == ["A", "E", "truncated", "estimate"]
    truth = Paper(size=32, peak=2).pair(1.0).flow
    for row in rows:
        flow = torch.load(tmp_path / f"H1-{row['method']}.pt", weights_only=True)["flow"]
        assert row["rmse"] == pytest.approx(
            (flow - truth).square().sum(1).mean().sqrt().item(), rel=1e-5
        )
    a, e, truncated, fitted = (row["rmse"] for row in rows)
    assert 0.1 < e < 0.9 * min(a, truncated) < 0.25  # the true H beats H = 0, and no prior
    assert fitted < 1.1 * e
    assert len(list(tmp_path.glob("*.png"))) == 4
    (tmp_path / "H1-estimate.pt").unlink()
    capsys.readouterr()
    assert run(root, "paper", tmp_path, *small) == 0
    assert capsys.readouterr().out.count("done in") == 1
    assert run(root, "paper", tmp_path, *small, "seed=1") == 2
    assert "holds results for seed = 0, not 1" in capsys.readouterr().err


def test_restoration_comes_close_to_the_wiener_filter(table):
    psnr = {
        row["method"]: row["mean PSNR (dB)"] for row in table("restoration", "size=64", "draws=1")
    }
    assert psnr.pop("observed") == pytest.approx(23.4, abs=0.2)
    assert 25.5 < psnr["wiener"] < 27.5
    assert psnr.pop("wiener") - 0.1 < psnr.pop("restore") > max(psnr.values()) > 25


def test_linear_estimates_improve_with_scale_and_with_the_data(table):
    rows = table("linear", "size=16")
    errors = np.array([[row[f"scale {s}"] for s in range(1, 5)] for row in rows]).reshape(2, 3, 4)
    assert (np.diff(errors, axis=2) < 0).all()
    assert (np.diff(errors[..., -1], axis=1) > 0).all()  # exact, noisy, then partial
    assert errors[0, 0, -1] < 1e-12
    # The Riesz potential loses the mean, and with it all that the exact case of example 2 lacks.
    truth = nn.RieszBesselPrior(0, -0.75, True).sample(16, generator=seeded(), dtype=torch.float64)
    assert errors[1, 0, -1] == pytest.approx(16 * truth.mean().abs() / truth.norm())


def test_permeabilities_explain_the_readings(table, tmp_path):
    *rows, zero, uniform, interpolated = table(
        "elliptic", "size=16", "resolution=8", "max_iterations=25"
    )
    (truth, source), points = (
        ground_truth(16),
        torch.cartesian_prod(*[torch.linspace(0.05, 0.95, 7).double()] * 2),
    )
    readings = observe(SOLVER(truth, source), points) + torch.randn(49, generator=seeded())
    assert [row["prior"] for row in rows] == ["gaussian-wavelet", "sparse-besov", "trigonometric"]
    for row in rows:
        u = torch.load(tmp_path / f"{row['prior']}.pt", weights_only=True)["field"]
        misfits = [
            (observe(SOLVER(x, source), points) - readings).square().sum() / 2 for x in (u, 0 * u)
        ]
        assert row["misfit"] == pytest.approx(misfits[0].item(), rel=1e-4)
        assert row["misfit"] < 1e-2 * misfits[1]
        assert row["RMS error"] == pytest.approx((u - truth).square().mean().sqrt().item())
        miss = SOLVER(u, source) - SOLVER(truth, source)
        assert row["pressure error"] == pytest.approx(miss.square().mean().sqrt().item())
        assert row["pressure error"] < 0.6 * uniform["pressure error"]
        assert row["gap to finite differences"] < 1e-6
    assert zero["RMS error"] == pytest.approx(truth.square().mean().sqrt().item())
    levels = [SOLVER(0 * truth + level, source) for level in torch.linspace(-2, 1, 61).tolist()]
    least = min((observe(p, points) - readings).square().sum().item() / 2 for p in levels)
    assert 0.99 * least < uniform["misfit"] <= least < zero["misfit"]
    assert interpolated["pressure error"] < 0.6 * uniform["pressure error"]
    assert rows[1]["non-zero"] < rows[0]["non-zero"] == 64
    assert rows[2]["misfit"] < 49 / 2  # what the noise alone would leave


def test_the_uniform_baseline_survives_readings_of_the_wrong_sign():
    survey = Survey(16, 1.0, seeded())
    survey.readings = -survey.readings
    misfit = survey.baselines()["none: the best uniform u"]["misfit"]
    assert misfit == pytest.approx(survey.readings.square().sum().item() / 2, rel=1e-3)


def test_finite_differences_show_up_a_wrong_adjoint(monkeypatch):
    experiment, survey = Elliptic(size=16, resolution=8), Survey(16, 1.0, seeded())
    right = survey.predict
    monkeypatch.setattr(survey, "predict", lambda u: right(1.1 * u - 0.1 * u.detach()))
    gap = experiment._gap_to_differences(nn.BesovPrior(1.5, 2), survey)
    assert gap == pytest.approx(0.1, rel=1e-3)


def test_directionality_follows_theorem_3(table):
    isotropic, anisotropic, unidirectional, *waves = table("directionality", "size=32", "draws=300")
    assert isotropic["mean"] < 0.2 < 0.45 < anisotropic["mean"] < 0.6 < 0.8 < unidirectional["mean"]
    assert (isotropic["rejected at 0.5"], unidirectional["rejected at 0.5"]) == (1, 0)
    assert len(waves) == 5
    assert [w["mean"] for w in waves] == pytest.approx([w["theorem 3"] for w in waves], abs=0.03)


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
def test_the_volume_beats_its_tuned_peers(table):
    ours, *peers = table("volume", "size=24")
    assert ours["method"] == "torchfbm"
    assert 0.1 < ours["error (px)"] < 0.8 * min(row["error (px)"] for row in peers) < 0.4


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
