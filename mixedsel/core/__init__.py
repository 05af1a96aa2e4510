"""Arrays in, arrays out, and no pandas. This level holds only the plain data."""

from .noise_model import NoiseModel
from .types import Array, Data, Grouping, Noise, Relation, parents, renumber, stack

__all__ = [
    "Array",
    "Data",
    "Grouping",
    "Noise",
    "NoiseModel",
    "Relation",
    "parents",
    "renumber",
    "stack",
]
