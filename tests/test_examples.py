"""Each example runs as a script, draws its figure, and shows what its text says."""

import runpy

import matplotlib.pyplot as plt
import pytest
import torch

from torchfbm.analysis import divergence, end_point_error, rmse

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")]


@pytest.fixture
def run(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))

    def example(name):
        with torch.random.fork_rng():
            variables = runpy.run_path(str(root / "examples" / f"{name}.py"), run_name="__main__")
        assert [path.name for path in tmp_path.iterdir()] == [f"{name}.png"]
        return variables

    return example


def error(flow, truth):
    return end_point_error(flow, truth).mean()


def test_every_example_has_a_test(root):
    assert [p.name for p in root.glob("examples/*.py") if f"test_{p.stem}" not in globals()] == []


def test_first_pair(run):
    v = run("first_pair")
    assert v["error"] < 0.04 * v["motion"]


def test_recording(run):
    v = run("recording")
    assert v["run"].u.units == "mm/s"
    assert v["error"] < 0.15 * (v["true_u"] ** 2 + v["true_v"] ** 2).mean() ** 0.5


def test_uncertainty(run):
    v = run("uncertainty")
    result, seeded = v["result"], v["seeded"]
    assert 0.93 < v["inside"].float().mean() < 0.99
    assert not result.measured[86:106, 86:106].any()
    assert result.std[:, ~seeded].median() > 5 * result.std[:, seeded].median()


def test_several_frames(run):
    v = run("several_frames")
    assert error(v["together"], v["eddies"]) < 0.7 * error(v["alone"], v["eddies"])
    assert error(v["ensemble"], v["steady"]) < 0.2 * error(v["single"], v["steady"])


def test_flow_from_tracks(run):
    v = run("flow_from_tracks")
    assert v["error"](v["result"].flow) < 0.8 * v["error"](v["best"])
    assert (v["result"].outliers != v["spurious"]).sum() <= 2
    assert 0.9 < v["covered"] < 0.99


def test_map_by_hand(run):
    v = run("map_by_hand")
    assert v["errors"][-1] < 0.08 < 0.3 < v["bare_errors"][-1]
    assert v["solver_error"] == pytest.approx(v["errors"][-1], rel=0.2)


def test_own_prior(run):
    v = run("own_prior")
    assert error(v["own"], v["truth"]) < 0.7 * error(v["default"], v["truth"])
    assert error(v["eddies_own"], v["eddies"]) > 2 * error(v["eddies_default"], v["eddies"])


def test_train_a_network(run):
    v = run("train_a_network")
    assert v["errors"][-1] < 0.9 * v["bare_errors"][-1] < 0.4


def test_network_for_sensors(run):
    v = run("network_for_sensors")
    assert v["errors"]["with the layer"] < 0.75 * v["errors"]["plain network"]


def test_prior_in_deepinv(run):
    v = run("prior_in_deepinv")
    assert v["error"] < 0.1
    flow = v["flow"].clone().requires_grad_()
    misfit = (v["physics"].A(flow) - v["measured"]).square().sum() / 2
    pulls = [
        torch.autograd.grad(x, flow)[0] for x in (misfit, v["NOISE"] ** 2 * v["prior"](flow).sum())
    ]
    assert sum(pulls).norm() < 0.01 * pulls[0].norm()  # it is the optimum


def test_surrogate_with_walls(run):
    v = run("surrogate_with_walls")
    plain, headed = v["flows"].values()
    assert rmse(headed, v["truth"]).mean() < rmse(plain, v["truth"]).mean() < 0.05
    assert divergence(headed, **v["channel"]).abs().max() < 1e-4
    for flow, conserves in ((headed, True), (plain, False)):
        sections = flow[:, 0].sum(1)
        flux = sections + sections.roll(1, 1)  # through the faces between the cells
        assert (flux.std(1) < 1e-4 * flux.mean(1)).all() == conserves
