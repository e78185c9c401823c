import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.helpers import error, seeded, uniform
from torchfbm import estimate
from torchfbm.cli.main import main
from torchfbm.data import particle_pair
from torchfbm.experiments.dataset import methods
from torchfbm.experiments.dataset.cases import choose_listed, find_cases
from torchfbm.experiments.dataset.peers import in_byte_range, moved_to
from torchfbm.io import FileError, read_flo, read_image, write_flo
from torchfbm.lightning.benchmark import main as script
from torchfbm.models import load_network

pytestmark = pytest.mark.slow

SHIFTS = {"jet_01": (3, 0), "jet_02": (0, 1), "wake_Re40_01": (-1.2, 1.6)}
MINE = """
import pathlib
import numpy as np
import torch

def still(frame0, frame1):
    with open("calls", "a") as calls:
        print(float(frame0.std()), file=calls)
    if pathlib.Path("stop").exists() and len(pathlib.Path("calls").read_text().split()) == 2:
        raise KeyboardInterrupt
    return np.zeros((2, *frame0.shape))

def opencv_style(frame0, frame1):
    return np.broadcast_to([3.0, 0.0], (*frame0.shape, 2))

def components(frame0, frame1):
    return torch.full(frame0.shape, 3.0), torch.zeros(frame0.shape)

class Network(torch.nn.Module):
    def forward(self, frame0, frame1):
        assert frame0.shape[:2] == (1, 1) and frame0.max() <= 1
        return [torch.cat([3 + 0 * frame0, 0 * frame0], 1)]

def picky(frame0, frame1):
    flow = np.zeros((2, *frame0.shape))
    flow[0, 3, 3] = np.nan if frame0[0, 0] == 255 else 0
    return flow

def coarse(frame0, frame1):
    return np.zeros((2, 5, 5))
"""


def write_pair(name, shift, seed=0):
    flow = uniform((48, 56), *shift)
    pair = particle_pair(flow, generator=seeded(seed))
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    for side in (0, 1):
        image = (255 * pair[side][0, 0]).byte().numpy()
        image[0, 0] = 255 * name.endswith("02")
        Image.fromarray(image).save(f"{name}_img{side + 1}.png")
    write_flo(f"{name}_flow.flo", flow[0])


@pytest.fixture(autouse=True)
def dataset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, (name, shift) in enumerate(SHIFTS.items()):
        write_pair(f"data/{name}", shift, seed)
    Path("mine.py").write_text(MINE)


def run(words=""):
    return main(["benchmark", "data", "--out", "out", *words.split()])


def rows(name="results"):
    with Path(f"out/{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def errors(name="results", key="class"):
    return {row[key]: float(row["epe"]) for row in rows(name)}


def calls():
    return Path("calls").read_text().split()


def test_the_default_is_our_solver_and_the_script_does_the_same(capsys):
    assert run() == 0
    assert "| jet | 2 |" in capsys.readouterr().out
    for row in rows("pairs"):
        frames = (read_image(f"data/{row['pair']}_img{i}.png") for i in (1, 2))
        truth = torch.from_numpy(read_flo(f"data/{row['pair']}_flow.flo"))
        assert float(row["epe"]) == pytest.approx(error(estimate(*frames).flow, truth[None]), 1e-3)
        assert (row["method"], float(row["seconds"]) > 0) == ("accurate", True)
    assert Path("out/figure.png").stat().st_size > 5000
    first = errors()
    assert script(["data", "--out", "out", "--overwrite"]) == 0
    assert errors() == first


def test_a_class_has_the_mean_of_its_pairs():
    assert run("--method mine.py:still") == 0
    assert errors() == pytest.approx({"jet": 2, "wake": 2})
    assert errors("pairs", "pair") == pytest.approx({"jet_01": 3, "jet_02": 1, "wake_Re40_01": 2})
    angle = np.degrees(np.arctan([3, 1])).mean()
    assert [float(rows()[0][key]) for key in ("rmse", "mbae")] == pytest.approx([2, angle])


@pytest.mark.parametrize(
    "method", ["mine.py:opencv_style", "mine:components", "mine.components", "mine.py:Network"]
)
def test_callables_may_return_any_usual_layout(method, monkeypatch):
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    before = list(sys.path)
    assert run(f"--method {method}") == 0
    assert errors("pairs", "pair")["jet_01"] == 0
    assert errors("pairs", "pair")["jet_02"] == pytest.approx(10**0.5)
    assert sys.path == before


def test_networks_and_peers_find_a_shift():
    assert run("--method compact learned fast torchfbm.estimate peers") == 0
    found = {row["method"]: float(row["epe"]) for row in rows() if row["class"] == "wake"}
    assert list(found)[-3:] == ["openpiv", "dis", "tvl1"]
    assert max(found.values()) < 0.4
    frames = torch.tensor(np.stack([read_image(f"data/wake_Re40_01_img{i}.png") for i in (1, 2)]))
    flow = load_network("compact")(*(frames / 255)[:, None, None])
    assert found["compact"] == pytest.approx(error(flow, uniform((48, 56), -1.2, 1.6)), 1e-3)


def test_a_missing_peer_is_named(monkeypatch, capsys):
    monkeypatch.setattr(methods, "_installed", lambda peer: peer == "dis")
    assert methods.expand(["fast", "peers", "dis"]) == ["fast", "dis"]
    assert run("--method openpiv") == 2
    assert "pip install openpiv" in capsys.readouterr().err
    assert not Path("out").exists()


def test_unknown_and_masked_vectors_are_left_out():
    truth, mask = read_flo("data/jet_01_flow.flo"), np.ones((48, 56))
    truth[:, :10], truth[:, :, 50:], mask[:, 50:] = np.nan, 40, 0
    write_flo("data/jet_01_flow.flo", truth)
    np.save("data/jet_01_mask.npy", mask)
    assert run("--method mine.py:still") == 0
    assert (float(rows("pairs")[0]["epe"]), int(rows("pairs")[0]["vectors"])) == (3, 38 * 50)


def test_a_pair_with_no_truth_is_named_and_skipped(capsys):
    Path("data/jet_02_flow.flo").unlink()
    assert run("--method mine.py:still") == 0
    assert "jet_02: skipped, as it has no true flow" in capsys.readouterr().err
    assert "jet_02" in Path("out/table.md").read_text()
    assert errors() == pytest.approx({"jet": 3, "wake": 2})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: Path("data/jet_02_img2.png").unlink(), "lacks its second frame"),
        (lambda: Path("data/jet_02_img2.png").write_bytes(b"no image"), "jet_02_img2.png"),
        (lambda: write_flo("data/jet_02_flow.flo", np.zeros((2, 9, 9))), "must hold 56 x 48"),
        (lambda: write_flo("data/jet_02_flow.flo", np.full((2, 48, 56), np.nan)), "no known"),
    ],
)
def test_a_damaged_pair_costs_only_itself(damage, message, capsys):
    damage()
    assert run("--method mine.py:still") == 1
    assert message in capsys.readouterr().err
    assert errors() == pytest.approx({"jet": 3, "wake": 2})


