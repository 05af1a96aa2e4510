"""Proportions strictly between 0 and 1, with the variance μ(1 − μ) / (1 + φ)."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..compiled import log_gamma
from ..types import Array
from .distribution import Distribution, ParameterSlopes, Statistics, chained, chained_slopes
from .family import Given
from .links import LARGEST_EXPONENT, Derivatives, ProbabilityLink
from .parameters import Parameter


class Beta(Distribution):
    name, links, spellings = "beta", ("logit", "probit", "cloglog"), ("beta_family",)
    support, zero_parts = "proportions", ("hurdle",)
    parameters = (Parameter("dispersion", "precision"),)
    link: ProbabilityLink

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        yield (y <= 0) | (y >= 1), "the beta family takes proportions strictly between 0 and 1"

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return [max(float(y.mean() * (1 - y.mean()) / max(y.var(), 1e-12)) - 1, 0.5)]

    def first_guess(self, y: Array, trials: Array) -> Array:
        return self.link(0.9 * y + 0.1 * y.mean())

    def statistics(self, y: Array, trials: Array) -> Statistics:
        return np.log(y), np.log1p(-y)

    def _terms(self, statistics: Statistics, given: Given) -> tuple[Array, Derivatives]:
        """For the shapes a = μφ and (1 − μ)φ: a log y − log Γ(a) in log a, and log μ in η."""
        logs = self.link.log_chances(given.eta)
        shapes = given.parameters[0] * np.exp(np.maximum(logs.value, -LARGEST_EXPONENT))
        linear = np.array([shape * side for shape, side in zip(shapes, statistics, strict=True)])
        return linear - log_gamma(shapes.ravel()).reshape(4, *shapes.shape), logs

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        return Derivatives(
            *(both[0] + both[1] for both in chained(*self._terms(statistics, given)))
        )

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        terms, logs = self._terms(statistics, given)
        slopes = chained_slopes(terms[1:] / given.parameters[0], logs)
        return ParameterSlopes(*slopes.sum(axis=1, keepdims=True))

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, float]:
        (precision,) = parameters
        value = special.gammaln(precision) - np.log(y) - np.log1p(-y)
        return value, float(special.digamma(precision))

    def parameter_information(self, y: Array, given: Given) -> Array:
        return np.array([[0.6 * len(y) / given.parameters[0] ** 2]])

    def variance(self, given: Given) -> Array:
        return (mean := given.mean) * (1 - mean) / (1 + given.parameters[0])

    def latent_variance(
        self, y: Array, trials: Array, parameters: Array, noise_variance: float
    ) -> float:
        """By the delta method, since a proportion tells more than one trial does."""
        given = self.given(self.link(np.array([y.mean()])), parameters)
        return float((self.variance(given) / self.link.slope(given.eta) ** 2)[0])

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        shapes = np.maximum(given.parameters[0] * np.array([given.mean, 1 - given.mean]), 1e-300)
        return np.clip(rng.beta(*shapes), np.finfo(float).tiny, 1 - 2.0**-53)

    def cdf(self, y: Array, given: Given) -> Array:
        shapes = np.maximum(given.parameters[0] * np.array([given.mean, 1 - given.mean]), 1e-300)
        return special.betainc(*shapes, np.clip(y, 0.0, 1.0))
