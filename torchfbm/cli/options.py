"""From the options that `estimate` and `sequence` share to the library's arguments."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from ..io import Calibration, FileError, read_image
from ..io.images import describe_size


def calibration(args: Namespace, kind: str) -> Calibration:
    """The units of a file of this `kind`, once sure that it can hold what was asked for."""
    if args.uncertainty and kind not in ("nc", "mat"):
        raise ValueError(f"a .{kind} file cannot hold --uncertainty; write .nc or .mat")
    if kind == "flo" and (args.pixel_size or args.dt or args.y_axis == "up"):
        raise ValueError("a .flo file is in pixels with y down; for units write .nc, .mat or .txt")
    if kind != "txt" and (args.step > 1 or args.mask_column):
        raise ValueError("--step and --mask-column apply to .txt files only")
    if (args.length_unit != "m" and not args.pixel_size) or (args.time_unit != "s" and not args.dt):
        raise ValueError("--length-unit needs --pixel-size, and --time-unit needs --dt")
    return Calibration(
        pixel_size=args.pixel_size,
        time_step=args.dt,
        length_unit=args.length_unit,
        time_unit=args.time_unit,
        y_axis=args.y_axis or ("up" if kind == "txt" else "down"),
    )


def estimate_options(args: Namespace) -> dict[str, Any]:
    names = ("preset", "uncertainty", "hurst", "weight", "divergent_share", "max_steps")
    return {"reference": args.reference or "midpoint", **{n: getattr(args, n) for n in names}}


def read_mask(args: Namespace, size: tuple[int, ...]) -> np.ndarray | None:
    """True on the pixels to use."""
    if args.mask is None:
        if args.invert_mask:
            raise ValueError("--invert-mask needs --mask")
        return None
    image = read_image(args.mask, max_megapixels=args.max_megapixels)
    if image.shape != size:
        raise FileError(
            f"{args.mask}: the mask is {describe_size(image.shape)} pixels, "
            f"but the frames are {describe_size(size)}"
        )
    if not np.isfinite(image).all():
        raise FileError(f"{args.mask}: the mask has NaN or infinite values; use 0 and 1")
    # Painted and JPEG masks have soft edges; a mask of labels counts every label.
    threshold = image.max() / 2 if len(np.unique(image)) > 8 else 0
    usable = (image > threshold) != args.invert_mask
    if not usable.any():
        raise FileError(f"{args.mask}: the mask excludes every pixel; see --invert-mask")
    if usable.all():
        warnings.warn(f"{args.mask}: the mask excludes nothing; paint with black (0)", stacklevel=2)
    return usable