def test_a_method_gains_nothing_by_failing(capsys):
    assert run("--method mine.py:picky") == 1
    assert "jet_02: mine.py:picky failed" in capsys.readouterr().err
    assert [(row["failed"], row["epe"][:1]) for row in rows()] == [("1", ""), ("0", "2")]
    assert "| all pairs | 3 | failed on 1 |" in Path("out/table.md").read_text()


def test_it_resumes_and_redoes_only_what_changed():
    Path("stop").touch()
    assert run("--method mine.py:still") == 130
    assert run("--method mine.py:still") == 0
    assert len(calls()) == 2 + 2
    assert run("--method mine.py:still mine.py:components") == 0
    assert len(calls()) == 4
    write_flo("data/jet_01_flow.flo", np.ones((2, 48, 56)))
    assert run("--method mine.py:still") == 0
    assert (len(calls()), errors("pairs", "pair")["jet_01"]) == (5, pytest.approx(2**0.5))
    Path("mine.py").write_text(MINE.replace("return np.zeros", "return 1 + np.zeros"))
    assert run("--method mine.py:still") == 0
    assert (len(calls()), errors("pairs", "pair")["jet_01"]) == (8, 0)


def test_noise_has_its_size_and_depends_on_the_pair_alone():
    assert run("--method mine.py:still --noise 0 0.2") == 0
    clean, noisy = np.array(calls(), float).reshape(3, 2).T
    assert np.sqrt(noisy**2 - clean**2) == pytest.approx(0.2 * 255, rel=0.06)
    Path("one").write_text("wake_Re40_01")
    assert run("--method mine.py:still --noise 0.2 --list one --overwrite") == 0
    assert float(calls()[-1]) == noisy[-1]


def test_two_processes_give_the_result_of_one(root):
    assert run("--method fast mine.py:still --noise 0.02") == 0
    alone = [float(row["epe"]) for row in rows("pairs")]
    words = "data --out out --overwrite --method fast mine.py:still --noise 0.02 --processes 2"
    command = [sys.executable, root / "training" / "benchmark.py", *words.split()]
    subprocess.run(command, check=True, timeout=300, env=os.environ | {"PYTHONPATH": str(root)})
    assert [float(row["epe"]) for row in rows("pairs")] == pytest.approx(alone, abs=1e-4)
    assert len(calls()) == 6


