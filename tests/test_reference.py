"""The docstrings hold all that the generated reference promises."""

import doctest
import inspect
import re

import docstring_parser
import pytest
import torch

from docs._site.public import parser, public_members, public_objects

OBJECTS = public_objects()
CALLABLES = OBJECTS | {
    f"{name}.{member}": getattr(thing, member)
    for name, thing in OBJECTS.items()
    for member in public_members(thing)
}
MAIN = """estimate estimate_sequence estimate_ensemble reconstruct process restore sample_fbm
fit_hurst nn.LerayProjector nn.LerayHead nn.FBMPrior nn.DFDLoss nn.UnsupervisedFlowLoss nn.MAPFlow
nn.Warp priors.StationaryPrior data.particle_pair io.write_field models.load_network"""
WITH_EXAMPLES = {name for name, thing in OBJECTS.items() if ">>>" in thing.__doc__}


def test_the_reference_lists_the_public_names(root):
    listed = re.findall(r"^   ([\w.]+)$", (root / "docs/reference.md").read_text("utf-8"), re.M)
    assert sorted(f"torchfbm.{name}" for name in listed) == sorted(OBJECTS)


@pytest.mark.parametrize("name", CALLABLES)
def test_each_argument_and_result_is_described(name):
    thing = CALLABLES[name]
    assert thing.__doc__
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    text = docstring_parser.parse(thing.__doc__, docstring_parser.Style.GOOGLE)
    signature = inspect.signature(thing)
    described = {word.strip("* ") for each in text.params for word in each.arg_name.split(",")}
    arguments = set(signature.parameters) - {"self"}
    assert arguments <= described
    assert all(hasattr(thing, extra) for extra in described - arguments)
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        assert text.returns
        if signature.return_annotation is torch.Tensor:
            assert re.search(r"`\(.*\)`|shape|One number", thing.__doc__.split("Returns:")[1])


@pytest.mark.parametrize("name", [name for name in OBJECTS if name.startswith("torchfbm.nn.")])
def test_each_layer_gives_its_formula(name):
    assert re.search(r"\.\. math::|:math:", OBJECTS[name].__doc__)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(WITH_EXAMPLES | {f"torchfbm.{n}" for n in MAIN.split()}))
def test_the_example_runs_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(OBJECTS[name].__doc__, {}, name, None, None)
    report = []
    with torch.random.fork_rng():
        torch.manual_seed(0)
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)


def test_each_flag_has_help():
    commands = parser()._subparsers._group_actions[0].choices.values()
    assert [a.dest for command in commands for a in command._actions if not a.help] == []
