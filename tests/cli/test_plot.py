from itertools import pairwise
from pathlib import Path

import av
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from tests.helpers import seeded, vortex
from tests.recordings import frames, pairs, save, scene, sequence
from torchfbm import sample_fbm
from torchfbm.cli.main import main
from torchfbm.io import Calibration, FlowField, read_field, read_flo
from torchfbm.plot.field import draw_field
from torchfbm.plot.profile import sample_line
from torchfbm.plot.spectrum import find_spectrum

Y, X = np.indices((96, 128))


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def maps(figure):
    return {a.get_title("left"): a.images[0].get_array() for a in figure.axes if a.images}


def test_a_guess_is_neither_summarised_nor_drawn_nor_written_to_flo(capsys):
    for side, shift in zip("ab", (0, 3), strict=True):
        save(f"{side}.png", scene(shift, size=(96, 128)) * (X < 60))
    for words in ("o.nc", "o.flo", "all.flo --guesses"):
        assert main(f"estimate a.png b.png -o {words}".split()) == 0
    field = read_field("o.nc")
    largest = float(capsys.readouterr().out.split("largest ")[1].split()[0])
    assert largest == pytest.approx(np.hypot(*field.flow)[field.measured].max(), abs=0.01)
    np.testing.assert_array_equal(np.isfinite(read_flo("o.flo")[0]), field.measured)
    assert np.isfinite(read_flo("all.flo")).all()
    wild = FlowField(flow=np.where(field.measured, field.flow, 99), measured=field.measured)
    figure = draw_field(wild, show=["velocity", "vorticity", "divergence"])
    for values in maps(figure).values():
        assert values.mask[:, 66:].all()
        assert not values.mask[:, :50].any()
    assert figure.axes[0].images[0].get_clim()[1] < 4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("hurst", [1 / 3, 1.0])
def test_a_power_law_gets_its_slope(hurst, seed):
    flow = sample_fbm(256, hurst, generator=seeded(seed))[0]
    slope = find_spectrum(FlowField(flow=flow / flow.std())).line[0]
    assert slope == pytest.approx(-2 * hurst - 1, abs=0.15)


@pytest.mark.parametrize(
    "field",
    [
        FlowField(flow=vortex((96, 128), (60.0, 50.0))[0]),
        FlowField(flow=np.stack([np.sin(Y / 5), np.sin(X / 6)])),
        FlowField(flow=2 + 0.01 * np.random.default_rng(0).normal(size=(2, 96, 128))),
        FlowField(flow=sample_fbm(128, 1.0, generator=seeded())[0], statistics={"count": 1}),
    ],
    ids=["vortex", "waves", "noise", "mean"],
)
def test_no_slope_where_there_is_no_power_law(field):
    assert find_spectrum(field).line is None


@pytest.mark.slow
@pytest.mark.parametrize("size", [16, 32, 64, 256])
@pytest.mark.parametrize("pixel_size", [None, 2e-6])
def test_the_spectrums_labels_do_not_overlap(size, pixel_size):
    flow = sample_fbm(size, 1.0, generator=seeded())[0]
    figure = draw_field(FlowField(flow=flow, calibration=Calibration(pixel_size=pixel_size)))
    FigureCanvasAgg(figure).draw()
    axes = figure.axes[2]
    low, high = axes.get_xlim()
    labels = [t for t in axes.get_xticklabels(which="both") if t.get_text()]
    boxes = [t.get_window_extent() for t in labels if low <= t.get_position()[0] <= high]
    assert len(boxes) >= 2
    assert not any(a.overlaps(b) for a, b in pairwise(sorted(boxes, key=lambda box: box.x0)))


def test_a_profile_of_a_linear_flow():
    units = Calibration(pixel_size=0.5, y_axis="up")
    field = FlowField(flow=np.stack([X, Y]) * 1.0, measured=X < 100, calibration=units)
    distance, values = sample_line(field.thinned(2), (10, 5, 58, 41))
    assert distance[-1] == pytest.approx(60)
    x, y, known = 10 + 0.8 * distance, 5 + 0.6 * distance, distance < 48
    np.testing.assert_allclose(values["u"][known], x[known], atol=1e-4)
    np.testing.assert_allclose(values["v"][known], y[known] - 47.5, atol=1e-4)
    assert np.isnan(values["u"][distance > 51]).all()


def test_stresses_and_divergence():
    pairs([1, 3])
    assert sequence("--dt 0.5 --step 2") == 0
    shown = maps(draw_field(read_field("out/statistics.nc"), show=["stresses", "divergence"]))
    means = {title: values.mean() for title, values in shown.items()}
    assert means.pop("Reynolds stress u'u'") == pytest.approx(4, rel=0.02)
    assert list(means.values()) == pytest.approx([0, 0, 0], abs=0.02)
    assert (
        main(["plot", "out/statistics.nc", "--profile", "5,5,70,50", "--image", "in/r0_a.png"]) == 0
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("out/r0.nc --show stresses", "plot its statistics.nc"),
        ("out/r0.nc --show uncertainty", "--uncertainty"),
        ("out/r0.nc --profile 0,0,500,0", "x from 1 to 79"),
        ("out/r0.nc --profile 1,2", "four numbers"),
        ("out/r0.nc -o in/r0_a.png --overwrite", "could be a frame"),
        ("out -o a.png", "a run is drawn as .gif or .mp4"),
        ("out -o mine.gif --overwrite", "could be a recording"),
    ],
)
def test_refusals(capsys, words, message):
    pairs([1])
    save("mine.gif", scene())
    assert sequence("--step 2") == 0
    assert main(["plot", *words.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["in/f8.gif", "in/f9.mp4"])
def test_an_animation_has_a_picture_for_each_pair_and_is_no_frame(capsys, name):
    frames()
    assert sequence("--pairing consecutive") == 0
    assert (
        main(["plot", "out", "-o", name]) == main(["plot", "out", "-o", name, "--overwrite"]) == 0
    )
    if name.endswith("gif"):
        assert Image.open(name).n_frames == 3
    else:
        with av.open(name) as container:
            assert len(list(container.decode(video=0))) == 3
    assert sequence("--pairing consecutive", out="again") == 0
    assert len(list(Path("again").glob("f*.nc"))) == 3
    assert "warning" not in capsys.readouterr().err
