"""Vectors that another program measured, read from its own files."""

from .reading import SUFFIXES, read_vectors
from .table import VectorTable

__all__ = ["SUFFIXES", "VectorTable", "read_vectors"]
