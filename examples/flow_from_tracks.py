"""
A flow from tracks
==================

A few hundred noisy particle tracks, some of them spurious, give the whole flow with error bars.
"""

import matplotlib.pyplot as plt
import torch
from scipy.interpolate import RBFInterpolator

import torchfbm
from torchfbm.analysis import vorticity

# %%
# A turbulent flow is known at 500 points, with noise. Every twentieth vector is a false match.

torch.manual_seed(0)
truth = torchfbm.data.turbulent_flow((128, 128), hurst=1.0, peak=3, inner=14)[0]
pixels = torch.cartesian_prod(torch.arange(128), torch.arange(128)).flip(1)  # x, y
points = pixels[torch.randperm(len(pixels))[:500]]
values = truth[:, points[:, 1], points[:, 0]].T + 0.03 * torch.randn(500, 2)
spurious = torch.arange(500) % 20 == 0
values[spurious] = 6 * torch.rand(25, 2) - 3

# %%
# ``reconstruct`` is told nothing else. It fits the noise, and warns of what it leaves out.

result = torchfbm.reconstruct(torchfbm.terms.Vectors(points, values), (128, 128), uncertainty=True)
covered = ((result.flow - truth).abs() < 1.96 * result.std).float().mean()
print(f"noise {result.noise:.3f} px; {covered:.0%} of the errors lie within the 95% interval")

# %%
# For comparison, a spline gets only the sound vectors, and the smoothing that suits the truth best.


def spline(smoothing):
    fitted = RBFInterpolator(
        points[~spurious], values[~spurious], kernel="cubic", smoothing=smoothing
    )
    return torch.tensor(fitted(pixels)).T.view(2, 128, 128).float()


def error(flow):
    return (flow - truth).norm(dim=0).mean()


best = min(map(spline, (0.1, 1, 3, 10, 30, 100)), key=error)

figure, axes = plt.subplots(1, 4, figsize=(13, 3.5), layout="constrained")
colours = ["r" if left_out else "k" for left_out in result.outliers]
axes[0].quiver(*points.T, *values.T, color=colours, angles="xy")
axes[0].set(
    title="Tracks; red: left out", xlim=(0, 127), ylim=(127, 0), aspect=1, xticks=[], yticks=[]
)
flows = {
    "True vorticity": truth,
    f"reconstruct: {error(result.flow):.3f} px off": result.flow,
    f"Spline: {error(best):.3f} px off": best,
}
for axis, (title, flow) in zip(axes[1:], flows.items(), strict=True):
    axis.imshow(vorticity(flow[None]).squeeze(), cmap="RdBu_r", vmin=-0.4, vmax=0.4)
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("flow_from_tracks.png")
plt.show()
