import numpy as np
import torch

from torchfbm.ops.grids.torus import pixel_grid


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


def lattice(truth, rows, step=5):
    """Some pixels of the top `rows`, and the true vectors there."""
    y, x = torch.cartesian_prod(
        torch.arange(0, rows, step), torch.arange(0, truth.shape[-1], step)
    ).T
    return torch.stack([x, y], 1), truth[0][:, y, x].T


def vortex(size, centre, radius=14.0, strength=40.0):
    """A Lamb-Oseen vortex that turns clockwise on the screen, about `centre` = (column, row)."""
    x, y = pixel_grid(size, torch.float32, "cpu") - torch.tensor(centre)[:, None, None]
    r2 = x**2 + y**2 + 1e-6
    return (torch.stack([-y, x]) * strength * -torch.expm1(-r2 / radius**2) / r2)[None]


def lbfgs_minimum(objective, start, iterations):
    """The least value that torch's own L-BFGS finds."""
    x, unit = start.clone().contiguous().requires_grad_(), objective(start).item()
    optimiser = torch.optim.LBFGS(
        [x], max_iter=iterations, tolerance_grad=0, history_size=20, line_search_fn="strong_wolfe"
    )

    def closure():
        value = objective(x) / unit
        (x.grad,) = torch.autograd.grad(value, x)
        return value.detach()

    optimiser.step(closure)
    return objective(x).item()


def divergence_free_part(flow):
    """The periodic Leray projection as a least-squares problem in numpy, one mode at a time."""
    size, axes = flow.shape[2:], range(2, flow.ndim)
    frequencies = [np.where(abs(f) == 0.5, 0, f) for f in map(np.fft.fftfreq, size)]
    k = np.stack(np.meshgrid(*frequencies, indexing="ij")[::-1], -1)[..., None, :]
    projector = np.eye(len(size)) - np.linalg.pinv(k) @ k
    spectrum = np.moveaxis(np.fft.fftn(flow.detach().numpy(), axes=axes), 1, -1)
    projected = np.moveaxis((projector @ spectrum[..., None])[..., 0], -1, 1)
    return torch.from_numpy(np.fft.ifftn(projected, axes=axes).real).to(flow.dtype)
