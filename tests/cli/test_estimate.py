import json
import subprocess
import sys

import cv2
import numpy as np
import pivpy.io
import pytest
import scipy.io
import tifffile
import xarray
from PIL import Image

from tests.helpers import seeded, vortex
from torchfbm.cli.main import main
from torchfbm.data import particle_pair
from torchfbm.io import FileError, read_field, read_flo

# Clockwise on the screen, about column 40 and row 30 of a frame with 96 rows.
TRUTH = vortex((96, 112), (40.0, 30.0))
UNITS = ["--pixel-size", "0.5", "--length-unit", "mm", "--dt", "0.1"]


@pytest.fixture
def frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pair = particle_pair(TRUTH, density=0.08, generator=seeded())
    images = [(frame[0, 0] * 255).byte().numpy() for frame in pair[:2]]
    for name, image in zip("ab", images, strict=True):
        Image.fromarray(image).save(f"{name}.png")
    mask = np.full((96, 112), 255, np.uint8)
    mask[80:, 90:] = 0
    Image.fromarray(mask).save("mask.png")
    return images


def estimate(output, *options):
    assert main(["estimate", "a.png", "b.png", "-o", output, "--mask", "mask.png", *options]) == 0


def from_netcdf(path):
    with xarray.open_dataset(path) as data:
        assert (data.u.units, data.x.units, data.format_version) == ("mm/s", "mm", 2)
        assert json.loads(data.settings)["preset"] == "accurate"
        arrays = [data[name].values for name in ("x", "y", "u", "v", "vorticity", "masked")]
        return *arrays, data.y_axis


def from_matlab(path):
    data = scipy.io.loadmat(path, squeeze_me=True)
    arrays = [data[name] for name in ("u", "v", "vorticity", "masked", "y_axis")]
    return data["x"][0], data["y"][:, 0], *arrays


def from_text(path):
    data = pivpy.io.load_openpiv_txt(path).isel(t=0)
    curl = data.v.differentiate("x") - data.u.differentiate("y")
    with path.open() as file:
        y_axis = file.read(300).split("y points ")[1].split(";")[0]
    flags = np.loadtxt(path)[:, 4].reshape(96, 112)
    return data.x.values, data.y.values, data.u.values, data.v.values, curl.values, flags, y_axis


@pytest.mark.parametrize("y_axis", ["down", "up"])
@pytest.mark.parametrize(
    ("kind", "read"), [("nc", from_netcdf), ("mat", from_matlab), ("txt", from_text)]
)
def test_a_known_vortex_in_physical_units(frames, tmp_path, kind, read, y_axis):
    estimate(f"out.{kind}", *UNITS, "--y-axis", y_axis)
    x, y, u, v, curl, masked, stated = read(tmp_path / f"out.{kind}")
    sign, centre = (1, 30 * 0.5) if y_axis == "down" else (-1, (95 - 30) * 0.5)
    assert stated == y_axis
    row, column = np.unravel_index(np.nanargmax(sign * curl[:70]), curl.shape)
    assert (x[column], y[row]) == pytest.approx((20, centre), abs=1.1)
    assert curl[row, column] == pytest.approx(sign * 2 * 40 / 14**2 / 0.1, rel=0.1)
    # Right of the centre the fluid moves down the screen, and above it to the right.
    speed = TRUTH[0, 1, 30, 54].item() * 0.5 / 0.1
    assert v[np.argmin(abs(y - centre)), np.argmin(abs(x - 27))] == pytest.approx(
        sign * speed, rel=0.03
    )
    assert u[np.argmin(abs(y - (centre - sign * 7))), 40] == pytest.approx(speed, rel=0.03)
    assert masked[80:, 90:].all()
    assert not masked[:80].any()


def test_flo_is_in_pixels_with_y_down(frames):
    estimate("out.flo")
    flow = cv2.readOpticalFlow("out.flo").transpose(2, 0, 1)
    np.testing.assert_array_equal(flow, cv2.readOpticalFlow("out.flo").transpose(2, 0, 1))
    assert np.abs(flow - TRUTH[0].numpy())[:, :80].mean() < 0.02
    assert (flow[:, 80:, 90:] > 1e9).all()
    np.testing.assert_array_equal(read_flo("out.flo"), np.where(flow > 1e9, np.nan, flow))


def test_text_is_thinned_and_points_up_like_openpiv(frames):
    estimate("out.txt", "--step", "8", "--mask-column")
    x, y, u, _, flags, masked = np.loadtxt("out.txt").T
    assert (len(x), x[0], x[1], y[0]) == (12 * 14, 4, 12, 91)
    np.testing.assert_array_equal(np.isnan(u), masked == 1)
    assert flags[masked == 1].all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nc", "mat"])
def test_results_read_back_and_plot(frames, kind):
    estimate("plain.flo")
    estimate(f"out.{kind}", *UNITS, "--length-unit", "µm $x^$", "--y-axis", "up", "--uncertainty")
    field = read_field(f"out.{kind}")
    np.testing.assert_allclose(
        field.flow, read_flo("plain.flo"), atol=5e-4 if kind == "nc" else 1e-5
    )
    assert 0.001 < np.nanmedian(field.std) < 0.05
    assert field.calibration.speed == "µm $x^$/s"
    assert main(["plot", f"out.{kind}", "--image", "a.png"]) == 0
    assert np.asarray(Image.open("out.png")).std() > 20


