"""Flow networks. Each maps two frames, (B, C, H, W), to a flow or a list of flows."""

from .checkpoint import load_network, load_prior
from .compact import CompactFlowNet
from .hybrid import HybridFlowNet
from .learned_prior import LearnedPrior
from .prior_training import PriorTraining
from .raft import RAFT
from .running import run_network
from .search_start import SearchStart

__all__ = [
    "RAFT",
    "CompactFlowNet",
    "HybridFlowNet",
    "LearnedPrior",
    "PriorTraining",
    "SearchStart",
    "load_network",
    "load_prior",
    "run_network",
]
