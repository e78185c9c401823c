"""The papers' experiments, as training/benchmark.py runs them."""
