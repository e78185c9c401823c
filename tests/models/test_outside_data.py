import csv

import pytest

from torchfbm import estimate
from torchfbm.analysis import vorticity
from torchfbm.cli.main import main
from torchfbm.io import read_image
from torchfbm.models import load_prior

pytestmark = pytest.mark.slow


def class_errors(folder, out, words):
    assert main(["benchmark", str(folder / "classes"), "--out", str(out), *words.split()]) == 0
    with (out / "results.csv").open() as file:
        return {(r["method"], r["class"]): float(r["epe"]) for r in csv.DictReader(file)}


def test_compact_on_turbulence(outside_data, tmp_path):
    errors = class_errors(outside_data, tmp_path, "--method compact")
    assert errors["compact", "DNS_turbulence"] < 0.06
    assert errors["compact", "SQG"] < 0.09


def test_the_learned_prior_gains_a_tenth_and_loses_no_class(outside_data, tmp_path):
    errors = class_errors(outside_data, tmp_path, "--method accurate learned --noise 0.05")
    pairs = [(errors["learned", kind], e) for (m, kind), e in errors.items() if m == "accurate"]
    assert len(pairs) == 8
    assert all(learned <= default for learned, default in pairs)
    learned, default = map(sum, zip(*pairs, strict=True))
    assert learned < 0.9 * default


def test_the_second_prior_gains_more(outside_data, tmp_path):
    errors = class_errors(outside_data, tmp_path, "--method accurate prior prior2 --noise 0.05")
    kinds = {kind for _, kind in errors}
    assert all(errors["prior2", kind] <= errors["accurate", kind] for kind in kinds)
    first, second = (sum(errors[name, kind] for kind in kinds) for name in ("prior", "prior2"))
    assert second < 0.985 * first


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
def test_the_second_prior_draws_no_eddies_in_a_real_free_stream(outside_data):
    frames = [read_image(outside_data / "lab" / f"karman_{name}.bmp") for name in "ab"]
    plain, learned = (
        vorticity(estimate(*frames, prior=prior).flow[None])[..., 560:700, 100:950].std()
        for prior in (None, load_prior("prior2"))
    )
    assert learned < plain
