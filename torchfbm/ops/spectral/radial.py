"""The covariance between points of an isotropic random flow, from its spectrum.

A spectrum is a sum of thin rings of wavenumber, and a ring's covariance is known in closed form. So
the covariance at any distance is linear in the spectrum, and is positive definite.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import product

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.precision import CPU
from ..grids.linear_flows import planar_components

# From wavenumbers k to the spectral densities (3, *k.shape) of a flow's parts: across k, along k,
# and normal to the grid. A field with fewer components than axes has the last part alone. A fourth
# row, if there is one, is no part of the flow: it is a noise that windows average along with it.
Densities = Callable[[Tensor], Tensor]
# From wavevectors (..., d) to the factor by which an instrument multiplies each wave.
Transfer = Callable[[Tensor], Tensor]

# Rings and distances are evenly spaced in their logarithms, in units of the domain's length.
LOWEST, RINGS, RING_STEP = 0.02, 528, 1 / 32
NEAREST, DISTANCES, DISTANCE_STEP = 1e-6, 1950, 1 / 128  # a cubic between them errs by 1e-9
RING_WIDTH = 1 / 48  # of its wavenumber; thinner rings would be seen one by one from far away
BEARINGS = 48  # directions that stand for all in a mean


@cached
def _rings(ndim: int, device: torch.device) -> Tensor:
    """The covariances of the gradient of a ring's potential, (rings, 2 · distances).

    The first is between components transverse to the line between the points, the second along it.
    """
    from scipy.special import j0, j1, spherical_jn

    r = NEAREST * (DISTANCE_STEP * torch.arange(DISTANCES, dtype=torch.float64, device=CPU)).exp()
    z = r[:, None] * _unit_wavenumbers(CPU)
    x = z.numpy()
    pair = (j0(x), j1(x)) if ndim == 2 else (spherical_jn(0, x), spherical_jn(1, x))
    wave, slope = torch.from_numpy(pair[0]), torch.from_numpy(pair[1]) / z
    width, spread = RING_WIDTH**2, (RING_WIDTH * z) ** 2
    transverse = slope + width * wave
    longitudinal = (1 + width * (1 - spread)) * wave - (ndim - 1 + 2 * spread) * slope
    taper = torch.where(spread < 100, (-spread / 2).exp(), 0)
    both = torch.stack([transverse, longitudinal]) * taper / (1 + ndim * width)
    return both.flatten(0, 1).T.contiguous().to(device)


def _unit_wavenumbers(device: torch.device) -> Tensor:
    return LOWEST * (RING_STEP * torch.arange(RINGS, dtype=torch.float64, device=device)).exp()


def _bearings(ndim: int, device: torch.device) -> Tensor:
    """Unit vectors that are spread evenly over half a circle or sphere, (n, d)."""
    share = (torch.arange(BEARINGS * (ndim - 1), dtype=torch.float64, device=device) + 0.5) / (
        BEARINGS * (ndim - 1)
    )
    if ndim == 2:
        return torch.stack([(math.pi * share).cos(), (math.pi * share).sin()], 1)
    angle, radius = math.pi * (1 + 5**0.5) * len(share) * share, (1 - share**2).sqrt()
    return torch.stack([radius * angle.cos(), radius * angle.sin(), share], 1)


class Rings:
    """The rings `k` of a domain of about this `length`, as seen by instruments of several kinds.

    Each kind has a `Transfer`, of which only the mean over all directions is kept. The first kind
    is a point, and the others are windows.
    """

    def __init__(
        self, ndim: int, length: float, transfers: Sequence[Transfer], device: torch.device
    ) -> None:
        self.ndim, self.length, self.k = ndim, length, _unit_wavenumbers(device) / length
        sphere = 2 * math.pi * (ndim - 1)
        self.volumes = sphere * RING_STEP * (self.k / (2 * math.pi)) ** ndim
        gains = [
            transfer(self.k[:, None, None] * _bearings(ndim, device)) for transfer in transfers
        ]
        self.gains = torch.stack([(a * b).mean(1) for a, b in product(gains, repeat=2)])
        self.kinds = len(transfers)
        self.alike = slice(None, None, self.kinds + 1)  # the pairs of a kind with itself
        windows = torch.arange(self.kinds, device=device) > 0
        self._window_gains = self.gains * (windows[:, None] & windows).view(-1, 1)
        self.tables = lru_cache(maxsize=8)(self._tables)  # a fit asks for a few, again and again

    def variances(self, densities: Densities, components: int) -> Tensor:
        """What each ring adds to the variance of each component, (components, rings)."""
        across, along, normal = densities(self.k)[:3] * self.volumes
        planar = ((self.ndim - 1) * across + along) / self.ndim
        spanning = planar_components(self.ndim, components)
        return torch.stack([planar] * spanning + [normal] * (components - spanning))

    def window_noise(self, densities: Densities) -> Tensor:
        """What each ring of the windows' noise adds to each pair of kinds, (pairs, rings)."""
        return densities(self.k)[3:].sum(0) * self.volumes * self._window_gains

    def _tables(self, densities: Densities) -> Tensor:
        """The coefficients of cubics between the distances, (4, 3, pairs of kinds · distances).

        They give the longitudinal covariance less the transverse, the transverse, and the normal.
        """
        powers = (densities(self.k)[:3] * self.volumes)[:, None] * self.gains
        powers += self.window_noise(densities)
        rings = _rings(self.ndim, self.k.device)
        crosswise, lengthwise = (powers @ rings).unflatten(2, (2, -1)).unbind(2)
        transverse = lengthwise[0] + (self.ndim - 2) * crosswise[0] + crosswise[1]
        longitudinal = (self.ndim - 1) * crosswise[0] + lengthwise[1]
        normal = lengthwise[2] + (self.ndim - 1) * crosswise[2]
        table = torch.stack([longitudinal - transverse, transverse, normal]).flatten(1)
        before, after, beyond = (table.roll(shift, 1) for shift in (1, -1, -2))
        second, third = (before + after) / 2 - table, (beyond - before) / 6 + (table - after) / 2
        return torch.stack([table, after - table - second - third, second, third])


