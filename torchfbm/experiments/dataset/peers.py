"""The peers, with the best settings that we found.

Each maps two arrays of grey levels from 0 to 255 to a (2, H, W) flow.
"""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import map_coordinates
from torch import Tensor

from ...images.contrast import cap_intensity, unit_range
from ...ops.interpolation.warp import share_before

Array = np.ndarray


def openpiv_vectors(
    frame0: Array, frame1: Array, windows: tuple[int, ...], overlaps: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Multipass PIV with symmetric deformation: the windows' x and y, and (2, ny, nx) vectors."""
    from openpiv import filters, validation, windef
    from openpiv.settings import PIVSettings

    settings = PIVSettings(windowsizes=windows, overlap=overlaps, num_iterations=len(windows))
    frame0, frame1 = frame0.astype(np.float32), frame1.astype(np.float32)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        x, y, u, v, signal = windef.first_pass(frame0, frame1, settings)
        u, v = (np.ma.array(c, mask=np.zeros(c.shape, bool)) for c in (u, v))
        u, v = filters.replace_outliers(u, v, validation.typical_validation(u, v, signal, settings))
        for index in range(1, len(windows)):
            x, y, u, v, *_ = windef.multipass_img_deform(
                frame0, frame1, index, x, y, u, v, settings
            )
    # OpenPIV puts a window's centre half a pixel past the mean of its pixels' indices.
    return x[0] - 0.5, y[:, 0] - 0.5, np.nan_to_num(np.stack([u.data, v.data]))


def openpiv(frame0: Array, frame1: Array) -> Array:
    first = sum(min(frame0.shape) < 2.5 * window for window in (64, 32))  # a spline needs 4 windows
    x, y, vectors = openpiv_vectors(
        frame0, frame1, (64, 32, 16, 12)[first:], (32, 16, 12, 9)[first:]
    )
    rows, columns = (np.arange(n) for n in frame0.shape)
    return np.stack([RectBivariateSpline(y, x, part)(rows, columns) for part in vectors])


def opencv_dis(frame0: Array, frame1: Array) -> Array:
    import cv2

    dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    dis.setFinestScale(0)
    dis.setPatchSize(8)
    dis.setPatchStride(2)
    dis.setVariationalRefinementIterations(10)
    frame0, frame1 = (frame.round().astype(np.uint8) for frame in (frame0, frame1))  # all it takes
    return dis.calc(frame0, frame1, None).transpose(2, 0, 1)  # type: ignore[call-overload]


def skimage_tvl1(frame0: Array, frame1: Array) -> Array:
    from skimage import registration

    return registration.optical_flow_tvl1(frame0 / 255, frame1 / 255)[::-1]


class Peer(NamedTuple):
    solve: Callable[[Array, Array], Array]
    reference: str  # where its vectors sit
    package: str
    module: str


PEERS = {
    "openpiv": Peer(openpiv, "midpoint", "openpiv", "openpiv.windef"),
    "dis": Peer(opencv_dis, "first", "opencv-python-headless", "cv2"),
    "tvl1": Peer(skimage_tvl1, "first", "scikit-image", "skimage.registration"),
}


def in_byte_range(both: Tensor) -> Array:
    """Both frames from 0 to 255. Any but 8-bit ones are scaled, and a hot pixel sets no scale."""
    if not both.equal(both.clamp(0, 255).round()):
        both = 255 * unit_range(cap_intensity(unit_range(both[None])))[0]
    return both.numpy()


def moved_to(flow: Array, reference: str, wanted: str) -> Array:
    """A flow whose vectors sit at `reference` on their paths, with them moved to `wanted`."""
    share, pixels, moved = (
        share_before(wanted) - share_before(reference),
        np.indices(flow.shape[1:]),
        flow,
    )
    for _ in range(4 if share else 0):
        start = pixels - share * moved[::-1]
        moved = np.stack([map_coordinates(part, start, order=1, mode="nearest") for part in flow])
    return moved
