"""The peers, with the best settings that we found. Each maps two arrays to a (2, H, W) flow."""

import contextlib
import io
import warnings

import cv2
import numpy as np
from openpiv import filters, validation, windef
from openpiv.settings import PIVSettings
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import map_coordinates
from skimage import registration

Array = np.ndarray


def openpiv_vectors(
    frame0: Array, frame1: Array, windows: tuple[int, ...], overlaps: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Multipass PIV with symmetric deformation: the windows' x and y, and (2, ny, nx) vectors."""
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
    x, y, vectors = openpiv_vectors(frame0, frame1, (64, 32, 16, 12), (32, 16, 12, 9))
    rows, columns = (np.arange(n) for n in frame0.shape)
    return np.stack([RectBivariateSpline(y, x, part)(rows, columns) for part in vectors])


def opencv_dis(frame0: Array, frame1: Array) -> Array:
    dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    dis.setFinestScale(0)
    dis.setPatchSize(8)
    dis.setPatchStride(2)
    dis.setVariationalRefinementIterations(10)
    return dis.calc(frame0, frame1, None).transpose(2, 0, 1)  # type: ignore[call-overload]


def skimage_tvl1(frame0: Array, frame1: Array) -> Array:
    return registration.optical_flow_tvl1(frame0, frame1)[::-1]


def to_midpoint(flow: Array) -> Array:
    """A flow given at the first frame's pixels, moved to the middle of each path."""
    pixels = np.indices(flow.shape[1:])
    moved = flow
    for _ in range(4):
        start = pixels - moved[::-1] / 2
        moved = np.stack([map_coordinates(part, start, order=1, mode="nearest") for part in flow])
    return moved


def end_point_error(flow: Array, truth: Array) -> float:
    """Over the fluid: the true flow is NaN on solid bodies."""
    return float(np.linalg.norm(flow - truth, axis=0)[np.isfinite(truth[0])].mean())


def best_error(flow: Array, truth: Array) -> float:
    """A peer's error: the better of its flow as given and moved to the midpoint."""
    return min(end_point_error(flow, truth), end_point_error(to_midpoint(flow), truth))
