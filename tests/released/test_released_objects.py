"""The layers, parts and tables that 0ab1771 stored load whole, and mean what they meant."""

import dataclasses

import numpy as np
import pytest
import torch

from tests.released import write_objects
from tests.released.test_released import HERE, TRUTH, assert_no_worse
from torchfbm.io import Calibration, read_image, write_particles
from torchfbm.terms import Particles

STORED = HERE / "0ab1771"
NUMBERS = dict(np.load(STORED / "numbers.npz"))
LAYERS = write_objects.load(STORED / "layers.pt")
PAIR = [torch.from_numpy(read_image(STORED / f"frames/0_{s}.png"))[None, None] / 255 for s in "ab"]


@pytest.fixture
def solvers():
    return write_objects.load(STORED / "solvers.pt")


@pytest.mark.parametrize("name", LAYERS)
def test_a_pickled_layer_gives_the_value_that_it_gave(name):
    layer, inputs, released = LAYERS[name]
    assert (layer(*inputs) - released).norm() <= 2e-5 * released.norm()  # round-off in float32


@pytest.mark.parametrize("name", write_objects.solver_layers())
def test_a_pickled_solver_is_no_worse(solvers, name):
    flow = solvers["layers"][name].eval()(*PAIR).detach().numpy()
    assert_no_worse(flow, NUMBERS[f"solver/{name}"][None], TRUTH[0])


@pytest.mark.parametrize("name", write_objects.solver_layers())
@pytest.mark.filterwarnings("ignore:the state has no prior.weight")
def test_a_solvers_state_loads(solvers, name):
    layer, state = write_objects.solver_layers()[name], solvers["states"][name]
    for value in state.values():
        value.mul_(1.25)
    layer.load_state_dict(state)
    assert all(torch.equal(layer.state_dict()[key], value) for key, value in state.items())


def test_parts_still_are_frozen_dataclasses(solvers):
    for stored, new in zip(solvers["parts"], write_objects.parts(), strict=True):
        assert stored == new == dataclasses.replace(new)
        assert hash(stored) == hash(new)
    assert repr(stored).startswith("FractionalBrownian(hurst=1.0, weight=None, ")
    with pytest.raises(dataclasses.FrozenInstanceError):
        stored.hurst = 2.0


def test_a_particle_table_is_written_as_it_was(tmp_path):
    names = [field.name for field in dataclasses.fields(Particles)]
    particles = Particles(**{name: torch.tensor(NUMBERS[f"particles/{name}"]) for name in names})
    units = Calibration(**write_objects.UNITS)
    write_particles(tmp_path / "new.csv", particles, calibration=units, height=24)
    assert (tmp_path / "new.csv").read_text() == (STORED / "particles.csv").read_text()
