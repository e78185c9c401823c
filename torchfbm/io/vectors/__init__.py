"""Vectors that another program measured, read from its own files."""

from ..files import MAX_MEGABYTES
from .reading import SUFFIXES, read_vectors
from .table import VectorTable

__all__ = ["MAX_MEGABYTES", "SUFFIXES", "VectorTable", "read_vectors"]
