"""Random maps `S` from `n` rows to `size` rows, with `E[SᵀS] = I`.

A `size` of None is chosen from the problem's shape.
"""

from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.orthonormal import fourier, hadamard
from jaxsketch.sketches.sampling import leverage, row_norm, uniform
from jaxsketch.sketches.schedule import growing
from jaxsketch.sketches.signs import sparse
from jaxsketch.sketches.subgaussian import gaussian, rademacher
from jaxsketch.sketches.unsketched import identity

__all__ = [
    "Sketch",
    "fourier",
    "gaussian",
    "growing",
    "hadamard",
    "identity",
    "leverage",
    "rademacher",
    "row_norm",
    "sparse",
    "uniform",
]
