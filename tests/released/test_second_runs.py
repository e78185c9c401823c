"""Runs of 0ab1771, in each format and of each kind, open whole and are not solved again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

from tests.released.write_runs import OTHERS, POOLED, RUNS, words
from torchfbm import open_run
from torchfbm.cli.main import main
from torchfbm.io import read_field


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "0ab1771-runs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", RUNS | OTHERS | POOLED)
def test_a_finished_run_stays_as_it_is(kind):
    def results():
        paths = (p for p in Path(kind).iterdir() if p.suffix != ".json" and p.name[0] != ".")
        return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in paths if p.stem != "statistics"}

    before = results()
    assert before
    assert main(words(kind)) == 0
    assert results() == before


@pytest.mark.parametrize("kind", [*RUNS, *POOLED, "turned", "stretched"])
def test_a_run_opens_in_its_units(kind):
    speed = {"txt": 2 * 0.5 / 0.1, "turned": -2 * 30}.get(kind, 2)
    assert open_run(kind).isel(time=0).u.compute().median() == pytest.approx(speed, rel=0.02)


def test_a_series_keeps_its_error_bars_and_its_acceleration():
    field, stored = read_field("series/f0.nc"), xarray.load_dataset("series/f0.nc")
    names = {"flow": ["u", "v"], "std": ["u_std", "v_std"], "acceleration": ["ax", "ay"]}
    for name, parts in names.items():
        np.testing.assert_array_equal(getattr(field, name), stored[parts].to_array().squeeze())


def test_a_half_finished_ensemble_resumes():
    assert len(list(Path("unfinished").glob(".ensemble-*"))) == 3
    assert main([*words("ensemble")[:-1], "unfinished"]) == 0
    assert not list(Path("unfinished").glob(".ensemble-*"))
    new, old = (read_field(f"{name}/ensemble.nc") for name in ("unfinished", "ensemble"))
    truth = np.array([2, 0])[:, None]
    errors = [np.abs(field.flow[:, old.measured] - truth).mean() for field in (new, old)]
    assert errors[0] <= 1.03 * errors[1] + 1e-3
