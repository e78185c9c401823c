"""ffpiv in a process of its own: python -m benchmarks.ffpiv_peer PAIR.npy

It solves the pair once for each line that it reads. It collects garbage on every call, which beside
torch's many objects would take longer than its own work.
"""

import sys
import timeit
from functools import partial

import ffpiv
import numpy as np


def main() -> None:
    solve = partial(ffpiv.piv, *np.load(sys.argv[1]), window_size=(32, 32), overlap=(16, 16))
    engines = [partial(solve, engine=engine) for engine in ("numba", "fftw")]
    quicker = min(engines, key=lambda engine: min(timeit.repeat(engine, number=1, repeat=3)))
    for _ in sys.stdin:
        quicker()
        print("done", flush=True)


if __name__ == "__main__":
    main()