def test_any_lossless_form_gives_the_same_flow(frames):
    main(["estimate", "a.png", "b.png", "-o", "0.flo"])
    tifffile.imwrite("pages.TIF", np.stack(frames).astype(np.uint16) * 16, byteorder=">")
    tifffile.imwrite("stacked.tif", 255 - np.concatenate(frames), photometric="miniswhite")
    main(["estimate", "pages.TIF", "-o", "1.flo"])
    main(["estimate", "stacked.tif", "--stacked", "-o", "2.flo"])
    for name in ("1.flo", "2.flo"):
        np.testing.assert_allclose(read_flo(name), read_flo("0.flo"), atol=1e-5)


def test_flags_override_a_config(frames, tmp_path):
    (tmp_path / "c.yaml").write_text("\ufeffpixel-size: 1e-3\r\ndt: 5\r\npreset: fast\r\n")
    estimate("out.nc", "--config", "c.yaml", "--dt", "2")
    field = read_field("out.nc")
    assert (field.calibration.pixel_size, field.calibration.time_step) == (0.001, 2)
    assert field.settings["preset"] == "fast"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("estimate a.png missing.png -o o.flo", "missing.png: cannot read it: No such file"),
        ("estimate a.png small.png -o o.flo", "small.png: is 20 x 20 pixels, but its partners"),
        ("estimate a.png b.png -o o.flo --mask small.png", "small.png: the mask is 20 x 20"),
        ("estimate a.png b.png -o nowhere/o.flo", "there is no folder nowhere"),
        ("estimate a.png b.png -o bad.flo", "bad.flo: exists already; pass --overwrite"),
        ("estimate a.png b.png -o o.flo --plot a.png", "a.png: is an input"),
        ("estimate a.png b.png -o o.csv", "o.csv: the extension must be"),
        ("estimate a.png b.png -o o.flo --dt 2", ".flo file is in pixels"),
        ("estimate a.png b.png -o o.nc --dt 0", "time_step must be"),
        ("estimate a.png b.png -o o.flo --hurst 5", "hurst must be between"),
        ("estimate a.png b.png -o o.flo --max-megapixels 0.001", "a.png: 112 x 96 pixels is above"),
        ("estimate a.png b.png -o o.flo --config c.yaml", "did you mean 'hurst'"),
        ("estimate a.png b.png -o o.flo --checkpoint bad.flo", "bad.flo: "),
        ("plot bad.flo", "bad.flo: not a .flo file"),
    ],
)
def test_errors_take_one_line_and_write_nothing(frames, tmp_path, capsys, words, message):
    Image.new("L", (20, 20), 9).save("small.png")
    (tmp_path / "bad.flo").write_bytes(b"HEIP" + bytes(40))
    (tmp_path / "c.yaml").write_text("hurts: 1")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_newer_format_is_refused(frames):
    estimate("out.mat")
    scipy.io.savemat("new.mat", {"format_version": 4})
    with pytest.raises(FileError, match="upgrade torchfbm"):
        read_field("new.mat")


def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "d.png")]) == 0
    assert float(capsys.readouterr().out.split("end-point error")[1].split()[0]) < 0.05
    assert Image.open(tmp_path / "d.png").width > 1000


@pytest.mark.slow
def test_imports_stay_light():
    code = """
import sys, torchfbm, torchfbm.cli.main
assert "torch" not in sys.modules
[getattr(torchfbm, name) for name in torchfbm.__all__]
assert not {"lightning", "torchvision", "matplotlib", "pytorch_wavelets"} & set(sys.modules)
assert not {"xarray", "dask", "av", "pims"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_walls_hold_zero_where_a_mask_holds_nan(frames, tmp_path):
    solid = np.zeros((96, 112), bool)
    solid[84:, :30] = True
    Image.fromarray(np.uint8(255 * solid)).save("walls.png")
    (tmp_path / "settings.yaml").write_text("walls: walls.png\n")
    estimate("flag.nc", "--walls", "walls.png")
    estimate("config.nc", "--config", "settings.yaml")
    field, other = read_field("flag.nc"), read_field("config.nc")
    assert (field.flow[:, solid] == 0).all()
    assert not field.measured[solid].any()
    assert field.masked.sum() == 16 * 22
    assert field.settings["walls"] == "walls.png"
    np.testing.assert_array_equal(field.flow, other.flow)


@pytest.mark.parametrize(
    ("solid", "status", "message"),
    [
        (np.ones((96, 112)), 1, "leave no fluid to measure; paint solid bodies white"),
        (np.ones((96, 100)), 1, "the image of the walls is"),
        (np.zeros((96, 112)), 0, "0% of the frame is solid"),
        (np.indices((96, 112))[0] > 30, 0, "68% of the frame is solid"),
    ],
)
def test_doubtful_walls(frames, capsys, solid, status, message):
    np.save("walls.npy", solid)
    assert (
        bool(main(["estimate", "a.png", "b.png", "-o", "out.nc", "--walls", "walls.npy"])) == status
    )
    assert message in capsys.readouterr().err
