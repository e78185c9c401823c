"""What the solver sees of a pair: its region of interest, less its background and its masks."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from ..flow.estimate import estimate
from ..flow.footprint import UNCERTAINTY, already_checked, footprint
from ..flow.readout import quietly
from ..flow.result import FlowEstimate
from ..flow.stacks import Setup
from ..flow.task import Task
from ..images.checks import check_frames, check_mosaic
from ..io import Calibration, FileError, FlowField
from ..io.field import Grid, Units
from ..io.flo import as_array
from ..io.images import Frame, FrameReader, check_same_size, describe_size
from ..io.particles import particles_beside, write_particles
from ..io.regions import Regions, read_regions, white
from ..io.results import as_field
from ..io.timeline import FramePair
from ..priors.fbm import FractionalBrownian
from ..terms.particles import Particles
from .learned import Learned
from .options import Options

OTHER_DEPTH = 8  # the factor between a background and the frames that means other bit depths
ALIKE = 0.3  # their correlation, from which that factor can be told
INVERTED = 0.1  # the measured share of what a mask keeps, below which it may be the wrong way round


def _window(roi: tuple[int, ...] | None, size: tuple[int, ...]) -> tuple[slice, slice]:
    left, top, width, height = roi or (0, 0, size[1], size[0])
    if left + width > size[1] or top + height > size[0]:
        raise ValueError(
            f"--roi {left},{top},{width},{height} (left, top, width, height) reaches past the "
            f"frames, which are {describe_size(size)}"
        )
    return slice(top, top + height), slice(left, left + width)


def _check_levels(name: object, background: np.ndarray, frame: np.ndarray) -> None:
    """A background saved with other bits than the frames would add a pattern, or remove none."""
    both = np.isfinite(background) & np.isfinite(frame)
    if both.sum() < 2:
        raise FileError(f"{name}: has no values where the frames have")
    (variance, shared), (_, own) = np.cov(background[both], frame[both])
    too_strong = own > 0 and variance > OTHER_DEPTH**2 * own
    too_weak = shared**2 > ALIKE**2 * variance * own and shared > OTHER_DEPTH * variance
    if too_strong or too_weak:
        message = (
            f"{name}: its grey levels reach {background[both].max():g}, and the frames' "
            f"{frame[both].max():g}; save it with the frames' own bit depth"
        )
        if too_strong:
            raise FileError(message)
        warnings.warn(message, stacklevel=2)  # a minimum of few frames can look like this too


def _own_background(options: Options, frame: np.ndarray) -> np.ndarray:
    """(2, H, W), from one image for both exposures or one for each."""
    name = source = options.background_image
    size = frame.shape
    if isinstance(source, Path):
        channel = options.channel if isinstance(options.channel, int) else None
        with FrameReader(options.max_megapixels) as reader:
            pages = [f for f in reader.pages(source) if f.channel in (None, channel or f.channel)]
            images = [_in_colour(page, channel, reader) for page in pages[:3]]
    else:
        name, array = "background_image", as_array(source).astype(np.float64)
        images = list(array) if array.ndim == 3 else [np.atleast_2d(array)]
    if options.stacked and [image.shape for image in images] == [(2 * size[0], size[1])]:
        images = np.split(images[0], 2)
    if len(images) > 2:
        raise FileError(f"{name}: a background is one image, or one for each of the two exposures")
    for image in images:
        check_same_size(name, image, size)
    _check_levels(name, images[0], frame)
    return np.stack([images[0], images[-1]])


def _in_colour(frame: Frame, channel: int | None, reader: FrameReader) -> np.ndarray:
    """The frame in the chosen colour, unless it is grey, as one made from that colour would be."""
    try:
        return reader.read(frame._replace(channel=channel))
    except FileError:
        return reader.read(frame)


def on_device(images: np.ndarray, device: torch.device) -> torch.Tensor:
    """Not every device has float64, so wide values lose their offset before they are rounded."""
    if device.type != "cpu" and images.dtype == np.float64:
        images = (images - images[np.isfinite(images)].mean()).astype(np.float32)
    return torch.from_numpy(images).to(device)


@dataclass(frozen=True)
class View:
    """`size` is the frames'. `regions` and `background`, (2, H, W), are cropped to `window`."""

    reader: FrameReader
    size: tuple[int, ...]
    window: tuple[slice, slice]
    regions: Regions
    estimation: dict[str, Any]
    background: np.ndarray | None = None
    masks: dict[str, tuple[Frame, ...]] = field(default_factory=dict)  # by the pair's name
    invert_masks: bool = False
    mask_reader: FrameReader = field(default_factory=FrameReader)  # so neither loses its place
    learned: Learned | None = None

    @classmethod
    def of(cls, options: Options, reader: FrameReader, frame: np.ndarray) -> Self:
        """For frames like `frame`."""
        size = frame.shape
        window = _window(options.roi, size)
        regions = read_regions(
            options.mask, options.invert_mask, options.walls, size, options.max_megapixels
        ).cropped(window)
        if regions.fluid is not None and not regions.fluid.any():
            raise ValueError("the mask and the walls leave nothing of --roi to measure")
        view = cls(reader, size, window, regions, options.estimation, None, {}, options.invert_mask)
        # Bad values are refused before a folder remembers them.
        blank = torch.empty(1, 1, *view.shape)
        check_frames(blank, blank, 2, finite=False)
        FractionalBrownian(
            hurst=options.hurst, weight=options.weight, divergent_share=options.divergent_share
        ).prepare(blank)
        check_mosaic(frame)
        if options.step > min(view.shape):
            raise ValueError(f"--step must be at most {min(view.shape)} for these frames")
        if options.checkpoint is not None:
            learned = Learned.of(options.checkpoint, options)
            estimation = view.estimation | {"reference": learned.reference}
            estimation |= {} if learned.prior else {"preset": "accurate"}  # that of the search
            view = replace(view, learned=learned, estimation=estimation)
        if options.background_image is None:
            return view
        return replace(view, background=_own_background(options, frame)[:, *window])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.window)

    @property
    def settings(self) -> dict[str, Any]:
        """Those of the estimate that a result records."""
        return self.estimation | (self.learned.settings if self.learned else {})

    def need(self, more: int = 0) -> int:
        """The bytes of one solve, and `more` for each pixel."""
        more += UNCERTAINTY * bool(self.estimation["uncertainty"])
        return footprint(self.shape, 2, self.estimation["preset"], more)

    @property
    def grid(self) -> Grid:
        rows, columns = self.window
        whole = self.shape == self.size
        return Grid() if whole else Grid(columns.start, rows.start, 1, self.size[0])

    def read(self, frame: Frame) -> np.ndarray:
        image = self.reader.read(frame)
        check_same_size(frame, image, self.size)
        return image[self.window]

    def keeps(self, mask: Frame) -> np.ndarray:
        image = self.mask_reader.read(mask)
        return white(image, mask, "mask", self.size)[self.window] != self.invert_masks

    def load(self, pair: FramePair) -> tuple[np.ndarray, Regions]:
        """Both frames, and the regions with this pair's masks and NaNs left out as well."""
        images = np.stack([self.read(pair.first), self.read(pair.second)])
        if self.background is not None:
            images = images - self.background
        usable = np.isfinite(images).all(0)
        for mask in self.masks.get(pair.name, ()):
            usable &= self.keeps(mask)
        regions = self.regions.within(usable)
        if regions.fluid is not None and not regions.fluid.any():
            raise FileError(f"{pair.first}: NaNs and masks leave no pixel of its pair to measure")
        return images, regions

    @property
    def setup(self) -> Setup:
        return Setup(self.estimation["preset"], self.estimation["reference"])

    def task(self, images: np.ndarray, regions: Regions, device: torch.device) -> Task:
        """A pair that is to be solved with others."""
        first, second = on_device(images, device)
        return self.setup.task(first, second, *regions)

    def solve(
        self, images: np.ndarray, regions: Regions, device: torch.device, **changes: Any
    ) -> FlowEstimate:
        """Its `notes` are not raised as warnings, and the caller has checked the memory."""
        options = {**regions._asdict(), **self.estimation, **changes}
        with quietly(), already_checked():
            result = (self.learned or estimate)(*on_device(images, device), **options)
        kept = regions.mask
        if kept is not None and (self.masks or self.regions.mask is not None):
            failed = as_array(result.measured)[kept].mean() < INVERTED
            if failed and np.nanstd(images[:, ~kept]) > images[:, kept].std():
                remedy = "drop" if self.invert_masks else "pass"
                hint = f"the texture lies where the mask excludes it; {remedy} --invert-mask"
                return replace(result, notes=(*result.notes, hint))
        return result

    def write_particles(self, beside: Path, result: FlowEstimate, units: Units) -> None:
        """Those of a `result`, at their places in the whole frame."""
        particles, (rows, columns) = result.particles, self.window
        assert isinstance(particles, Particles)
        assert isinstance(units, Calibration)
        position = particles.position + particles.position.new_tensor([columns.start, rows.start])
        moved = replace(particles, position=position)
        write_particles(particles_beside(beside), moved, calibration=units, height=self.size[0])

    def field(
        self, result: Any, regions: Regions, units: Units, settings: dict[str, Any]
    ) -> FlowField:
        """What a result file holds: NaN where it is masked, and the prior among the settings."""
        found = as_field(result)
        flow = found.flow if regions.mask is None else np.where(regions.mask, found.flow, np.nan)
        return replace(
            found,
            flow=flow.astype(np.float32, copy=False),
            walls=regions.walls,
            calibration=units,
            grid=self.grid,
            settings={**settings, **found.settings},
        )
