"""
The prior in deepinv
====================

Solvers of inverse problems ask a prior for its proximal map. This hands that of ``nn.FBMPrior`` to
the library `deepinv <https://deepinv.github.io>`_, whose FISTA then fills the gaps in a noisy flow.
It needs ``pip install deepinv``.
"""

import deepinv
import matplotlib.pyplot as plt
import torch

from torchfbm import analysis, nn

SIZE, NOISE = (64, 64), 0.1
fbm = nn.FBMPrior(1.5, amplitude=0.03, divergence_weight=10)

# %%
# deepinv sums over the pixels, and our losses take a mean. The distance in the proximal map does
# the same, so ``gamma`` carries over as it is. Without ``prox``, deepinv would take plain gradient
# steps, which diverge on so stiff a cost.


class Turbulence(deepinv.optim.Prior):
    def __init__(self) -> None:
        super().__init__()
        self.explicit_prior = True

    def fn(self, x: torch.Tensor, *args: object, **kwargs: object) -> torch.Tensor:
        return -fbm.log_prob(x)

    def prox(self, x: torch.Tensor, *args: object, gamma: float = 1.0) -> torch.Tensor:
        return fbm.prox(x, gamma)


# %%
# The true flow is a draw from the prior, and three quarters of its vectors are missing.

torch.manual_seed(0)
truth, prior = fbm.sample(SIZE), Turbulence()
known = (torch.rand(SIZE) < 0.25).float().expand(1, 2, *SIZE)
physics = deepinv.physics.Inpainting((2, *SIZE), known)
measured = physics.A(truth + NOISE * torch.randn_like(truth))

solver = deepinv.optim.optim_builder(
    "FISTA",
    prior=prior,
    data_fidelity=deepinv.optim.L2(),
    params_algo={"stepsize": 1.0, "lambda": NOISE**2, "a": 3},
    max_iter=100,
)
flow = solver(measured, physics)
error = analysis.end_point_error(flow, truth).item()
print(f"mean error {error:.3f}, from vectors with a noise of {NOISE} in each component")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
fields = {"True u": truth, "Measured": measured.where(known > 0, torch.nan), "Found": flow}
for panel, (title, field) in zip(axes, fields.items(), strict=True):
    panel.imshow(field[0, 0], cmap="RdBu_r", vmin=truth[0, 0].min(), vmax=truth[0, 0].max())
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("prior_in_deepinv.png")
plt.show()
