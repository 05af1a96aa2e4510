"""A correlation that falls exponentially with the distance between two rows."""

import numpy as np

from ..types import Array
from .spatial import Spatial


class Exponential(Spatial):
    """exp(−d / range), as nlme's `corExp`."""

    name = "exponential"

    @staticmethod
    def decay(ratios: Array) -> tuple[Array, Array]:
        return np.exp(-ratios), ratios
