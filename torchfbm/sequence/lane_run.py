"""A run that has two pairs in hand at once, each on half of the process's threads.

Reading, writing and parts of the solve use one thread alone. A second lane fills those gaps.
"""

import math
import threading
from collections import deque
from collections.abc import Generator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack

import torch

from ..core.memory import free_memory
from ..io import FileError
from .jobs import Share
from .run import Run, Written

LANES = 2  # more would each take a solve's memory, for little gain
SPARE = 2  # times their typical need, which must be free for the lanes
LEAST_PIXELS = 500_000  # on smaller frames the lanes would mostly wait for Python's lock


class LaneRun(Run):
    """For pairs that do not start from each other. Frames are still read in order."""

    def _has_lanes(self, device: torch.device) -> bool:
        return (
            device.type == "cpu"
            and torch.get_num_threads() >= LANES
            and math.prod(self.view.shape) >= LEAST_PIXELS
            and free_memory(device) > SPARE * LANES * self.options.processes * self.view.need()
        )

    def _start(
        self, index: int, pool: ThreadPoolExecutor, dropped: threading.Event
    ) -> Future[Written]:
        def check(done: float) -> None:
            if dropped.is_set():
                raise CancelledError

        def solve() -> Written:
            result = self.view.solve(images, regions, torch.device("cpu"), progress=check)
            return self.write_pair(index, result, regions)

        if self.folder.entries[index].flag == "repeat":
            return pool.submit(self.write_pair, index, None, self.view.regions)
        try:
            images, regions = self.view.load(self.pairs[index])
        except FileError as error:
            failed: Future[Written] = Future()
            failed.set_exception(error)
            return failed
        return pool.submit(solve)

    def _finish(self, index: int, future: Future[Written]) -> None:
        try:
            self.record(index, future.result())
        except FileError as error:
            self.skip(index, error)

    def work(self, share: Share, device: torch.device) -> Generator[None, None, None]:
        """If it is stopped, the pairs that are being solved are finished. An error drops them."""
        if len(jobs := self.jobs()) < LANES or not self._has_lanes(device):
            yield from super().work(share, device)
            return
        threads, dropped = torch.get_num_threads(), threading.Event()
        in_hand: deque[tuple[int, Future[Written]]] = deque()
        with ExitStack() as stack:
            stack.callback(torch.set_num_threads, threads)
            pool = ThreadPoolExecutor(LANES, "torchfbm", torch.set_num_threads, (threads // LANES,))
            stack.callback(pool.shutdown, cancel_futures=True)
            stack.callback(dropped.set)
            try:
                for (index,) in share(jobs):
                    in_hand.append((index, self._start(index, pool, dropped)))
                    if len(in_hand) > LANES:
                        self._finish(*in_hand.popleft())
                        yield
                while in_hand:
                    self._finish(*in_hand.popleft())
                    yield
            except GeneratorExit:
                for started in [each for each in in_hand if not each[1].cancel()]:
                    self._finish(*started)
