"""Finished runs in the other formats: python write_runs.py FOLDER, with a release installed.

The frames move 2 px to the right, and are black from column 30 on. f2 repeats f1 in `repeat`, and
f3 is missing in `gap`.
"""

import os
import sys
from pathlib import Path

import numpy as np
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


def words(name):
    return f"sequence {RUNS[name]} --pairing consecutive -o {name}".split()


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
    for name in RUNS:
        assert command(words(name)) == 0


if __name__ == "__main__":
    main(Path(sys.argv.pop()).resolve())
