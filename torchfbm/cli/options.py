"""From the options that `estimate` and `sequence` share to the library's arguments."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..io import Calibration, FileError, read_image
from ..io.images import describe_size
from ..io.regions import Regions

MOSTLY_SOLID = 0.5  # of the frame; more suggests a mask, whose colours are the other way round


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


def _read_white(path: Path, what: str, size: tuple[int, ...], megapixels: float) -> np.ndarray:
    """True on the white pixels of a painted image."""
    image = read_image(path, max_megapixels=megapixels)
    if image.shape != size:
        raise FileError(
            f"{path}: the {what} is {describe_size(image.shape)} pixels, "
            f"but the frames are {describe_size(size)}"
        )
    if not np.isfinite(image).all():
        raise FileError(f"{path}: the {what} has NaN or infinite values; use 0 and 1")
    # Painted and JPEG masks have soft edges; a mask of labels counts every label.
    return image > (image.max() / 2 if len(np.unique(image)) > 8 else 0)


def _read_mask(args: Namespace, size: tuple[int, ...]) -> np.ndarray | None:
    if args.mask is None:
        if args.invert_mask:
            raise ValueError("--invert-mask needs --mask")
        return None
    usable = _read_white(args.mask, "mask", size, args.max_megapixels) != args.invert_mask
    if not usable.any():
        raise FileError(f"{args.mask}: the mask excludes every pixel; see --invert-mask")
    if usable.all():
        warnings.warn(f"{args.mask}: the mask excludes nothing; paint with black (0)", stacklevel=2)
    return usable


def read_regions(args: Namespace, size: tuple[int, ...]) -> Regions:
    mask = _read_mask(args, size)
    if args.walls is None:
        return Regions(mask)
    solid = _read_white(args.walls, "image of the walls", size, args.max_megapixels)
    remedy = "paint solid bodies white, and the fluid black (0)"
    if (solid if mask is None else solid | ~mask).all():
        raise FileError(f"{args.walls}: the walls leave no fluid to measure; {remedy}")
    if not solid.any() or solid.mean() > MOSTLY_SOLID:
        warnings.warn(
            f"{args.walls}: {solid.mean():.0%} of the frame is solid; {remedy}", stacklevel=2
        )
    return Regions(mask, solid)
