"""Small recordings whose motion is known."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import torch
import xarray
from PIL import Image

from tests.helpers import seeded
from torchfbm.cli.main import main
from torchfbm.data import particle_pair

SIZE = (64, 80)


def scene(shift=0, seed=0, size=SIZE):
    """Particles as bytes, moved `shift` whole pixels to the right."""
    rest = torch.zeros(1, 2, size[0], size[1] + 100)
    wide = particle_pair(rest, density=0.08, generator=seeded(seed)).frame0[0, 0]
    return (wide.clamp(0, 1) * 200).byte().numpy()[:, 70 - shift :][:, : size[1]].copy()


def save(name, pixels):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels.astype(np.uint8)).save(name)


def frames(numbers=range(4), form="in/f{}.png", speed=2, **options):
    for number in numbers:
        save(form.format(number), scene(speed * number, **options))


def pairs(shifts, form="in/r{}_{}.png", **options):
    for index, shift in enumerate(shifts):
        save(form.format(index, "a"), scene(0, index, **options))
        save(form.format(index, "b"), scene(shift, index, **options))


def film(name, pictures, stamps=None, rate=30, codec="libx264", turn=None, **options):
    with av.open(str(name), "w", options=options) as container:
        stream = container.add_stream(codec, rate, options={"crf": "12"}, bit_rate=4_000_000)
        (stream.height, stream.width), stream.pix_fmt = pictures[0].shape, "yuv420p"
        if turn:
            stream.set_display_rotation(**turn)
        for stamp, pixels in zip(stamps or range(len(pictures)), pictures, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "gray")
            frame.pts, frame.time_base = stamp, Fraction(1, rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def sequence(words="", source="in", out="out"):
    return main(["sequence", source, "-o", out, *words.split()])


def mean_u(run):
    return run.u.mean(("y", "x")).values


def statistics(folder="out"):
    return xarray.load_dataset(f"{folder}/statistics.nc")