class Pairs:
    """All pairs within each of G groups of m points, ready for the covariance of any spectrum.

    `places` are (G, m, d), and `kinds` (G, m). Each point measures the flow along c `directions`,
    (G, m, c, components).
    """

    def __init__(self, rings: Rings, places: Tensor, kinds: Tensor, directions: Tensor) -> None:
        ndim, places = rings.ndim, places.movedim(-1, 1)
        lines = places[..., :, None] - places[..., None, :]
        distance = lines.square().sum(1).sqrt_().clamp_min_(2 * NEAREST * rings.length)
        place = (distance / (NEAREST * rings.length)).log_().div_(DISTANCE_STEP)
        place.clamp_(max=DISTANCES - 3)
        self.index, self.phase = place.long(), place.frac()
        if rings.kinds > 1:
            self.index += DISTANCES * (kinds[:, :, None] * rings.kinds + kinds[:, None])
        # The factor on each table, as (G, c, c, m, m): the long axes come last, for speed.
        self.factors: dict[int, Tensor] = {}
        spanning = planar_components(ndim, directions.shape[-1])
        planar, normal = directions[..., :spanning], directions[..., spanning:]
        if spanning:
            lines /= distance[:, None]
            rows = planar.permute(3, 0, 2, 1)[..., None]
            along = reduce(
                torch.add, (row * x[:, None] for row, x in zip(rows, lines.unbind(1), strict=True))
            )
            self.factors[0] = -along[:, :, None] * along.mT[:, None]
        for table, part in ((1, planar), (2, normal)):
            if part.numel():
                by_row = part.transpose(1, 2)
                self.factors[table] = by_row[:, :, None] @ by_row[:, None].mT

    def covariance(self, tables: Tensor) -> Tensor:
        """The (G, m · c, m · c) covariances of the measurements, from `Rings.tables`."""
        total, index = None, self.index.flatten()
        for table, factor in self.factors.items():
            value = tables[3, table].index_select(0, index)
            for power in (2, 1, 0):
                value = (
                    tables[power, table]
                    .index_select(0, index)
                    .addcmul_(value, self.phase.flatten())
                )
            value = value.view_as(self.phase)[:, None, None]
            total = factor * value if total is None else total.addcmul_(factor, value)
        assert total is not None
        return total.permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)
