"""torchfbm benchmark: training/benchmark.py, from an installed package."""

from ..lightning.benchmark import execute as run

__all__ = ["run"]
