import re
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from PIL import Image

from benchmarks.strewn import strew
from tests.helpers import seeded, uniform
from torchfbm import estimate
from torchfbm.cli.main import main
from torchfbm.data import thick_scene, turbulent_flow
from torchfbm.data.sheet import draw_spots
from torchfbm.images.seeding import random_half
from torchfbm.io import Calibration, FlowField, read_field, write_field
from torchfbm.plot.field import draw_field

FLOW = turbulent_flow((160, 160), 1.0, peak=4, inner=8, generator=seeded())[0]


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(words):
    return main(words.split())


def check(frames, capsys):
    for name, frame in zip("ab", frames, strict=True):
        np.save(f"{name}.npy", frame.squeeze().numpy())
    status = run("check a.npy b.npy")
    return status, "".join(capsys.readouterr())


def number(text, label):
    return float(re.search(rf"{label}\D*([\d.]+)", text)[1])


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.6, 0.9])
def test_it_reports_the_particles_that_were_drawn(capsys, sigma):
    status, text = check(strew(FLOW, sigma=sigma, density=0.02, noise=0.02).frames, capsys)
    assert status == 0
    assert number(text, "seeding") == pytest.approx(0.02, rel=0.35)
    assert number(text, "particle size") == pytest.approx(4 * (sigma**2 + 1 / 12) ** 0.5, rel=0.15)
    assert 1 / 1.5 < number(text, "agree down to") / number(text, "resolution") < 1.5
    assert Image.open("check.png").width > 1000


@pytest.mark.slow
def test_the_halves_agree_on_less_in_a_thicker_sheet(capsys):
    thin, thick = (
        number(check(thick_scene("turbulence", h, 192, generator=seeded())[:2], capsys)[1], "down")
        for h in (1, 20)
    )
    assert thick > 1.2 * thin


@pytest.mark.slow
def test_the_halves_share_no_eddies_of_a_uniform_flow(capsys):
    frames = strew(uniform((128, 128), 1.3, 0.4)[0], noise=0.05).frames
    text = check(frames, capsys)[1]
    assert "no wavelength" in text or number(text, "down to") > 64


def test_blank_frames_are_an_error(capsys):
    status, text = check(torch.zeros(2, 64, 64), capsys)
    assert status == 2
    assert "nothing to check" in text
    assert not Path("check.png").exists()


def test_it_does_not_replace_an_image_that_is_not_its_own(capsys):
    Image.new("L", (9, 9)).save("check.png")
    assert check(strew(FLOW).frames, capsys)[0] == 2
    assert Image.open("check.png").size == (9, 9)


def test_a_half_cuts_no_particle():
    centres = torch.cartesian_prod(*[torch.arange(6.0, 120, 12)] * 2).T
    image = draw_spots(centres, torch.ones(100), torch.ones(100), (120, 120))
    chosen = image * random_half(image, 4, seeded())
    shares = torch.nn.functional.avg_pool2d(chosen, 12) / torch.nn.functional.avg_pool2d(image, 12)
    assert (torch.minimum(shares, 1 - shares) < 0.01).all()
    assert 0.35 < shares.mean() < 0.65


@pytest.mark.parametrize("suffix", [".nc", ".mat"])
def test_files_hold_the_resolution_and_the_vorticitys_error_in_their_units(pair, suffix):
    result = estimate(pair.frame0[0, 0], pair.frame1[0, 0], uncertainty=True)
    maps = {name: getattr(result, name) for name in ("resolution", "vorticity_std")}
    units = Calibration(pixel_size=2e-5, time_step=1e-3, y_axis="up")
    write_field(f"a{suffix}", FlowField(flow=result.flow, calibration=units, **maps))
    for name, values in maps.items():
        np.testing.assert_allclose(getattr(read_field(f"a{suffix}"), name), values, rtol=0.01)
    if suffix == ".nc":
        stored = xarray.load_dataset("a.nc")
        np.testing.assert_allclose(stored.resolution, 2e-5 * result.resolution, rtol=0.01)
        np.testing.assert_allclose(stored.vorticity_std, 1e3 * result.vorticity_std, rtol=0.01)
        assert (stored.resolution.units, stored.vorticity_std.units) == ("m", "1/s")


def test_the_commands_store_and_draw_the_resolution(pair, capsys):
    for name, frame in zip("ab", pair[:2], strict=True):
        np.save(f"{name}.npy", frame[0, 0].numpy())
    assert run("estimate a.npy b.npy -o a.nc --uncertainty --step 2") == 0
    assert read_field("a.nc").resolution.shape == (48, 56)
    assert run("plot a.nc --show resolution -o figure.png") == 0
    assert run("estimate a.npy b.npy -o b.nc") == 0
    assert run("plot b.nc --show resolution -o other.png") == 2
    assert "--uncertainty" in capsys.readouterr().err


def test_a_spectrum_marks_the_resolution():
    units = Calibration(pixel_size=0.5)
    field = FlowField(flow=FLOW, resolution=np.full((160, 160), 20.0), calibration=units)
    lines = draw_field(field, show=["spectrum"]).axes[0].lines
    (mark,) = (line for line in lines if line.get_label().startswith("resolution"))
    assert mark.get_xdata()[0] == pytest.approx(2 * np.pi / 10)
