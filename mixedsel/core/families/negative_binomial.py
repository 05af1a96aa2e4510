"""Counts with the variance μ + μ²/k. The parameter is α = 1/k, which at 0 gives the Poisson."""

from collections.abc import Sequence
from math import pi

import numpy as np
from scipy import special

from ..types import Array
from .counts import OVERDISPERSED, POISSON_LIMIT, Counts, poisson_draws
from .distribution import ParameterSlopes, Statistics
from .family import Given
from .links import LARGEST_EXPONENT, Derivatives
from .parameters import Vanishing
from .stirling import stirling_remainder


class NegativeBinomial(Counts):
    name, spellings, special_cases = "negative_binomial", ("nbinom2", "negbin"), ("poisson",)
    symptom = OVERDISPERSED
    parameters = (Vanishing("dispersion", "size", power=-1.0, limit_note=POISSON_LIMIT),)

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return [0.25]

    def statistics(self, y: Array, trials: Array) -> Statistics:
        return y, np.log(np.maximum(y, 1.0))

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        """The value is 0 at μ = y."""
        (y, log_y), alpha = statistics, max(given.parameters[0], 1e-100)
        eta = np.minimum(given.eta, LARGEST_EXPONENT)
        mean = np.exp(eta)
        share, at_response, residual = 1 / (1 + alpha * mean), 1 + alpha * y, y - mean
        growth = _log_growth(-alpha * residual / at_response, share * at_response)
        value = y * (eta - log_y) - (y + 1 / alpha) * growth
        weight = mean * share * at_response * share
        return Derivatives(value, residual * share, weight, weight * (2 * share - 1))

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        (y, _), (alpha,) = statistics, given.parameters
        mean = np.exp(np.minimum(given.eta, LARGEST_EXPONENT))
        share, at_response = 1 / (1 + alpha * mean), 1 + alpha * y
        gap, damped = (mean - y) / at_response, mean * share
        x, excess = alpha * gap, (mean - y) * share
        exact = (-np.log(share * at_response) - alpha * excess) / alpha**2
        series = gap * gap * (0.5 - x * (2 / 3 - x * (0.75 - 0.8 * x)))
        value = np.where(np.abs(x) < 1e-3, series, exact)
        weight = damped * share * (y - 2 * damped * at_response)
        return ParameterSlopes(value[None], (damped * excess)[None], weight[None])

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        (alpha,), counts = parameters, np.maximum(y, 1.0)
        size = 1 / max(alpha, 1e-30)
        arguments = np.array([counts + size, counts, 0 * y + size])
        (both, of_counts, of_size), slopes = stirling_remainder(arguments)
        value = both - of_counts - of_size - 0.5 * np.log(2 * pi * counts * (1 + alpha * counts))
        slope = size**2 * (slopes[2] - slopes[0]) - 0.5 * counts / (1 + alpha * counts)
        return value * (y > 0), slope[None] * (y > 0)

    def parameter_information(self, y: Array, given: Given) -> Array:
        mean = np.exp(np.minimum(given.eta, 100.0))
        return np.array([[0.5 * np.sum((mean / (1 + given.parameters[0] * mean)) ** 2)]])

    def variance(self, given: Given) -> Array:
        return (mean := given.mean) * (1 + given.parameters[0] * mean)

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        (alpha,) = given.parameters
        return poisson_draws(rng, rng.gamma(1 / alpha, alpha * given.mean) if alpha else given.mean)

    def cdf(self, y: Array, given: Given) -> Array:
        (alpha,) = given.parameters
        if not alpha:
            return special.gammaincc(y + 1, given.mean)
        return special.betainc(1 / alpha, y + 1, 1 / (1 + alpha * given.mean))


def _log_growth(change: Array, reciprocal: Array) -> Array:
    """log(1 + change), where 1 + change is also 1 / `reciprocal`: the one is exact near −1."""
    if change.min() > -0.99:
        return np.log1p(change)
    return np.where(change > -0.5, np.log1p(np.maximum(change, -0.5)), -np.log(reciprocal))
