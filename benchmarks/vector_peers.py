"""Other ways to find a flow from vectors. Each gives its vectors at the probes of a `Case`."""

import contextlib
import io
import warnings
from itertools import product

import numpy as np
from scipy.interpolate import RBFInterpolator

from .vector_cases import CENTRE, CHANNEL, RADIUS, Case

SPLINES = ("linear", "thin_plate_spline", "cubic", "quintic")  # which have no length of their own
BUMPS = ("multiquadric", "inverse_multiquadric", "gaussian")
WIDTHS = (0.5, 1.0, 2.0, 4.0)  # in spacings of the points
SMOOTHINGS = (0.0, *np.logspace(-5, 1, 13))
TUNING_PROBES = 2000


def best_spline(case: Case) -> np.ndarray:
    """scipy's radial basis functions, with the kernel, width and smoothing chosen on the truth."""
    ndim = case.points.shape[1]
    spacing = (np.ptp(case.points, axis=0).prod() / len(case.points)) ** (1 / ndim)
    points, probes = case.points / spacing, case.probes / spacing
    some = np.random.default_rng(0).permutation(len(probes))[:TUNING_PROBES]
    kernels = [*product(SPLINES, [1.0]), *product(BUMPS, WIDTHS)]
    fits = []
    for (kernel, width), smoothing in product(kernels, SMOOTHINGS):
        with contextlib.suppress(np.linalg.LinAlgError):
            fit = RBFInterpolator(points, case.values, None, smoothing, kernel, 1 / width)
            fits.append((np.linalg.norm(fit(probes[some]) - case.truth[some], axis=1).mean(), fit))
    return min(fits, key=lambda scored: scored[0])[1](probes)


def local_spline(case: Case) -> np.ndarray:
    """scipy's way for many points: a thin plate through the nearest. It also fills the grid."""
    spline = RBFInterpolator(case.points, case.values, neighbors=30)
    size = case.grid["size"]
    if np.prod(size) != len(case.probes):
        index = np.indices(size).reshape(len(size), -1)[::-1].T
        spline(case.grid["origin"] + index * case.grid["spacing"])
    return spline(case.probes)


def each_component(case: Case) -> np.ndarray:
    """A Gaussian process on each, from scikit-learn, with the most likely Matérn kernel."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    points, probes = (x / np.ptp(case.points) for x in (case.points, case.probes))
    found = []
    for values in case.values.T:
        noise = kernels.WhiteKernel(1e-2, (1e-10, 1.0))
        shapes = (1.0 * kernels.Matern(0.2, nu=nu) + noise for nu in (1.5, 2.5, np.inf))
        with warnings.catch_warnings(action="ignore"):  # of a noise at its bound
            fits = [
                GaussianProcessRegressor(k, normalize_y=True).fit(points, values) for k in shapes
            ]
        found.append(max(fits, key=lambda fit: fit.log_marginal_likelihood()).predict(probes))
    return np.stack(found, 1)


def spicy_cylinder(case: Case) -> np.ndarray:
    """SPICY, with the settings of its own tutorial on this flow. It is also told the inflow."""
    from shapely import box
    from spicy_vki.spicy import Spicy

    length, height = CHANNEL
    x, y = np.linspace(0, length, 50), np.linspace(0, height, 50)
    ring = CENTRE * (1 + 1j) + RADIUS * np.exp(2j * np.pi * np.arange(1000) / 1000)
    walls, inlet, outlet = np.r_[x, x + 1j * height, ring], 1j * y[1:-1], length + 1j * y[1:-1]
    held, free = np.r_[walls, inlet], np.r_[walls, inlet, outlet]
    u = np.r_[0 * walls.real, 4 * inlet.imag * (height - inlet.imag) / height**2]
    areas = [box(0.1, 0.1, 0.3, 0.3), box(0, 0, 0.5, 0.45), None, None]
    with contextlib.redirect_stdout(io.StringIO()):
        model = Spicy(list(case.values.T), list(case.points.T), basis="gauss", verbose=0)
        model.collocation([3, 6, 50, 200], Areas=areas, r_mM=[0.03, 0.6], eps_l=0.87)
        model.vector_constraints(DIR=[held.real, held.imag, u, 0 * u], DIV=[free.real, free.imag])
        model.Assembly_Regression(alpha_div=1)
        model.Solve(K_cond=1e12)
        return np.stack(model.get_sol(list(case.probes.T)), 1)
