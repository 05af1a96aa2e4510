"""Positive measurements whose logarithm is normal, with the linear predictor as its mean."""

from collections.abc import Iterator, Sequence
from math import log, pi

import numpy as np
from scipy import special

from ..types import Array
from .distribution import Distribution, ParameterSlopes, Statistics
from .family import Given
from .links import Derivatives
from .parameters import Parameter


class Lognormal(Distribution):
    """It is the Gaussian model of log y, so the variance of that belongs to the noise."""

    name, spellings, linear, transformed = "lognormal", ("log_normal",), True, True
    support, zero_parts, remedies = "positive", ("hurdle",), ("gaussian",)
    symptom = "The response is skewed, and its spread grows with its mean"

    def _log_variance(self, given: Given) -> Array:
        return given.noise_variance

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        yield y <= 0, "the lognormal family takes positive numbers"

    def to_linear(self, y: Array) -> tuple[Array, Array]:
        return (logs := np.log(y)), logs

    def from_linear(self, values: Array) -> Array:
        return np.exp(values)

    def with_variance(self) -> Distribution:
        return _WithVariance()

    def statistics(self, y: Array, trials: Array) -> Statistics:
        return (np.log(y),)

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        residual = statistics[0] - given.eta
        weight = np.full(residual.shape, 1.0) / self._log_variance(given)
        value = 0.5 * (np.log(weight) - weight * residual**2)
        return Derivatives(value, weight * residual, weight, np.zeros(residual.shape))

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, float]:
        return -np.log(y) - 0.5 * log(2 * pi), 0.0

    def mean(self, given: Given) -> Array:
        return np.exp(given.eta + 0.5 * self._log_variance(given))

    def variance(self, given: Given) -> Array:
        return self.mean(given) ** 2 * np.expm1(self._log_variance(given))

    def latent_variance(
        self, y: Array, trials: Array, parameters: Array, noise_variance: float
    ) -> float:
        return float(self._log_variance(self.given(y, parameters, trials, noise_variance)))

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        return rng.lognormal(given.eta, np.sqrt(self._log_variance(given)))

    def cdf(self, y: Array, given: Given) -> Array:
        logs = np.log(np.maximum(y, np.finfo(float).tiny))
        return special.ndtr((logs - given.eta) / np.sqrt(self._log_variance(given)))


class _WithVariance(Lognormal):
    """The same with that variance as a parameter, as a hurdle needs it."""

    linear = transformed = False
    parameters = (Parameter("dispersion", "SD of log", power=0.5),)

    def _log_variance(self, given: Given) -> Array:
        return given.parameters[0]

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return [max(float(np.log(y).var()), 1e-12)]

    def first_working(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        return np.log(y), np.full(len(y), parameters[0])

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        _, score, weight, _ = self.derivatives(statistics, given)
        slopes = 0.5 * (score**2 - weight), -score * weight, -(weight**2)
        return ParameterSlopes(*(slope[None] for slope in slopes))
