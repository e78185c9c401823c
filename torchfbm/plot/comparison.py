"""An estimate beside the true flow."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..analysis import radial_spectrum, vorticity
from .canvas import PANEL, panels, show, symmetric_limit


def draw_comparison(frame0: Tensor, frame1: Tensor, truth: Tensor, flow: Tensor) -> Figure:
    """The frames, the true and estimated vorticity, the error and the spectra of one pair."""
    figure, axes = panels(2, 3, PANEL, 3.7)
    show(axes[0, 0], frame0, "First frame")
    show(axes[1, 0], frame1, "Second frame")
    limit = symmetric_limit(vorticity(truth))
    show(axes[0, 1], vorticity(truth), "True vorticity", limit)
    picture = show(axes[1, 1], vorticity(flow), "Estimated vorticity", limit)
    figure.colorbar(picture, ax=axes[:, 1], label="1/frame", shrink=0.6)
    error = (flow - truth)[0].square().sum(0).sqrt()
    picture = axes[0, 2].imshow(error, cmap="magma", vmin=0, vmax=symmetric_limit(error))
    axes[0, 2].set(title="End-point error", xticks=[], yticks=[])
    figure.colorbar(picture, label="px")
    k, spectra = radial_spectrum(torch.cat([truth, flow, flow - truth]))
    for spectrum, label, style in zip(
        spectra, ("true", "estimated", "error"), ("k-", "C3--", "C0:"), strict=True
    ):
        axes[1, 2].loglog(k, spectrum, style, label=label)
    axes[1, 2].set(title="Energy spectra", xlabel="k (rad/px)", ylabel="E(k) (px³)")
    axes[1, 2].set_ylim(bottom=float(spectra[0].min()) / 10)
    axes[1, 2].legend(frameon=False)
    return figure
