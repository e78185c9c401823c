"""
A network for sensors
=====================

A network is to find a whole flow from a few sensors, which lie elsewhere in each sample. This
trains it twice: on its own, and between two calls of ``nn.Reconstruction``.
"""

import matplotlib.pyplot as plt
import torch
from torch.nn import GELU, Conv2d, Sequential

from torchfbm import analysis, data, nn

SIDE, SENSORS, STEPS, BATCH = 24, 58, 100, 4

# %%
# The flows are parts of one simulation of turbulence, and the test flows come from another.

torch.manual_seed(0)
training, held_out = (data.turbulent_movie(192, 2, eddy=48).flow[0] for _ in range(2))
cells = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE)).flip(1).float()  # x, y


def draw(whole: torch.Tensor, batch: int) -> tuple[torch.Tensor, ...]:
    """The sensors' places and values, each (batch, SENSORS, 2), and the true flows."""
    corners = torch.randint(192 - 2 * SIDE, (batch, 2)).tolist()
    parts = [whole[:, y : y + 2 * SIDE : 2, x : x + 2 * SIDE : 2] for y, x in corners]
    flows, chosen = torch.stack(parts), torch.rand(batch, SIDE**2).argsort(1)[:, :SENSORS]
    return cells[chosen], flows.flatten(2).mT.take_along_dim(chosen[..., None], 1), flows


# %%
# The plain network corrects an image in which each cell has the value of its nearest sensor. The
# other sees the prior's best flow instead. It guesses a mean for the prior, and the layer then
# makes that guess agree with the sensors. The prior's own parameters are learnt along with it.

layer = nn.Reconstruction(
    (SIDE, SIDE), std=0.01, amplitude=1.0, inner_scale=2.0, learn=("hurst", "inner_scale")
)


def plain(network: torch.nn.Module, points: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    nearest = torch.cdist(cells[None], points).argmin(2, keepdim=True)
    image = values.take_along_dim(nearest, 1).mT.unflatten(2, (SIDE, SIDE))
    return image + network(image)


def with_layer(
    network: torch.nn.Module, points: torch.Tensor, values: torch.Tensor
) -> torch.Tensor:
    with torch.no_grad():
        first = layer(points, values)
    return layer(points, values, mean=network(first))


batches, (*sensors, truth) = [draw(training, BATCH) for _ in range(STEPS)], draw(held_out, 32)
flows, errors = {"truth": truth}, {}
for name, method in {"plain network": plain, "with the layer": with_layer}.items():
    torch.manual_seed(0)
    hidden = [part for n in (2, 32, 32) for part in (Conv2d(n, 32, 3, padding=1), GELU())]
    network = nn.LerayHead(Sequential(*hidden, Conv2d(32, 2, 3, padding=1)))
    groups = [{"params": network.parameters()}, {"params": layer.parameters(), "lr": 0.03}]
    optimiser = torch.optim.Adam(groups, lr=3e-3)
    for points, values, flow in batches:
        optimiser.zero_grad()
        analysis.rmse(method(network, points, values), flow).mean().backward()
        optimiser.step()
    with torch.no_grad():
        flows[name] = method(network, *sensors)
    errors[name] = analysis.rmse(flows[name], truth).mean().item()
    print(f"{name}: RMS error {errors[name]:.3f}")

# %%
# In so short a run, most of the gain is the prior's own. :doc:`/training` has longer runs of a
# U-Net, which then adds to it.

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
limit = analysis.vorticity(truth[:1]).abs().max()
for panel, (title, field) in zip(axes, flows.items(), strict=True):
    panel.imshow(analysis.vorticity(field)[0, 0], cmap="RdBu_r", vmin=-limit, vmax=limit)
    panel.plot(*sensors[0][0].T, "k.", markersize=2)
    panel.set(title=f"Vorticity: {title}", xticks=[], yticks=[])
figure.savefig("network_for_sensors.png")
plt.show()
