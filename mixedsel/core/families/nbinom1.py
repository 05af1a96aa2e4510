"""Counts with the variance μ(1 + φ), which at φ = 0 are Poisson ones."""

from collections.abc import Sequence
from math import log1p

import numpy as np
from scipy import special

from ..types import Array
from .counts import OVERDISPERSED, POISSON_LIMIT, Counts, poisson_draws, rising_terms
from .distribution import ParameterSlopes, Statistics
from .family import Given
from .links import LARGEST_EXPONENT, Derivatives
from .parameters import Vanishing


class LinearNegativeBinomial(Counts):
    name, special_cases, symptom = "nbinom1", ("poisson",), OVERDISPERSED
    parameters = (Vanishing("dispersion", "excess", limit_note=POISSON_LIMIT),)

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return [max(0.25 * float(y.var() / y.mean()), 0.25)]

    def statistics(self, y: Array, trials: Array) -> Statistics:
        return y, special.gammaln(y + 1)

    def _terms(self, statistics: Statistics, given: Given) -> tuple[Array, Array, float]:
        phi = max(float(given.parameters[0]), 1e-100)
        mean = np.exp(np.clip(given.eta, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        return rising_terms(mean, statistics[0], phi), mean, phi

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        """The value is the whole log density: with large counts its parts would swamp a sum."""
        (terms, mean, phi), (y, log_factorial) = self._terms(statistics, given), statistics
        value, score, second, third = terms[:4] - mean * (log1p(phi) / phi)
        return Derivatives(value - log_factorial - y * log1p(phi), score, -second, -third)

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        terms, mean, phi = self._terms(statistics, given)
        exact = (phi / (1 + phi) - log1p(phi)) / phi**2
        change = exact if phi > 1e-4 else phi * (2 / 3 - 0.75 * phi) - 0.5
        value, score, second = (terms[4:] - mean * change)[:, None]
        return ParameterSlopes(value - statistics[0] / (1 + phi), score, -second)

    def parameter_information(self, y: Array, given: Given) -> Array:
        (phi,), mean = given.parameters, np.exp(np.minimum(given.eta, 100.0))
        return np.array([[0.5 * np.sum(mean / (mean + 0.5 * phi)) / (1 + phi) ** 2]])

    def variance(self, given: Given) -> Array:
        return given.mean * (1 + given.parameters[0])

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        (phi,) = given.parameters
        return poisson_draws(rng, rng.gamma(given.mean / phi, phi) if phi else given.mean)

    def cdf(self, y: Array, given: Given) -> Array:
        (phi,) = given.parameters
        if phi < 1e-12:
            return special.gammaincc(y + 1, given.mean)
        return special.betainc(given.mean / phi, y + 1, 1 / (1 + phi))
