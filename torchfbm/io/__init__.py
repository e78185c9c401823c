"""Reading frames as cameras save them, and writing flows as other tools read them."""

from .exports import to_pivpy
from .field import Calibration, FlowField
from .files import FileError
from .flo import read_flo, write_flo
from .images import read_image
from .particles import write_particles
from .results import read_field, write_field
from .vectors import VectorTable, read_vectors

__all__ = [
    "Calibration",
    "FileError",
    "FlowField",
    "VectorTable",
    "read_field",
    "read_flo",
    "read_image",
    "read_vectors",
    "to_pivpy",
    "write_field",
    "write_flo",
    "write_particles",
]
