"""Finished runs in the other formats: python -m tests.released.write_runs FOLDER.

The frames move 2 px to the right, and are black from column 30 on. f2 repeats f1 in `repeat`, and
f3 is missing in `gap`.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import av
import numpy as np
import tifffile
import torch
from PIL import Image

from torchfbm.cli.main import main as command
from torchfbm.data import particle_pair

SHIFTS = {
    "plain": {0: 0, 1: 2, 2: 4},
    "repeat": {0: 0, 1: 2, 2: 2},
    "gap": {0: 0, 1: 2, 2: 4, 4: 8},
}
RUNS = {
    "flo": "plain --format flo",
    "txt": "plain --format txt --step 4 --pixel-size 0.5 --dt 0.1",
    "mat": "repeat --format mat",
    "nc": "gap",
}
# Runs whose frames are now read in another way, or whose files say too little.
OTHERS = {
    "down": "plain --format txt --step 10 --y-axis down",
    "stretched": "deep --background min",
    "turned": "turned.mp4",
    "channels": "stack.tif",
}
# Runs that 0ab1771 was the first to offer.
POOLED = {
    "series": "plain --time-resolved --acceleration --uncertainty",
    "ensemble": "plain --ensemble",
    "particles": "plain --preset best --particles",
}


def words(name):
    return f"sequence {(RUNS | OTHERS | POOLED)[name]} --pairing consecutive -o {name}".split()


def write_others(scene):
    frames = np.stack([scene[:, 10 - 2 * number :][:, :48] for number in range(6)])
    Path("deep").mkdir()
    for number, frame in enumerate(1000 * frames + 2000 * frames[0, ::-1]):
        Path(f"deep/f{number}.pgm").write_bytes(b"P5 48 24 4095 " + frame.astype(">u2").tobytes())
    frames = (255 * frames[:3]).astype(np.uint8)
    tifffile.imwrite("stack.tif", frames[:2], imagej=True)
    with av.open("turned.mp4", "w") as container:
        stream = container.add_stream("libx264", 30, height=24, width=48)
        stream.set_display_rotation(180)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())


def write_unfinished_ensemble():
    """One that is stopped after its first Gauss-Newton pass, whose sums it has stored."""
    stop = patch("torchfbm.flow.ensemble.passes.Summed", side_effect=KeyboardInterrupt)
    with stop, suppress(KeyboardInterrupt):
        command([*words("ensemble")[:-1], "unfinished"])


def main(folder):
    folder.mkdir()
    os.chdir(folder)
    generator = torch.Generator().manual_seed(0)
    scene = particle_pair(torch.zeros(1, 2, 24, 60), density=0.12, generator=generator)[0][0, 0]
    for name, shifts in SHIFTS.items():
        Path(name).mkdir()
        for number, shift in shifts.items():
            frame = (scene.clamp(0, 1) * 255).byte().numpy()[:, 10 - shift :][:, :48]
            Image.fromarray(frame * (np.arange(48) < 30)).save(f"{name}/f{number}.png")
    write_others(scene.clamp(0, 1).numpy())
    for name in RUNS | OTHERS | POOLED:
        assert command(words(name)) == 0
    write_unfinished_ensemble()


if __name__ == "__main__":
    main(Path(sys.argv.pop()).resolve())
