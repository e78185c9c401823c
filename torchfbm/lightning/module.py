"""Training a flow network, with or without labels."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torchmetrics import MetricCollection

from ..analysis.errors import known_vectors
from ..analysis.metrics import RMSE, EndPointError
from ..core.callables import takes_keyword
from ..core.checks import check_choice
from ..core.shapes import size_of
from ..data.datasets import Sample
from ..io.files import check_writable, whole_file
from ..io.flo import write_flo
from ..models.checkpoint import describe, read_checkpoint, restore
from ..models.prior_training import PriorTraining
from ..models.weights_file import fit_weights
from ..nn.dfd import DFDLoss
from ..nn.outputs import as_flows, at_size, final_flow
from ..nn.unsupervised import UnsupervisedFlowLoss, sequence_weights
from ..ops.interpolation.warp import share_before
from .muon import Muon

OPTIMISERS: dict[str, Any] = {"adam": torch.optim.Adam, "muon": Muon}
WARM_UP = 0.05  # the share of the steps over which the learning rate rises


def schedule_of(optimiser: torch.optim.Optimizer, steps: int) -> Any:
    """A rate that warms up and then falls linearly, or stays if `steps` is not above 0."""

    def factor(step: int) -> float:
        return min((step + 1) / (WARM_UP * steps), 1 - step / steps) if steps > 0 else 1.0

    return torch.optim.lr_scheduler.LambdaLR(optimiser, factor)


def _apply_loss(loss: Any, batch: Sample, output: Any) -> Any:
    """A user's loss gets a list of the outputs, unless they have names, and any mask it takes."""
    named = (
        not isinstance(output, Iterable)
        or isinstance(output, Mapping)
        or hasattr(output, "_fields")
    )
    if not (named or type(loss) is UnsupervisedFlowLoss):
        output = [output] if isinstance(output, Tensor) else list(output)
    options = {}
    if "mask" in batch and takes_keyword(loss, "mask"):
        options["mask"] = batch["mask"]
    elif "mask" in batch:
        warnings.warn("the loss has no argument `mask`, so masked pixels count too", stacklevel=2)
    return loss(batch["frame0"], batch["frame1"], output, **options)


def _supervised_error(flow: Tensor, truth: Tensor, mask: Tensor | None = None) -> Tensor:
    """The end-point error over a batch's known vectors, rounded off at zero. It is 0 over none."""
    flow, truth, weights = known_vectors(at_size(flow, size_of(truth)), truth, mask)
    lengths = ((flow - truth).square().sum(1, keepdim=True) + 1e-6).sqrt()
    return (lengths * weights).sum() / weights.sum().clamp_min(1e-12)


def _started_from(
    weights: str, network: nn.Module | None, reference: str
) -> tuple[nn.Module, dict[str, Any] | None]:
    """The network with these weights, and its description if it too comes from their file."""
    entry, stored = read_checkpoint(weights)
    if entry["reference"] != reference:
        raise ValueError(f"{weights}: was trained with --model.reference {entry['reference']}")
    if network is None:
        return restore(weights, entry, stored), entry["network"]
    fit_weights(network, stored, weights, "model.network")
    return network, None


