"""Binary and count responses: their families, Laplace's approximation, and its optimiser."""

from .ascent import LaplaceOptimum, climb, maximise_laplace, start_from
from .clusters import Clusters
from .family import FAMILIES, FIRST_ALPHA, SEPARATING, Family, Outcome
from .laplace import LaplacePoint, LaplaceProblem
from .separation import separating_columns

__all__ = [
    "FAMILIES",
    "FIRST_ALPHA",
    "SEPARATING",
    "Clusters",
    "Family",
    "LaplaceOptimum",
    "LaplacePoint",
    "LaplaceProblem",
    "Outcome",
    "climb",
    "maximise_laplace",
    "separating_columns",
    "start_from",
]
