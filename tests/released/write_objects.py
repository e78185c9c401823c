"""What a release's Python objects hold: pickled layers with their values, and a particle table."""

from importlib import import_module

import torch

import torchfbm
from tests.nn.contract import ROWS
from torchfbm import nn
from torchfbm.priors import FractionalBrownian
from torchfbm.terms import FrameDifference, RigidSpots

UNITS = {"pixel_size": 0.02, "time_step": 0.5, "length_unit": "mm", "y_axis": "up"}


class Membrane(torchfbm.priors.StationaryPrior):
    """A user's prior that has a `Parameter`, and calls no `super().__init__()`."""

    def __init__(self, weight):
        self.weight = torch.nn.Parameter(torch.tensor(weight))

    def precision(self, k2):
        return self.weight * k2


def solver_layers():
    hurst = torch.nn.Parameter(torch.tensor(1.5))
    parts = {
        "options": {"data": FrameDifference(outlier=3.0), "prior": FractionalBrownian(weight=4.0)},
        "hurst": {"prior": FractionalBrownian(hurst=hurst, weight=4.0, free_trends=False)},
        "own": {"prior": Membrane(0.5)},
        "layers": {"data": nn.DFDLoss(reference="midpoint"), "prior": nn.FBMPrior(1.0)},
    }
    options = {"reference": "midpoint", "preset": "accurate"}
    return {name: nn.MAPFlow(**given, **options) for name, given in parts.items()}


def parts():
    return [FrameDifference(whiten=False), RigidSpots(rounds=2), FractionalBrownian(hurst=1.0)]


def load(path):
    """A pickle, with each class that it names imported from where it says."""
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    homes = (name.rpartition(".") for name in names)
    with torch.serialization.safe_globals([getattr(import_module(m), n) for m, _, n in homes]):
        return torch.load(path, weights_only=True)


@torch.no_grad()
def write_objects(numbers):
    layers = {}
    for name, cases in ROWS.items():
        for index, case in enumerate(cases):
            layer, inputs, _ = case.build(batch=1)
            if type(layer).__module__.startswith("torchfbm") and name != "`MAPFlow`":
                layers[f"{name.replace('`', '')} {index}"] = layer, inputs, layer(*inputs)
    torch.save(layers, "layers.pt")

    frames = [torchfbm.io.read_image(f"frames/0_{side}.png") for side in "ab"]
    pair = [torch.from_numpy(frame)[None, None] / 255 for frame in frames]
    solvers = solver_layers()
    states = {name: layer.state_dict() for name, layer in solvers.items()}
    torch.save({"layers": solvers, "states": states, "parts": parts()}, "solvers.pt")
    numbers |= {f"solver/{name}": layer(*pair)[0].numpy() for name, layer in solvers.items()}

    particles = torchfbm.estimate(*frames, preset="best").particles
    numbers |= {f"particles/{name}": values.numpy() for name, values in vars(particles).items()}
    units = torchfbm.io.Calibration(**UNITS)
    torchfbm.io.write_particles("particles.csv", particles, calibration=units, height=24)