class FlowModule(lightning.LightningModule):
    """The `model` of a training config: it trains, tests and runs a flow network.

    Args:
        network: any module that maps two frames, `(B, 1, H, W)`, to a flow, `(B, 2, H, W)`, or to
            ever better flows or a pyramid.
        loss: an unsupervised loss of `(frame0, frame1, flows)`, such as `nn.UnsupervisedFlowLoss`.
            It gets `mask=` too if the data have one. Without a loss, training is supervised by the
            end-point error of the known vectors.
        learning_rate: the peak rate. With `max_steps` set, it warms up and then falls linearly.
        reference: where the flow's vectors sit; the network and the loss must agree with it.
            A loss of ours that was given none takes it from here.
        output: the folder that `predict` writes `NAME.flo` into.
        overwrite: whether `predict` may replace files.
        optimiser: `"adam"`, or `"muon"`, which takes convolutional networks further in as many
            steps.
        weights: `"compact"`, or a checkpoint, whose network's weights to start from. A `network` of
            None is then that network.
    """

    def __init__(
        self,
        network: nn.Module | None,
        loss: nn.Module | None = None,
        learning_rate: float = 3e-3,
        reference: str = "midpoint",
        output: str = "predictions",
        overwrite: bool = False,
        optimiser: str = "adam",
        weights: str | None = None,
    ) -> None:
        super().__init__()
        check_choice(optimiser, OPTIMISERS, "optimiser")
        self.optimiser = optimiser
        share_before(reference)
        self.network_spec: dict[str, Any] | None = None  # train.py fills it in from the config
        if weights is not None:
            network, self.network_spec = _started_from(weights, network, reference)
        if network is None:
            raise ValueError("there is no network; give --config, model.network or model.weights")
        self.network, self.loss, self.learning_rate = network, loss, learning_rate
        self.reference, self.output, self.overwrite = reference, Path(output), overwrite
        for name, part in self.named_modules():
            if isinstance(part, DFDLoss) and part._any_reference and name.startswith("loss"):
                part.reference = reference
            own = getattr(part, "reference", None)
            if isinstance(own, str) and own != reference:
                raise ValueError(
                    f"{name} has reference={own!r}, but the model has {reference!r}; "
                    "give them the same"
                )
        errors = MetricCollection({"epe": EndPointError(), "rmse": RMSE()}, compute_groups=False)
        self.errors = nn.ModuleDict({split: errors.clone(f"{split}/") for split in ("val", "test")})
        self.mismatch = DFDLoss(reference=reference)

    def _output(self, frame0: Tensor, frame1: Tensor) -> Any:
        try:
            return self.network(frame0, frame1)
        except RuntimeError as error:
            if "channels" not in str(error):
                raise
            raise ValueError(
                f"the network fails on frames of shape {tuple(frame0.shape)}: {error}. Datasets "
                "give one grey channel; for torchvision's RAFT, use torchfbm.models.RAFT"
            ) from error

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """Run the network.

        Args:
            frame0, frame1: the two frames, `(B, C, H, W)` each.

        Returns:
            Its final flow, `(B, 2, H, W)`.
        """
        return final_flow(self._output(frame0, frame1), size_of(frame0))

    def _stop_unless(self, finite: Tensor, what: str) -> None:
        if not self.trainer.strategy.reduce_boolean_decision(bool(finite)):
            raise FloatingPointError(
                f"the {what} is not finite at step {self.global_step}, so training stopped and the "
                "last checkpoint is untouched; lower the learning rate, or check the data"
            )

    def _loss(self, batch: Sample) -> Any:
        frames = batch["frame0"], batch["frame1"]
        if self.loss is not None:
            return _apply_loss(self.loss, batch, self._output(*frames))
        if "flow" not in batch:
            raise ValueError("supervised training needs NAME_flow.flo files; or set model.loss")
        truth, mask = batch["flow"], batch.get("mask")
        if isinstance(self.network, PriorTraining):
            known = truth if mask is None else truth.where(mask > 0, torch.nan)
            return self.network.supervised_loss(*frames, known)
        flows = as_flows(self._output(*frames))
        errors = [_supervised_error(flow, truth, mask) for flow in flows]
        return sum(w * e for w, e in zip(sequence_weights(len(flows), 0.8), errors, strict=True))

    def training_step(self, batch: Sample) -> Tensor:
        loss = self._loss(batch)
        self._stop_unless(loss.isfinite(), "loss")
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch["frame0"]))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A gradient scaler overflows on purpose now and then, and skips those steps itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            gradients = [p.grad for p in self.parameters() if p.grad is not None]
            self._stop_unless(nn.utils.get_total_norm(gradients).isfinite(), "gradient")

    def _evaluate(self, split: str, batch: Sample, index: int) -> None:
        flow = at_size(self(batch["frame0"], batch["frame1"]), size_of(batch["frame0"]))
        mismatch = self.mismatch(batch["frame0"], batch["frame1"], flow, batch.get("mask"))
        self.log(f"{split}/dfd", mismatch, batch_size=len(flow), sync_dist=True)
        if "flow" in batch:
            errors: Any = self.errors[split]
            errors.update(flow, batch["flow"], batch.get("mask"))
            self.log_dict(errors, prog_bar=True, batch_size=len(flow))
        if index == 0 and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            self._log_picture(split, [flow[0], *batch.get("flow", [])[:1]])

    def _log_picture(self, split: str, flows: list[Tensor]) -> None:
        """The estimate beside the truth, as a PNG file, and in TensorBoard if it is in use."""
        from PIL import Image
        from torchvision.utils import flow_to_image

        if self.logger is None:
            return
        picture = flow_to_image(torch.cat(flows, -1).float().nan_to_num()).cpu()
        if add_image := getattr(getattr(self.logger, "experiment", None), "add_image", None):
            add_image(f"{split}/flow", picture, self.global_step)
        folder = Path(self.logger.log_dir or self.trainer.default_root_dir) / "pictures"
        folder.mkdir(parents=True, exist_ok=True)
        with whole_file(folder / f"{split}_{self.global_step:06d}.png") as partial:
            Image.fromarray(picture.permute(1, 2, 0).numpy()).save(partial)

    def validation_step(self, batch: Sample, index: int) -> None:
        self._evaluate("val", batch, index)

    def test_step(self, batch: Sample, index: int) -> None:
        self._evaluate("test", batch, index)

    def predict_step(self, batch: Sample) -> None:
        flows = self(batch["frame0"], batch["frame1"])
        if "mask" in batch:
            flows = at_size(flows, size_of(batch["frame0"])).where(batch["mask"] > 0, torch.nan)
        for name, flow in zip(batch["name"], flows, strict=True):
            path = self.output / f"{name}.flo"
            path.parent.mkdir(parents=True, exist_ok=True)
            check_writable(path, self.overwrite)
            write_flo(path, flow.float())

    def configure_optimizers(self) -> Any:
        optimiser = OPTIMISERS[self.optimiser](self.parameters(), self.learning_rate)
        schedule = schedule_of(optimiser, self.trainer.max_steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(describe(self.network_spec, self.reference))
