import torch

from tests.helpers import randn
from torchfbm.solvers.blocks import cholesky, inverse, plus_diagonal, sweep, times

ROOTS = randn(20, 5, 5)
DENSE = ROOTS @ ROOTS.mT + torch.eye(5)
BLOCKS = DENSE.permute(1, 2, 0)


def test_the_inverse_solves_what_torch_does():
    vectors = randn(5, 20, seed=1)
    expected = torch.linalg.solve(DENSE + 2 * torch.eye(5), vectors.T).T
    torch.testing.assert_close(times(inverse(plus_diagonal(BLOCKS, 2.0)), vectors), expected)


def test_a_partial_sweep_leaves_the_schur_complement():
    swept, solved = sweep(BLOCKS, 3).permute(2, 0, 1), DENSE[:, :3, :3].inverse() @ DENSE[:, :3, 3:]
    torch.testing.assert_close(swept[:, :3, 3:], solved)
    torch.testing.assert_close(swept[:, 3:, 3:].inverse(), DENSE.inverse()[:, 3:, 3:])


def test_the_cholesky_factor_is_torchs_and_takes_zeros():
    expected = torch.linalg.cholesky(DENSE).permute(1, 2, 0)
    torch.testing.assert_close(cholesky(BLOCKS), expected)
    assert not cholesky(torch.zeros(2, 2, 3)).any()
