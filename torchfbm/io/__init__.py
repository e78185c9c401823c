"""Reading frames as cameras save them, and writing flows as other tools read them."""

from .exports import to_pivpy
from .field import Calibration, FlowField
from .files import FileError
from .flo import read_flo, write_flo
from .images import read_image
from .particles import write_particles
from .results import read_field, write_field

__all__ = [
    "Calibration",
    "FileError",
    "FlowField",
    "read_field",
    "read_flo",
    "read_image",
    "to_pivpy",
    "write_field",
    "write_flo",
    "write_particles",
]