def test_classes_come_from_sub_folders_or_else_from_names():
    names = ["DNS_turbulence_00001", "JHTDB_mhd1024_hd_00001", "backstep_Re800_00001", "0007"]
    for name in [*names, "x_a", "x_b"]:
        write_pair(f"flat/deep/{name}", (1, 0))
    kinds = ["deep", "DNS_turbulence", "JHTDB_mhd1024_hd", "backstep", "x_a", "x_b"]
    assert [case.kind for case in find_cases(Path("flat"))] == kinds
    for name in ("set/a/1", "set/b/1", "set/b/c/1"):
        write_pair(f"nested/{name}", (1, 0))
    Path("nested/set/b/loop").symlink_to(Path("nested").absolute())
    assert [case.kind for case in find_cases(Path("nested"))] == ["a", "b", "b/c"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("top/data/b/p_1_img1.tif\ttop/data/b/p_1_img2.tif\ttop/data/b/p_1_flow.flo\r\n", "b/p_1"),
        ("b\\p_1_img1.png b\\p_1_img2.png", "b/p_1"),
        ("# a note\n\n ./a/p_1 \n", "a/p_1"),
        ("p_1", "a/p_1,b/p_1"),
        ('"my run 2.5_flow.flo"', "a/my run 2.5"),
        ("my run 2.5", "a/my run 2.5"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_list_names_pairs_in_the_usual_ways(text, expected, encoding):
    for name in ("a/p_1", "b/p_1", "b/p_10", "a/my run 2.5"):
        write_pair(f"nested/{name}", (1, 0))
    Path("list").write_text(f"{text}\nc/p_1", encoding)
    chosen, unknown = choose_listed(find_cases(Path("nested")), Path("list"))
    assert (",".join(case.name for case in chosen), unknown) == (expected, ["c/p_1"])


def test_listed_pairs_that_are_absent_are_named(capsys):
    Path("list").write_text("jet_02\njet_09")
    assert run("--method mine.py:still --list list") == 1
    assert "jet_09" in capsys.readouterr().err
    assert errors() == {"jet": 1}


def test_names_stay_text():
    write_pair("data/=SUM(1)|$x^$<b>_01", (1, 0))
    assert run("--method mine.py:still") == 0
    assert rows()[0]["class"] == "'=SUM(1)|$x^$<b>"
    assert r"| =SUM(1)\|\$x^\$\<b\> | 1 |" in Path("out/table.md").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--method acurate", "is unknown; give a preset"),
        ("--method mine.py", "name the function too"),
        ("--method mine.py:absent", "has no attribute 'absent'"),
        ("--method nowhere.ckpt", "nowhere.ckpt: cannot read it"),
        ("--method mine.py:coarse", "must return a flow of shape (2, 48, 56)"),
        ("--noise 5", "such as 0.05"),
        ("--noise nan", "such as 0.05"),
        ("--list mine.py", "names no pair of the dataset"),
        ("--config linear --noise 0.1", "--noise is for a folder"),
        ("more", "give one FOLDER"),
    ],
)
def test_mistakes_end_in_one_line(words, message, capsys):
    assert run(words) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_another_dataset_s_results_are_kept(capsys):
    assert run("--method mine.py:still") == 0
    write_pair("other/jet_01", (1, 0))
    assert main(["benchmark", "other", "--out", "out"]) == 2
    assert "holds results for dataset" in capsys.readouterr().err
    assert json.loads(Path("out/run.json").read_text())["format_version"] == 1
    with pytest.raises(FileError, match="holds no pairs"):
        find_cases(Path("out"))


def test_vectors_move_along_their_paths():
    x = np.broadcast_to(np.arange(40.0) - 20, (8, 40))
    first = np.stack([0.2 * x, 0 * x])
    middle = moved_to(first, "first", "midpoint")
    np.testing.assert_allclose(middle[0], 0.2 * x / 1.1, atol=1e-3)
    np.testing.assert_allclose(
        moved_to(middle, "midpoint", "first")[..., 4:-4], first[..., 4:-4], atol=1e-3
    )


def test_peers_get_the_whole_contrast_of_any_frames():
    frames = torch.randint(200, (2, 40, 40), generator=seeded()).float()
    assert np.array_equal(in_byte_range(frames), frames)
    for other in (frames / 255, 100 * frames, frames - 50):
        np.testing.assert_allclose(in_byte_range(other), frames * 255 / 199, atol=1e-3)
    frames[0, 3, 3] = 65535
    assert in_byte_range(frames)[1].max() > 120


def test_a_callable_may_import_its_neighbours_late():
    Path("code").mkdir()
    Path("code/beside_it.py").write_text(MINE)
    Path("code/late.py").write_text(
        "def f(a, b):\n import beside_it\n return beside_it.still(a, b)"
    )
    assert run("--method code/late.py:f") == 0
    assert errors() == pytest.approx({"jet": 2, "wake": 2})


def test_experiments_go_by_name_and_by_the_released_abbreviation():
    assert script(["--c", "linear", "--out", "out", "size=8"]) == 0
    assert main(["benchmark", "--config", "linear", "size=8", "--out", "out"]) == 0
    assert "scale 1" in rows()[0]
