"""A checkpoint in place of `estimate`: a network, or the solver with a learned prior."""

import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..core.packaged import weights_path
from ..flow.estimate import estimate
from ..flow.result import FlowEstimate
from ..io.files import FileError
from .options import Options

FBM_ONLY = ("hurst", "weight", "divergent_share", "share_prior")
SOLVER_ONLY = ("walls", "uncertainty", "particles", "max_steps", "warm_start")


class Learned(NamedTuple):
    """The `module` of the checkpoint at `path`, which is a `prior` or else a network."""

    path: Path
    module: nn.Module
    prior: bool
    reference: str
    checksum: int

    @classmethod
    def of(cls, path: Path, options: Options) -> "Learned":
        from ..models.checkpoint import load_network  # it is slow to import

        network = load_network(path)
        prior = network.prior
        for flag in options.given(FBM_ONLY if prior else FBM_ONLY + SOLVER_ONLY):
            raise ValueError(f"{flag} is the solver's; drop it or --checkpoint")
        if not prior and options.reference not in (None, network.reference):
            raise FileError(f"{path}: was trained with --reference {network.reference}")
        if not prior and options.preset != "accurate":
            warnings.warn(f"--preset {options.preset} has no effect on a network", stacklevel=2)
        reference = options.reference or network.reference
        checksum = zlib.crc32(weights_path(path).read_bytes())
        return cls(path, prior or network, bool(prior), reference, checksum)

    @property
    def settings(self) -> dict[str, Any]:
        """For a run, which may go on from another folder, but not with other weights."""
        return {"checkpoint": self.path.name, "checkpoint_checksum": self.checksum}

    def __call__(self, frame0: Tensor, frame1: Tensor, **options: Any) -> FlowEstimate:
        """The `options` are those of `estimate`."""
        from ..models.running import NotFinite, run_network

        module = self.module.to(frame0.device)
        if self.prior:
            return estimate(frame0, frame1, prior=module, **options)
        try:
            return run_network(module, frame0, frame1, mask=options["mask"])
        except NotFinite:
            raise FileError(f"{self.path}: its network gave a flow that is not finite") from None
