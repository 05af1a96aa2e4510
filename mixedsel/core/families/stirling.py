"""What Stirling's formula leaves of log Γ, with which a density avoids large terms that cancel."""

from math import pi
from typing import Any

import numpy as np
from scipy import special

from ..types import Array


def stirling_remainder(x: Any) -> tuple[Array, Array]:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, and its derivative."""
    r, small = 1 / x**2, np.minimum(x, 20.0)
    value = special.gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * pi)
    slope = special.digamma(small) - np.log(small) + 0.5 / small
    return (
        np.where(x < 20, value, (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x),
        np.where(x < 20, slope, -r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))),
    )
