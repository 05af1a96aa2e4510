"""The likelihood of any family but the Gaussian: Laplace's approximation, and its optimiser."""

from .ascent import LaplaceOptimum, climb, maximise_laplace, start_from
from .one_factor import Levels
from .problem import LaplacePoint, LaplaceProblem
from .separation import separating_columns

__all__ = [
    "LaplaceOptimum",
    "LaplacePoint",
    "LaplaceProblem",
    "Levels",
    "climb",
    "maximise_laplace",
    "separating_columns",
    "start_from",
]
