"""The likelihood of a spectrum and of the noise, from small blocks of the measurements.

Each block's own rows are predicted from its other rows, and the errors of all these predictions are
taken as independent (Vecchia's approximation). The trends are integrated out, which makes it a
restricted likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.spectral.radial import Densities
from .blocks import Blocks, inverse_rows

RIDGE = 1e-12  # of the trends' normal equations, in case the blocks miss the rows that see one


class Slopes(NamedTuple):
    """The derivatives of the `densities` and of the noise's `variances`, by one parameter each."""

    densities: Sequence[Densities]
    variances: Sequence[Tensor]


class _Factored(NamedTuple):
    blocks: Blocks
    factor: Tensor
    live: Tensor
    white: Tensor  # the values and the trends, whitened: (G, m, 1 + p)


class Likelihood:
    """That of the `columns`, (rows, 1 + p): the values, and then what is read of each trend.

    Attributes:
        cost: the negative log-likelihood, up to a constant.
        amounts: of the trends, by generalised least squares.
        misfit: the mean square of the whitened residuals, which is 1 for the right amplitude.
    """

    def __init__(
        self,
        groups: Sequence[Blocks],
        columns: Tensor,
        known: Tensor,
        densities: Densities,
        variance: Tensor,
    ) -> None:
        self.parts, own, count, cost = [], [], 0, columns.new_zeros(())
        for blocks in groups:
            factor, live = blocks.factor(blocks.covariance(densities), variance, known)
            white = torch.linalg.solve_triangular(
                factor, columns[blocks.rows] * live[..., None], upper=False
            )
            self.parts.append(_Factored(blocks, factor, live, white))
            own.append(white[:, -blocks.own :].flatten(0, 1))
            cost += factor.diagonal(dim1=1, dim2=2)[:, -blocks.own :].log().sum()
            count += int(live[:, -blocks.own :].sum())
        values, trends = torch.cat(own).tensor_split([1], 1)
        normal = trends.T @ trends
        normal += RIDGE * normal.trace() * torch.eye(len(normal)).to(normal)
        self.root = torch.linalg.cholesky(normal)
        self.amounts = torch.cholesky_solve(trends.T @ values, self.root)[:, 0]
        squares = float((values[:, 0] - trends @ self.amounts).square().sum())
        self.freedom = count - len(normal)
        self.misfit = squares / max(self.freedom, 1)
        self.cost = float(cost + self.root.diagonal().log().sum()) + squares / 2

    def score(self, slopes: Slopes) -> tuple[Tensor, Tensor]:
        """The gradient of the cost, and the Fisher information."""
        count = len(slopes.densities) + len(slopes.variances)
        gradient, information = self.root.new_zeros(count), self.root.new_zeros(count, count)
        for blocks, factor, live, white in self.parts:
            own, inverse = blocks.own, inverse_rows(factor, live, factor.shape[1])
            last = inverse[:, -own:]
            halves = [last @ blocks.covariance(slope) for slope in slopes.densities]
            halves += [last * slope.flatten()[blocks.rows][:, None] for slope in slopes.variances]
            # The own rows of L⁻¹ dK L⁻ᵀ. The other columns count twice, for their mirror image.
            changes = (torch.cat(halves, 1) @ inverse.mT).unflatten(1, (-1, own)).transpose(0, 1)
            twice = factor.new_full(factor.shape[1:2], 2.0)
            twice[-own:] = 1
            trends = torch.linalg.solve_triangular(
                self.root.T, white[..., 1:], upper=True, left=False
            )
            errors = torch.cat([white[..., :1] - white[..., 1:] @ self.amounts[:, None], trends], 2)
            excess = -(errors[:, -own:] @ errors.mT) * twice
            excess[:, :, -own:].diagonal(dim1=1, dim2=2).add_(1)
            flat = changes.flatten(1)
            gradient += flat @ excess.flatten() / 2
            information += (changes * twice).flatten(1) @ flat.T / 2
        return gradient, information
