"""Heads and losses on whatever a network returns."""

from collections import OrderedDict, UserDict, namedtuple
from dataclasses import make_dataclass

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import randn
from torchfbm import nn
from torchfbm.models import load_network
from torchfbm.nn.outputs import at_size, final_flow
from torchfbm.ops.grids.torus import pixel_grid

FLOW, OTHER = randn(1, 2, 16, 16).float(), randn(1, 2, 16, 16, seed=1).float()
COARSE, WEIGHTS = FLOW[..., :8, :8], OTHER[:, :1]
Named = namedtuple("Named", "log_variance flow")
Fields = make_dataclass("Fields", ["log_variance", "flow"], frozen=True)


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, Fields):
        found, expected = vars(found), vars(expected)
    if isinstance(expected, dict | UserDict):
        assert list(found) == list(expected)
        found, expected = list(found.values()), list(expected.values())
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert found is expected or torch.equal(found, expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("head", [nn.LerayHead, nn.WaveletHead])
@pytest.mark.parametrize(
    ("output", "key"),
    [
        (lambda f: [f(OTHER), f(FLOW)], None),
        (lambda f: (f(COARSE), f(FLOW)), None),
        (lambda f: (f(FLOW), WEIGHTS, None), None),
        (lambda f: [WEIGHTS, f(FLOW)], None),
        (lambda f: ([f(OTHER), f(FLOW)], WEIGHTS), None),
        (lambda f: {"flows": f(FLOW)}, None),
        (lambda f: OrderedDict(log_variance=OTHER, flow=f(FLOW), flows=[f(COARSE)]), None),
        (lambda f: {"velocity": f(FLOW), "pressure": WEIGHTS, "name": "a"}, None),
        (lambda f: Named(OTHER, f(FLOW)), None),
        (lambda f: (f(OTHER), f(OTHER), f(FLOW)), None),
        (lambda f: UserDict(flow=f(FLOW), log_variance=OTHER), None),
        (lambda f: Fields(OTHER, f(FLOW)), None),
        (lambda f: (f(FLOW), OTHER), 0),
        (lambda f: [OTHER, f(FLOW)], -1),
        (lambda f: (f(OTHER), f(FLOW)), (0, 1)),
        (lambda f: {"mean": f(FLOW), "std": OTHER}, "mean"),
    ],
)
def test_a_head_changes_the_flows_alone(head, output, key):
    given = output(lambda flow: flow)
    assert_same(head(torch.nn.Identity(), key=key)(given), output(head(torch.nn.Identity())))
    assert_same(given, output(lambda flow: flow))


def test_a_second_item_shaped_like_a_flow_is_left_alone_with_a_warning():
    with pytest.warns(UserWarning, match=r"and \[0\] count"):
        found = nn.LerayHead(torch.nn.Identity())((FLOW, OTHER))
    assert_same(found, (nn.LerayProjector()(FLOW), OTHER))


@pytest.mark.parametrize(
    ("output", "key", "message"),
    [
        ({"mean": FLOW, "std": OTHER}, None, "could be the flow"),
        ((WEIGHTS, None), None, r"flow must have shape .* \(1, 1, 16, 16\)"),
        ({"flow": WEIGHTS}, None, "flow must have shape"),
        ({"flow": FLOW}, "u", "key='u' is not in"),
        ((FLOW, OTHER), 2, "key=2 is not in"),
        (None, None, "must return a flow"),
    ],
)
def test_an_output_without_a_clear_flow_is_refused(output, key, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nn.LerayHead(torch.nn.Identity(), key=key)(output)


def test_a_head_keeps_its_obstacles_out_of_its_weights():
    solid = WEIGHTS[0, 0] > 1.5
    head = nn.LerayHead(torch.nn.Identity(), derivative="central", solid=solid)
    assert_same(head(FLOW), nn.LerayProjector(derivative="central")(FLOW, solid))
    assert not head.state_dict()


@pytest.mark.parametrize("small", [(12, 15), (6, 7), (6, 8)])
def test_a_level_is_enlarged_in_place_and_in_length(small):
    def strain(size):
        return (pixel_grid(size, torch.float64, "cpu")[None] + 0.5) / 10

    found, expected = at_size(strain(small), (24, 30)), strain((24, 30))
    assert (found - expected)[..., 8:-8, 8:-8].abs().max() < 0.01


def test_the_loss_takes_a_pyramid_in_either_order(pair):
    loss = nn.UnsupervisedFlowLoss(reference="midpoint")
    levels = [F.avg_pool2d(pair.flow, factor) / factor for factor in (4, 2, 1)]
    value = loss(*pair[:2], levels)
    assert value == loss(*pair[:2], levels[::-1]) == loss(*pair[:2], {"flows": tuple(levels)})
    assert loss(*pair[:2], levels[1]) == pytest.approx(loss(*pair[:2], pair.flow).item(), rel=0.1)
    assert value < loss(*pair[:2], [4 * levels[0], 2 * levels[1], levels[2]]) / 2
    assert torch.equal(final_flow(levels[::-1], (96, 112)), pair.flow)
    with pytest.raises(ValueError, match="divided by a whole number"):
        loss(*pair[:2], pair.flow[..., :90, :])


def test_the_loss_takes_two_flows_of_a_tuple_with_a_warning():
    loss = nn.UnsupervisedFlowLoss()
    with pytest.warns(UserWarning, match=r"and \[0, 1\] count"):
        assert loss(WEIGHTS, WEIGHTS, (FLOW, OTHER)) == loss(WEIGHTS, WEIGHTS, iter([FLOW, OTHER]))


class Twice(torch.nn.Module):
    def forward(self, frame0, frame1):
        return OTHER, FLOW


@pytest.mark.filterwarnings("ignore")
def test_a_head_of_a_released_checkpoint_projects_every_item(tmp_path):
    network = {"class_path": "tests.nn.test_outputs.Twice"}
    spec = {
        "class_path": "torchfbm.nn.LerayHead",
        "init_args": {"network": network, "periodic": False},
    }
    entry = {"format_version": 1, "network": spec, "reference": "first"}
    torch.save({"torchfbm": entry, "state_dict": {}}, tmp_path / "old.ckpt")
    assert_same(load_network(tmp_path / "old.ckpt")(WEIGHTS, WEIGHTS), nn.LerayProjector()(FLOW))
