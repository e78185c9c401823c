import torch

from torchfbm.ops.grid import pixel_grid


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=seeded(seed), dtype=dtype)


def error(flow, truth):
    """The mean end-point error of a flow with or without its batch axis."""
    return (flow.reshape(truth.shape) - truth).square().sum(1).sqrt().mean().item()


def relative(actual, expected):
    return ((actual - expected).norm() / expected.norm()).item()


def uniform(size, *shift):
    return torch.tensor(shift).float().reshape(1, -1, *[1] * len(size)).expand(1, -1, *size)


def vortex(size, centre, radius=14.0, strength=40.0):
    """A Lamb-Oseen vortex that turns clockwise on the screen, about `centre` = (column, row)."""
    x, y = pixel_grid(size, torch.float32, "cpu") - torch.tensor(centre)[:, None, None]
    r2 = x**2 + y**2 + 1e-6
    return (torch.stack([-y, x]) * strength * -torch.expm1(-r2 / radius**2) / r2)[None]
