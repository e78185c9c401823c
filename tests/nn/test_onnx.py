import pytest
import torch

from tests.helpers import randn, relative
from torchfbm import models, nn

onnxruntime = pytest.importorskip("onnxruntime")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def exported(module, inputs, path, **options):
    torch.onnx.export(module.eval(), inputs, path, dynamo=True, verbose=False, **options)
    runtime = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])

    def run(*tensors):
        feed = {x.name: t.numpy() for x, t in zip(runtime.get_inputs(), tensors, strict=True)}
        return torch.from_numpy(runtime.run(None, feed)[0])

    return run


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({}, (32, 32)),
        ({"periodic": True}, (18, 25)),
        ({"boundary": ("periodic", "wall"), "spacing": (0.5, 0.2)}, (12, 20)),
        ({"periodic": True, "derivative": "staggered"}, (6, 8, 10)),
        ({"derivative": "central"}, (12, 20)),
    ],
    ids=str,
)
def test_the_projector_runs_in_onnxruntime(tmp_path, options, size):
    layer, flows = nn.LerayProjector(**options), randn(5, len(size), *size).float()
    run = exported(
        layer, (flows[:2],), tmp_path / "a.onnx", dynamic_shapes=[{0: torch.export.Dim("b")}]
    )
    assert relative(run(flows[2:]), layer(flows[2:])) < 1e-4


def test_the_compact_network_runs_in_onnxruntime(tmp_path, pair):
    network = models.load_network("compact")
    run = exported(network, tuple(torch.rand(2, *pair.frame0.shape)), tmp_path / "a.onnx")
    assert (run(*pair[:2]) - network(*pair[:2])).abs().max() < 2e-3
