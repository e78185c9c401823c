"""torchfbm train: training/train.py, from an installed package."""

import sys
from argparse import Namespace
from importlib.util import find_spec

from ..lightning.train import main


def run(args: Namespace) -> int:
    program = sys.modules["__main__"]
    # Lightning starts more processes as `python -m` this name, which a Windows .exe gets wrong.
    if program.__spec__ is not None and program.__spec__.name == "__main__":
        program.__spec__ = find_spec("torchfbm.__main__")
    return main(args.words, "torchfbm train")
