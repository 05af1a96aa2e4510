"""Successes whose chance varies from row to row, with a beta distribution of the precision φ.

The parameter is 1/φ, which at 0 gives the binomial.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..types import Array
from .binomial import Binomial
from .counts import rising_terms
from .distribution import ParameterSlopes, Statistics, chained, chained_slopes
from .family import Given
from .links import LARGEST_EXPONENT, Derivatives
from .parameters import Vanishing

_BINOMIAL_LIMIT = "The successes vary no more than binomial ones, so the fit is the binomial's."
_MOST_SUMMED = 2000  # Trials up to which the distribution function is a sum over the counts.


class BetaBinomial(Binomial):
    name, spellings, special_cases, remedies = "beta_binomial", ("betabinomial",), ("binomial",), ()
    symptom = "The successes are overdispersed: they vary more than binomial ones"
    parameters = (Vanishing("dispersion", "precision", power=-1.0, limit_note=_BINOMIAL_LIMIT),)

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        single = trials is None or trials.max() < 1.5
        yield np.full(len(y), single), "the beta_binomial family needs trials of more than 1"
        yield from super().invalid(y, trials)

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return [0.1]

    def _terms(self, statistics: Statistics, given: Given) -> tuple[Array, Derivatives, Array]:
        """The rising factorials of the successes and failures, log μ, and those of the trials."""
        *counts, trials = statistics
        logs, (step,) = self.link.log_chances(given.eta), given.parameters
        chances = np.exp(np.maximum(logs.value, -LARGEST_EXPONENT))
        both = np.reshape(counts, (2, *[1] * (given.eta.ndim - 1), len(trials)))
        return (
            rising_terms(chances, both, step),
            logs,
            rising_terms(np.ones(len(trials)), trials, step),
        )

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        terms, logs, of_trials = self._terms(statistics, given)
        value, *others = (both[0] + both[1] for both in chained(terms[:4], logs))
        return Derivatives(value - of_trials[0], *others)

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        terms, logs, of_trials = self._terms(statistics, given)
        value, score, weight = chained_slopes(terms[4:], logs).sum(axis=1, keepdims=True)
        return ParameterSlopes(value - of_trials[4], score, weight)

    def parameter_information(self, y: Array, given: Given) -> Array:
        trials, (step,) = given.trials, given.parameters
        return np.array([[0.5 * np.sum(trials * (trials - 1) / (1 + step * trials) ** 2)]]) / (
            1 + step
        )

    def variance(self, given: Given) -> Array:
        (step,) = given.parameters
        return super().variance(given) * (1 + step * given.trials) / (1 + step)

    def _shapes(self, given: Given) -> Array:
        return np.maximum(np.array([given.mean, 1 - given.mean]) / given.parameters[0], 1e-300)

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        chances = rng.beta(*self._shapes(given)) if given.parameters[0] else given.mean
        return rng.binomial(np.asarray(given.trials).astype(np.int64), chances).astype(float)

    def cdf(self, y: Array, given: Given) -> Array:
        """With very many trials, it is that of the beta with the share's mean and variance."""
        if given.parameters[0] < 1e-9:
            return super().cdf(y, given)
        (first, second), trials = self._shapes(given), np.broadcast_to(given.trials, np.shape(y))
        precision = given.mean * (1 - given.mean) / np.maximum(self.variance(given), 1e-300) - 1
        shapes = np.maximum(precision * np.array([given.mean, 1 - given.mean]), 1e-300)
        smooth = special.betainc(*shapes, np.clip((y + 0.5) / trials, 0.0, 1.0))
        log_chance = special.betaln(first, second + trials) - special.betaln(first, second)
        total = np.zeros(first.shape)
        for count in range(int(np.max(np.minimum(y, trials) * (trials <= _MOST_SUMMED))) + 1):
            total += np.exp(log_chance) * (count <= np.minimum(y, trials))
            left = np.maximum(trials - count, 1.0)
            log_chance += np.log(left * (first + count) / ((count + 1) * (second + left - 1)))
        return np.where(y >= trials, 1.0, np.where(trials <= _MOST_SUMMED, total, smooth))
