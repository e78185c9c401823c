import pytest
import torch

from tests.helpers import divergence_free_part, error, randn, relative, seeded
from torchfbm import nn, sample_fbm
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.ops.spectral.filters import gaussian_blur
from torchfbm.solvers import lbfgs


class Twice(torch.nn.Module):
    def forward(self, flow):
        return [flow / 2, flow]


def test_the_default_loss_leads_to_the_true_flow(pair):
    loss, smooth = nn.UnsupervisedFlowLoss(reference="midpoint"), nn.BesselPotential(2, length=5)
    start = pair.flow + 0.6
    change = lbfgs(lambda x: loss(*pair[:2], start + smooth(x)), 0 * start, max_iterations=60).value
    assert error(start + smooth(change), pair.flow) < 0.15


def test_lists_of_flows_and_intensity_scales(pair):
    loss = nn.UnsupervisedFlowLoss(decay=0.5)
    early, late = (loss(*pair[:2], flow) for flow in (0 * pair.flow, pair.flow))
    together = loss(255 * pair.frame0, 100 * pair.frame1 - 7, [0 * pair.flow, pair.flow])
    torch.testing.assert_close(together, (early + 2 * late) / 3, rtol=1e-4, atol=0)


@pytest.mark.parametrize("head", [nn.LerayHead, nn.WaveletHead])
def test_periodic_heads_start_as_the_projection(head):
    flow = gaussian_blur(randn(2, 2, 16, 32).float(), 1.5, periodic=True) + 1
    first, last = head(Twice(), periodic=True)(flow)
    torch.testing.assert_close(divergence_free_part(last), last)
    torch.testing.assert_close(2 * first, last)
    assert relative(last, divergence_free_part(flow)) < 1e-4


@pytest.mark.parametrize("head", [nn.LerayHead, nn.WaveletHead])
@pytest.mark.parametrize("size", [(64, 64), (45, 70)])
def test_open_heads_remove_a_source_and_keep_the_rest(head, size):
    free = sample_fbm(160, 2.0, generator=seeded())[..., : size[0], : size[1]]
    x = pixel_grid(size, torch.float32, "cpu")[None] - 22
    source = free.std() * x * torch.exp(-x.square().sum(1) / 30)
    assert (
        relative(head(torch.nn.Identity())(free + source), free)
        < 0.01
        < relative(free + source, free)
    )


def test_the_wavelet_head_learns_to_drop_noisy_scales():
    clean = sample_fbm(32, 2.0, 4, seeded())
    clean, head = clean / clean.std(), nn.WaveletHead(torch.nn.Identity(), periodic=True)
    noisy, optimiser = clean + randn(4, 2, 32, 32).float(), torch.optim.Adam(head.parameters(), 0.1)
    before = error(head(noisy), clean)
    for _ in range(40):
        optimiser.zero_grad()
        (head(noisy) - clean).square().mean().backward()
        optimiser.step()
    assert error(head(noisy), clean) < before / 2
