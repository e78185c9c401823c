"""Synthetic flows and images, and datasets of them."""

from .datasets import PairFolder, SyntheticPairs
from .depth import thick_scene
from .movies import Movie, turbulent_movie
from .scenes import Scene, scene
from .synthetic import Pair, particle_pair, random_pair, scalar_pair, texture, turbulent_flow

__all__ = [
    "Movie",
    "Pair",
    "PairFolder",
    "Scene",
    "SyntheticPairs",
    "particle_pair",
    "random_pair",
    "scalar_pair",
    "scene",
    "texture",
    "thick_scene",
    "turbulent_flow",
    "turbulent_movie",
]
