"""Independent jobs, shared out among processes and machines by Lightning's predict loop."""

import logging
import warnings
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, TypeVar

import lightning
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

Job = TypeVar("Job")

PATIENCE = timedelta(days=1)  # ranks wait for each other's whole share, not for one batch


class _Worker(lightning.LightningModule):
    """Plans on rank 0, and works on every rank."""

    def __init__(
        self,
        plan: Callable[[], Sequence[Any]],
        work: Callable[[Any, int], None],
    ) -> None:
        super().__init__()
        self.plan, self.work = plan, work
        self.jobs: Sequence[Any] = ()

    def setup(self, stage: str) -> None:
        # One rank decides what is left to do, or a quick rank would change it under a slow one.
        outcome: Any = None
        if self.trainer.is_global_zero:
            try:
                outcome = self.plan()
            except (ValueError, OSError) as error:
                outcome = error
        outcome = self.trainer.strategy.broadcast(outcome)
        if isinstance(outcome, Exception):
            raise outcome
        self.jobs = outcome

    def predict_dataloader(self) -> DataLoader[int]:
        # No padding, so no job is done twice; a rank with no job of its own gets an idle turn.
        mine = list(range(self.global_rank, len(self.jobs), self.trainer.world_size))
        return DataLoader(mine or [-1], batch_size=None)  # type: ignore[arg-type]

    def predict_step(self, index: int) -> None:
        if index >= 0:
            self.work(self.jobs[index], self.global_rank)

    def on_predict_end(self) -> None:
        self.trainer.strategy.barrier()


def run_jobs(
    plan: Callable[[], Sequence[Job]],
    work: Callable[[Job, int], None],
    *,
    processes: int = 1,
    nodes: int = 1,
) -> bool:
    """Call work(job, rank) once for each job that `plan` lists. Returns whether this is rank 0."""
    logger = logging.getLogger("lightning")
    loggers = [logger.getChild(name) for name in ("pytorch", "fabric")]
    levels = [each.level for each in loggers]
    try:
        for each in loggers:
            each.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            several = processes * nodes > 1
            trainer = lightning.Trainer(
                accelerator="cpu",
                devices=processes,
                num_nodes=nodes,
                strategy=DDPStrategy(timeout=PATIENCE) if several else "auto",
                use_distributed_sampler=False,
                inference_mode=False,
                logger=False,
                enable_progress_bar=False,
                enable_checkpointing=False,
            )
            trainer.predict(_Worker(plan, work), return_predictions=False)
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
    return trainer.is_global_zero
