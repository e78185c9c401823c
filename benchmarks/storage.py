"""The size of a default .nc result, and what it loses: python -m benchmarks.storage FOLDER ...

Each folder holds pairs that are named NAME_img1 and NAME_img2, or NAME_a and NAME_b.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import torchfbm
from torchfbm.experiments.base import markdown
from torchfbm.io import read_field, read_image, write_field
from torchfbm.io.listing import list_files
from torchfbm.io.pairing import folder_pairs

from .timing import median_seconds


def measure(first: Path, second: Path, scratch: Path) -> tuple[float, float, float]:
    """Bytes a pixel, the largest loss in pixels, and a write and a read as a share of the solve."""
    frames = read_image(first), read_image(second)
    result = torchfbm.estimate(*frames)

    def store() -> np.ndarray:
        write_field(scratch, result)
        return read_field(scratch).flow

    lost = float(np.hypot(*(store() - result.flow.numpy())).max())
    seconds = median_seconds({"store": store, "solve": lambda: torchfbm.estimate(*frames)}, 3)
    return scratch.stat().st_size / frames[0].size, lost, seconds["store"] / seconds["solve"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    rows = []
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        for folder in parser.parse_args().folders:
            pairs = folder_pairs(list_files([folder]), "ab")
            found = [measure(p.first.path, p.second.path, Path(scratch, "a.nc")) for p in pairs]
            size, lost, share = np.transpose(found)
            sizes = f"{size.min():.1f} to {size.max():.1f}"
            rows.append(
                [folder.name, len(pairs), sizes, f"{lost.max():.5f}", f"{np.median(share):.2f}"]
            )
    header = "pairs", "count", "bytes a pixel", "largest loss (px)", "write and read / solve"
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
