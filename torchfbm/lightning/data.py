"""Where training gets its pairs."""

from dataclasses import fields
from typing import Any

import lightning
from torch.utils.data import DataLoader, Dataset

from ..data.datasets import PairFolder, Sample, SyntheticPairs
from ..data.mixture import DEFAULTS, Mixture
from ..io.config import check_keys
from .regions import FixedParts, SolvedRegions

VALIDATION_SEED, TEST_SEED = 2**40, 2**41  # the same for every run, and unlike any user's seed


class FlowData(lightning.LightningDataModule):
    """The `data` of a training config. Each split is a folder if one is given, or else synthetic.

    Its batches hold the samples of `data.PairFolder` or `data.SyntheticPairs`.

    Args:
        train: the folder to train on, in random crops of `size`.
        val: the folder to validate on, in whole frames. With only `train`, validation takes
            fixed parts of its pairs, which training sees too.
        test: the folder to test on, in whole frames.
        predict: the folder whose flows `predict` writes.
        size: the height and width of a training sample.
        batch_size: the number of pairs in a training step, for each process.
        workers: how many processes load or draw the pairs; with 0 the main one does.
        pairing: how numbered frames pair, `"consecutive"` or `"pairs"`.
        seed: of the synthetic training stream.
        synthetic: arguments of `data.random_pair`, and the shares of `data.SyntheticPairs`.
        eval_size: the size of synthetic validation and test pairs, and of those parts.
        eval_count: their number.
        eval_noise: noise added to validation and test folders, as a share of the grey range.
        reference: where the synthetic flows' vectors sit; `torchfbm train` copies the model's.
        mask: an image that is white on the pixels that count, for the pairs of every folder.
        solved_regions: how many regions of the `train` folder the solver labels, before training.
            Those labels then stand in for true flows, and all crops come from those regions.
    """

    def __init__(
        self,
        train: str | None = None,
        val: str | None = None,
        test: str | None = None,
        predict: str | None = None,
        size: tuple[int, int] = (64, 64),
        batch_size: int = 8,
        workers: int = 0,
        pairing: str | None = None,
        seed: int = 0,
        synthetic: dict[str, Any] | None = None,
        eval_size: tuple[int, int] = (128, 128),
        eval_count: int = 32,
        eval_noise: float = 0.0,
        reference: str = "midpoint",
        mask: str | None = None,
        solved_regions: int = 0,
    ) -> None:
        super().__init__()
        self.folders = {"train": train, "val": val, "test": test, "predict": predict}
        if mask is not None and not any(self.folders.values()):
            raise ValueError("data.mask applies to folders of pairs, and none is given")
        if solved_regions < 0:
            raise ValueError(f"data.solved_regions must be 0 or more, got {solved_regions}")
        self.size, self.batch_size, self.workers = size, batch_size, workers
        self.pairing, self.seed, self.mask = pairing, seed, mask
        self.solved_regions, self.reference = solved_regions, reference
        self.synthetic = {**(synthetic or {}), "reference": reference}
        self.eval_size, self.eval_count, self.eval_noise = eval_size, eval_count, eval_noise
        known = [*DEFAULTS, *(field.name for field in fields(Mixture))]
        check_keys("data.synthetic", self.synthetic, sorted(known))

    def train_dataloader(self) -> DataLoader[Sample]:
        dataset: Dataset[Sample]
        if folder := self.folders["train"]:
            options: dict[str, Any] = {"pairing": self.pairing, "mask": self.mask}
            if self.solved_regions:
                pairs = PairFolder(folder, labels=False, **options)
                dataset = SolvedRegions(pairs, self.size, self.solved_regions, self.reference)
            else:
                dataset = PairFolder(folder, crop=self.size, **options)
        elif self.solved_regions:
            raise ValueError("fine-tuning needs a folder of pairs; pass --data.train FOLDER")
        else:
            used = 0  # a resumed run carries on where the stream stopped
            if trainer := self.trainer:
                used = trainer.global_step * trainer.accumulate_grad_batches * trainer.world_size
            dataset = SyntheticPairs(
                self.size,
                self.seed,
                start=used * self.batch_size,
                batch_size=self.batch_size,
                **self.synthetic,
            )
        return DataLoader(dataset, self.batch_size, bool(folder), num_workers=self.workers)

    def _folder(self, split: str, noise: float) -> PairFolder:
        options: dict[str, Any] = {"pairing": self.pairing, "noise": noise, "mask": self.mask}
        return PairFolder(str(self.folders[split]), labels=split != "predict", **options)

    def _evaluation(self, split: str, seed: int, noise: float) -> DataLoader[Sample]:
        if self.folders[split]:
            return DataLoader(self._folder(split, noise), num_workers=self.workers)
        stream = SyntheticPairs(self.eval_size, seed, count=self.eval_count, **self.synthetic)
        return DataLoader(stream, self.batch_size, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Sample]:
        if self.folders["val"] or not self.folders["train"]:
            return self._evaluation("val", VALIDATION_SEED, self.eval_noise)
        pairs = self._folder("train", self.eval_noise)
        parts = FixedParts(pairs, self.eval_size, self.eval_count)
        return DataLoader(parts, num_workers=self.workers)

    def _validates_with_labels(self) -> bool:
        split = "val" if self.folders["val"] else "train"
        return not self.folders[split] or self._folder(split, 0.0).labelled

    def test_dataloader(self) -> DataLoader[Sample]:
        return self._evaluation("test", TEST_SEED, self.eval_noise)

    def predict_dataloader(self) -> DataLoader[Sample]:
        if not self.folders["predict"]:
            raise ValueError("predict needs a folder of pairs; pass --data.predict FOLDER")
        return self._evaluation("predict", TEST_SEED, 0.0)
