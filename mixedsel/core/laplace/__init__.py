"""The likelihood of any family but the Gaussian: Laplace's approximation, and its optimiser."""

from .ascent import LaplaceOptimum, climb, maximise_laplace, start_from
from .clusters import Clusters
from .problem import LaplacePoint, LaplaceProblem
from .separation import separating_columns

__all__ = [
    "Clusters",
    "LaplaceOptimum",
    "LaplacePoint",
    "LaplaceProblem",
    "climb",
    "maximise_laplace",
    "separating_columns",
    "start_from",
]
