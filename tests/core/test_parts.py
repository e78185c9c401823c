"""Every way of writing a `StationaryPrior` gives a module whose parameters train and are saved."""

import copy
import dataclasses
import inspect

import pytest
import torch
from torch.nn import Parameter

from torchfbm import estimate, nn
from torchfbm.priors import FractionalBrownian, StationaryPrior
from torchfbm.terms import FrameDifference


class Membrane(StationaryPrior):
    def precision(self, k2):
        return self.weight * k2


class NoSuper(Membrane):
    def __init__(self, weight):
        self.weight = weight


class EarlySuper(Membrane):
    def __init__(self, weight):
        super().__init__()
        self.weight = weight


class LateSuper(Membrane):
    def __init__(self, weight):
        self.weight = weight
        super().__init__()


class ModuleFirst(torch.nn.Module, Membrane):
    def __init__(self, weight):
        torch.nn.Module.__init__(self)
        self.weight = weight


class DefaultOnTheClass(EarlySuper):
    weight = 100.0


@dataclasses.dataclass
class Unhashable(Membrane):
    weight: float = 100.0


@dataclasses.dataclass(frozen=True)
class Frozen(Membrane):
    weight: float = 100.0
    notes: list = dataclasses.field(default_factory=list)


@dataclasses.dataclass(slots=True)
class Slotted(Membrane):
    weight: float = 100.0


@dataclasses.dataclass(frozen=True, slots=True)
class FrozenAndSlotted(Membrane):
    weight: float = 100.0


STYLES = [
    Slotted,
    FrozenAndSlotted,
    NoSuper,
    EarlySuper,
    LateSuper,
    ModuleFirst,
    DefaultOnTheClass,
    Unhashable,
    Frozen,
]


@pytest.fixture(scope="module")
def frames(pair):
    return [frame[..., :24, :24] for frame in pair[:2]]


def layer_of(style, weight=0.5):
    return nn.MAPFlow(prior=style(Parameter(torch.tensor(weight))), preset="accurate")


@pytest.mark.parametrize("style", STYLES)
def test_a_parameter_trains_and_is_saved(style, frames):
    layer, other = layer_of(style).eval().train(), layer_of(style, 9.0)
    layer.prior.training = False  # as Lightning restores the mode
    assert [name for name, _ in layer.named_parameters()] == ["prior.weight"]
    (flow := layer(*frames)).square().sum().backward()
    assert layer.prior.weight.grad != 0
    assert not torch.allclose(other(*frames), flow)
    swapped = torch.func.functional_call(other, layer.state_dict(), tuple(frames))
    other.load_state_dict(layer.state_dict())
    for same in (swapped, other(*frames), copy.deepcopy(layer)(*frames)):
        torch.testing.assert_close(same, flow)
    assert list(copy.deepcopy(layer).state_dict()) == ["prior.weight"]
    assert layer.double().prior.weight.dtype == torch.float64


@pytest.mark.parametrize("style", STYLES)
def test_a_plain_number_serves_as_before(style, frames):
    assert next(iter(inspect.signature(style).parameters)) == "weight"
    flows = [
        estimate(*frames, prior=prior).flow for prior in (copy.deepcopy(style(0.5)), NoSuper(0.5))
    ]
    assert torch.equal(*flows)


def test_a_parameter_may_be_replaced_by_a_number_and_back():
    prior = NoSuper(Parameter(torch.tensor(0.5)))
    prior.weight = 2.0
    assert (prior.weight, prior.state_dict()) == (2.0, {})
    prior.divergent_share = share = Parameter(torch.tensor(0.1))
    assert prior.divergent_share is share is next(prior.parameters())


def test_a_state_from_before_priors_were_saved_loads_with_a_warning():
    layer, state = layer_of(NoSuper), layer_of(NoSuper).state_dict()
    del state["prior.weight"]
    with pytest.raises(RuntimeError, match='Missing key.*"prior.weight"'):
        layer.load_state_dict(state)
    with pytest.warns(UserWarning, match="the state has no prior.weight, which keeps its value"):
        layer.load_state_dict({})


def test_a_prior_must_give_its_precision():
    with pytest.raises(TypeError, match="abstract.*precision"):
        StationaryPrior()


@pytest.mark.parametrize("given", [{"data": FractionalBrownian()}, {"prior": FrameDifference()}])
def test_parts_in_each_others_place_are_refused_though_both_are_callable(frames, given):
    with pytest.raises(TypeError, match="must be a part from torchfbm"):
        estimate(*frames, **given)


def test_a_shallow_copy_has_attributes_of_its_own():
    prior = NoSuper(weight := Parameter(torch.tensor(0.5)))
    copy.copy(prior).weight = 2.0
    assert prior.weight is weight


def test_a_buffer_and_a_parameter_of_the_class_are_saved():
    class Own(Membrane):
        weight = Parameter(torch.tensor(0.5))

        def __init__(self):
            self.register_buffer("table", torch.ones(3))

    assert list(Own().state_dict()) == ["weight", "table"]


def test_a_function_may_replace_a_layers_prior(frames):
    layer, prior = layer_of(NoSuper), nn.FBMPrior(1.0)
    layer.prior = lambda flow: prior(flow)
    assert torch.equal(layer(*frames), nn.MAPFlow(prior=prior, preset="accurate")(*frames))
