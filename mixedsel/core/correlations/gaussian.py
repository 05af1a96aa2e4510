"""A correlation that falls with the square of the distance between two rows."""

import numpy as np

from ..types import Array
from .spatial import Spatial


class Gaussian(Spatial):
    """exp(−(d / range)²), as nlme's `corGaus`."""

    name = "gaussian"

    @staticmethod
    def decay(ratios: Array) -> tuple[Array, Array]:
        squares = ratios * ratios
        return np.exp(-squares), 2 * squares
