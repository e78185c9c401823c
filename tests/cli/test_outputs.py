"""No output replaces an input, and none is taken for a frame."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from tests.helpers import seeded
from torchfbm.cli.main import main
from torchfbm.data import texture
from torchfbm.io import read_field
from torchfbm.io.listing import list_files

FRAMES = [Path(f"f{index}.png") for index in range(4)]
SEQUENCE = "sequence . -o . --pairing consecutive"


def run(words):
    return main(words.split())


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.fixture(autouse=True)
def frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = (texture((48, 96), 1, 1, seeded())[0, 0] * 255).byte().numpy()
    for index, path in enumerate(FRAMES):
        Image.fromarray(scene[:, 20 - 2 * index :][:, :64]).save(path)
    return contents()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nc", "flo"])
def test_a_plot_beside_the_frames_takes_another_name(frames, kind):
    assert run(f"{SEQUENCE} --format {kind}") == 0
    assert run(f"plot f1.{kind}") == 0
    assert run(f"plot f1.{kind}") == 2
    assert run(f"plot f1.{kind} --overwrite") == 0
    assert frames.items() <= contents().items()
    assert Image.open("f1_plot.png").width > 1000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("plot r.flo -o f3.png", "f3.png: is an image of the frames' size"),
        ("plot r.flo -o stacked.png", "stacked.png: is an image of the frames' size"),
        ("plot r.flo -o link.png --image f0.png", "link.png: is an input"),
        ("estimate f0.png f1.png -o o.flo --plot ./f1.png", "f1.png: is an input"),
        ("estimate f0.png f1.png -o o.flo --plot f2.png", "f2.png: is an image of the frames'"),
        ("estimate f0.png f1.png -o r.flo --checkpoint r.flo", "r.flo: is an input"),
        (
            "sequence f?.png -o . --pairing consecutive --background min --mask background.npy",
            "background.npy: is an input",
        ),
    ],
)
def test_overwrite_spares_inputs_and_frames(capsys, words, message):
    assert run("estimate f0.png f1.png -o r.flo") == 0
    Image.new("L", (64, 96)).save("stacked.png")
    Path("link.png").hardlink_to("f0.png")
    np.save("background.npy", np.arange(48 * 64).reshape(48, 64) > 5)
    before = contents()
    assert run(f"{words} --overwrite") == 2
    assert message in capsys.readouterr().err
    assert contents() == before


def test_the_demo_spares_an_image_of_its_own_name():
    shutil.copy("f0.png", "demo.png")
    before = contents()
    assert run("demo") == 2
    assert contents() == before


@pytest.mark.slow
def test_our_outputs_are_not_frames():
    words = f"{SEQUENCE} --background min"
    assert run(words) == run("plot f1.nc") == run("plot f2.nc -o f9.png") == 0
    Figure((15.6, 4)).savefig("f8.png", dpi=150)  # as release 0.1.0 drew them
    with warnings.catch_warnings(action="error"):
        assert list_files(["."]) == list_files(sorted(Path().glob("*.png"))) == FRAMES
    assert run(f"{words} --overwrite") == 0
    assert read_field("statistics.nc").settings["pairs"] == 3


def test_frames_that_matplotlib_drew_are_frames():
    Figure((1, 1)).savefig("f4.png", dpi=150)
    assert list_files(["."]) == [*FRAMES, Path("f4.png")]
