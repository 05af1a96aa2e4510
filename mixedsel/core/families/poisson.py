"""Counts whose variance is their mean."""

from math import pi

import numpy as np
from scipy import special

from ..types import Array
from .counts import Counts, poisson_draws
from .distribution import Statistics
from .family import Given
from .links import LARGEST_EXPONENT, Derivatives
from .stirling import stirling_remainder

_HUGE = 1e6  # A count at which y log μ and μ would cancel.


class Poisson(Counts):
    name, remedies = "poisson", ("negative_binomial",)

    def statistics(self, y: Array, trials: Array) -> Statistics:
        return y, np.log(np.maximum(y, 1.0)), np.flatnonzero(y > _HUGE)

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        """The value is 0 at μ = y."""
        y, log_y, huge = statistics
        mean, log_ratio = np.exp(np.minimum(given.eta, LARGEST_EXPONENT)), given.eta - log_y
        score = y - mean
        if len(huge):
            score[..., huge] = -y[huge] * np.expm1(np.minimum(log_ratio[..., huge], 200.0))
        return Derivatives(y * log_ratio + score, score, mean, mean)

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, float]:
        counts = np.maximum(y, 1.0)
        return -(stirling_remainder(counts)[0] + 0.5 * np.log(2 * pi * counts)) * (y > 0), 0.0

    def variance(self, given: Given) -> Array:
        return given.mean

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        return poisson_draws(rng, given.mean)

    def cdf(self, y: Array, given: Given) -> Array:
        return special.gammaincc(y + 1, given.mean)
