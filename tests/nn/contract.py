"""Every layer against every part of PyTorch's contract.

`python -m tests.nn.contract` prints the table that docs/layers.md must hold. A layer that cannot
do something must raise an error: a wrong result fails the test, whatever the table says.
"""

import copy
import warnings
from typing import NamedTuple

import torch

from tests.helpers import randn
from torchfbm import inverse, nn

CHANNEL = {"periodic": (True, False), "spacing": (0.5, 0.2)}
WALLS = {"boundary": ("periodic", "wall"), "spacing": (0.5, 0.2)}
FREE_SIZES = torch.__version__ >= "2.7"  # torch 2.6 cannot trace an FFT of a free size
SIZE, DYADIC = (10, 12), (8, 16)


class Case(NamedTuple):
    """A layer and its inputs, one letter each: scalar, flow, half-size flow, mask or obstacle."""

    layer: torch.nn.Module
    kinds: str
    size: tuple = SIZE

    def build(self, batch=3, dtype=torch.float32, seed=0):
        """A copy of the layer, its inputs, and the place of the one to differentiate by."""
        inputs = [self._input(kind, batch, seed + i) for i, kind in enumerate(self.kinds)]
        inputs = [x.to(dtype) if x.is_floating_point() else x for x in inputs]
        return copy.deepcopy(self.layer).to(dtype), inputs, len(self.kinds.rstrip("mo")) - 1

    def _input(self, kind, batch, seed):
        size = [n // 2 for n in self.size] if kind == "h" else self.size
        values = randn(batch, len(size) if kind in "fh" else 1, *size, seed=seed)
        if kind in "mo":
            return values > 1.5 if kind == "o" else values > -1
        return values.bfloat16()  # so that every type holds the same numbers


class Pair(torch.nn.Module):
    """A flow and its log-variance."""

    def forward(self, flow):
        return {"flow": flow.tanh(), "log_variance": flow.square()}


class FlowOf(torch.nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, flow):
        return self.head(flow)["flow"]


class FromSensors(torch.nn.Module):
    """The `layer`, on every seventh cell of a flow, with another as its mean."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, flow, mean):
        cells = torch.arange(0, SIZE[0] * SIZE[1], 7, device=flow.device)
        points = torch.stack([cells % SIZE[1], cells // SIZE[1]], 1)
        return self.layer(points, flow.flatten(2)[..., ::7].mT, mean)


ROWS = {
    "`LerayProjector`": [
        Case(nn.LerayProjector(), "f"),
        Case(nn.LerayProjector(True), "f"),
        Case(nn.LerayProjector(**WALLS), "f"),
        Case(nn.LerayProjector(**WALLS, derivative="central"), "f"),
        Case(nn.LerayProjector(True, derivative="staggered"), "f", (4, 5, 6)),
    ],
    "`LerayProjector` with `solid`": [
        Case(nn.LerayProjector(**WALLS), "fo"),
        Case(nn.LerayProjector(derivative="central"), "fo"),
    ],
    "`FractionalLaplacian`": [
        Case(nn.FractionalLaplacian(0.7, **CHANNEL), "s"),
        Case(nn.FractionalLaplacian(-0.7), "s", (2, 520)),
    ],
    "`RieszPotential`": [Case(nn.RieszPotential(1.0, True), "s")],
    "`BesselPotential`": [Case(nn.BesselPotential(1.0, **CHANNEL), "s")],
    "`RieszTransform`": [Case(nn.RieszTransform(**CHANNEL), "s")],
    "`MonogenicSignal`": [Case(nn.MonogenicSignal(), "s")],
    "`WaveletTransform`": [Case(nn.WaveletTransform(), "s", (2, 512))],
    "`DivergenceFreeWaveletSynthesis`": [
        Case(nn.DivergenceFreeWaveletSynthesis(size=(7, 9), scaled=True), "s", DYADIC)
    ],
    "`FractionalWaveletSynthesis`": [Case(nn.FractionalWaveletSynthesis(0.5), "f", DYADIC)],
    "`Warp`": [Case(nn.Warp(periodic=(True, False)), "sf"), Case(nn.Warp("bilinear"), "sf")],
    "`DFDLoss`": [Case(nn.DFDLoss("charbonnier", epsilon=0.5, reference="midpoint"), "ssfm")],
    "`FBMPrior`": [
        Case(nn.FBMPrior(1.0), "f"),
        Case(nn.FBMPrior(0.7, True, divergence_weight=3), "f"),
        Case(nn.FBMPrior(0.7, **CHANNEL, learn=True, divergence_weight=3), "f"),
    ],
    "`ScalarFBMPrior`": [
        Case(nn.ScalarFBMPrior(0.4, amplitude=1 + randn(*SIZE).float().abs()), "s")
    ],
    "`WaveletFBMPrior`": [
        Case(nn.WaveletFBMPrior(1.0), "s", DYADIC),
        Case(nn.WaveletFBMPrior(0.5, operator="connection"), "s", DYADIC),
    ],
    "`RieszBesselPrior`": [Case(nn.RieszBesselPrior(0.5, 1.0, **CHANNEL), "s")],
    "`BesovPrior`": [Case(nn.BesovPrior(1.0, 1.5, "db2"), "s", DYADIC)],
    "`TrigonometricPrior`": [Case(nn.TrigonometricPrior(1.0, modes=3), "s")],
    "`UnsupervisedFlowLoss`": [
        Case(nn.UnsupervisedFlowLoss(), "ssfm"),
        Case(nn.UnsupervisedFlowLoss(periodic=(True, False)), "ssh"),
    ],
    "`LerayHead`": [Case(FlowOf(nn.LerayHead(Pair(), **WALLS)), "f")],
    "`WaveletHead`": [Case(FlowOf(nn.WaveletHead(Pair())), "f")],
    "`MAPFlow`": [Case(nn.MAPFlow(preset="fast"), "ss", (16, 16))],
    "`Reconstruction`": [Case(FromSensors(nn.Reconstruction(SIZE)), "ff")],
    "`inverse.EllipticSolver`": [Case(inverse.EllipticSolver({"x0": 0.0}), "ss")],
}


def assert_near(found, expected, tolerance=2e-4):
    assert found.shape == expected.shape
    assert (found.double() - expected.double()).norm() <= tolerance * expected.double().norm()


def _energy(layer, inputs, place):
    """A scalar function of the input at `place`."""

    def energy(x):
        output = layer(*inputs[:place], x, *inputs[place + 1 :])
        return (output * randn(*output.shape or (1,), seed=9).to(output)).sum()

    return energy


def _gradient(layer, inputs, place):
    x = inputs[place].clone().requires_grad_()
    return torch.autograd.grad(_energy(layer, inputs, place)(x), x)[0]


def compiles(case, backend="aot_eager"):
    torch.compiler.reset()
    layer, inputs, place = case.build()
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    assert_near(_gradient(compiled, inputs, place), _gradient(layer, inputs, place))
    inputs[place].requires_grad_()
    assert_near(compiled(*inputs), layer(*inputs))


def exports(case):
    layer, inputs, _ = case.build()
    free = {0: torch.export.Dim("batch")} if FREE_SIZES else None
    program = torch.export.export(layer, tuple(inputs), dynamic_shapes=[free] * len(inputs))
    for batch in (1, 5) if FREE_SIZES else (3,):
        inputs = case.build(batch, seed=3)[1]
        assert_near(program.module()(*inputs), layer(*inputs))


def maps(case):
    layer, groups = case.build()[0], [case.build(2, seed=seed)[1] for seed in (0, 7, 14)]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "There is a performance drop")
        found = torch.vmap(layer)(*map(torch.stack, zip(*groups, strict=True)))
    assert_near(found, torch.stack([layer(*inputs) for inputs in groups]))


def has_grad(case):
    layer, inputs, place = case.build()
    found = torch.func.grad(_energy(layer, inputs, place))(inputs[place])
    assert_near(found, _gradient(layer, inputs, place))


def has_jvp(case):
    layer, inputs, place = case.build(dtype=torch.float64)
    energy, x = _energy(layer, inputs, place), inputs[place]
    x, tangent = x + 0.01 * randn(*x.shape, seed=4), randn(*x.shape, seed=5)  # off any kink
    found = torch.func.jvp(energy, (x,), (tangent,))[1]
    assert_near(found, (energy(x + 1e-6 * tangent) - energy(x - 1e-6 * tangent)) / 2e-6)


def takes_no_samples(case):
    layer, inputs, place = case.build()
    shape, empty = layer(*inputs).shape, [x[:0] for x in inputs]
    found = layer(*empty)
    assert found.shape == ((0, *shape[1:]) if shape else ())
    assert found.sum() == 0
    assert _gradient(layer, empty, place).shape == empty[place].shape


def runs_in_bfloat16(case):
    layer, inputs, place = case.build(dtype=torch.bfloat16)
    found = layer(*inputs)
    assert found.dtype == (torch.bfloat16 if found.ndim else torch.float32)
    assert _gradient(layer, inputs, place).isfinite().all()
    assert_near(found, layer.float()(*case.build()[1]), 0.01)


COLUMNS = {
    "compile": compiles,
    "export": exports,
    "vmap": maps,
    "grad": has_grad,
    "jvp": has_jvp,
    "empty batch": takes_no_samples,
    "bfloat16": runs_in_bfloat16,
}


def verdict(name, column):
    """ "yes", or "no" and the error that says so."""
    try:
        for case in ROWS[name]:
            COLUMNS[column](case)
    except Exception as error:
        if type(error) is AssertionError and "contract.py" in _origin(error):
            raise
        return "no", error
    return "yes", None


def _origin(error):
    trace = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    return trace.tb_frame.f_code.co_filename


def line(cells):
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    print(line(["layer", *COLUMNS]), "|---" * (1 + len(COLUMNS)) + "|", sep="\n")
    for name in ROWS:
        print(line([name, *(verdict(name, column)[0] for column in COLUMNS)]), flush=True)
