"""Flow networks. Each maps two frames, (B, C, H, W), to a flow or a list of flows."""

from .checkpoint import load_network
from .compact import CompactFlowNet
from .hybrid import HybridFlowNet
from .raft import RAFT

__all__ = ["RAFT", "CompactFlowNet", "HybridFlowNet", "load_network"]
