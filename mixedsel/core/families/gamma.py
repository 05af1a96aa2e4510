"""Positive measurements whose standard deviation is in proportion to their mean.

The parameter is the shape k. Results state the coefficient of variation 1/√k, as glmmTMB does.
"""

from collections.abc import Iterator, Sequence
from math import log, pi

import numpy as np
from scipy import special

from ..types import Array
from .distribution import Distribution, ParameterSlopes, Statistics
from .family import Given
from .links import LARGEST_EXPONENT, Derivatives
from .parameters import Parameter
from .stirling import stirling_remainder


class Gamma(Distribution):
    name, support, zero_parts, remedies = "gamma", "positive", ("hurdle",), ("lognormal",)
    symptom = "The response is skewed, and its spread grows with its mean"
    parameters = (Parameter("dispersion", "CV", power=-0.5),)

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        yield y <= 0, "the gamma family takes positive numbers"

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return [1 / max(float(np.log(y).var()), 1e-12) + 0.5]

    def first_guess(self, y: Array, trials: Array) -> Array:
        return np.log(y)

    def statistics(self, y: Array, trials: Array) -> Statistics:
        return (np.log(y),)

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        """The value is 0 at μ = y."""
        (shape,), log_ratio = given.parameters, statistics[0] - given.eta
        within = np.minimum(log_ratio, LARGEST_EXPONENT)
        score, weight = shape * np.expm1(within), shape * np.exp(within)
        return Derivatives(shape * log_ratio - score, score, weight, -weight)

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        per_shape = self.derivatives(statistics, given._replace(parameters=np.ones(1)))
        return ParameterSlopes(*(part[None] for part in per_shape[:3]))

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, float]:
        (shape,) = parameters
        remainder, slope = stirling_remainder(np.float64(shape))
        return 0.5 * log(shape / (2 * pi)) - remainder - np.log(y), 0.5 / shape - float(slope)

    def parameter_information(self, y: Array, given: Given) -> Array:
        (shape,) = given.parameters
        return np.array([[given.eta.size * (0.5 + 0.5 / (1 + 2 * shape)) / shape**2]])

    def variance(self, given: Given) -> Array:
        return given.mean**2 / given.parameters[0]

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        (shape,) = given.parameters
        return np.maximum(rng.gamma(shape, given.mean / shape), np.finfo(float).tiny)

    def cdf(self, y: Array, given: Given) -> Array:
        (shape,) = given.parameters
        return special.gammainc(shape, shape * np.maximum(y, 0.0) / given.mean)
