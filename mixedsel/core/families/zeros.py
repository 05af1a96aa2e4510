"""A family with a zero part: a logistic model of the extra zeros, or of all the zeros.

`Given.zero` is the logit ζ of that part's probability π. Each row's slopes in it follow those in
the family's own parameters. A family of counts must have no `constant` at y = 0.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..types import Array
from .distribution import Distribution, ParameterSlopes, Statistics, chained
from .family import Given
from .links import Derivatives

_SHARED = "name discrete parameters takes_trials special_cases largest_variance mean_label"
_LEAST_ETA = -200.0  # Below it the odds of a zero count overflow.


def _chained_parameter_slopes(outer: Any, inner: Derivatives, slopes: ParameterSlopes) -> Array:
    """The slopes of F(u)'s value, score and weight, where the parameters move u by `slopes`."""
    _, first, second, third = outer
    weight = first * slopes.weight - 2 * second * inner.score * slopes.score
    weight += slopes.value * (second * inner.weight - third * inner.score**2)
    score = first * slopes.score + second * inner.score * slopes.value
    return np.array([first * slopes.value, score, weight])


class WithZeros(Distribution):
    kind: str
    adjective: str
    symptom = "There are more zeros than the family allows"

    def __init__(self, base: Distribution) -> None:
        self.base, self.link = base.with_variance(), base.link
        vars(self).update({key: getattr(self.base, key) for key in _SHARED.split()})

    @abstractmethod
    def first_logit(self, y: Array) -> float:
        """A start for ζ."""

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        return ((rows & (y != 0), rule) for rows, rule in self.base.invalid(y, trials))

    def uninformative(self, y: Array, trials: Array) -> str:
        return self.base.uninformative(y, trials) if y.any() else "zero"

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return self.base.start(y[y != 0], trials[y != 0])

    def n_events(self, y: Array, trials: Array) -> float:
        return self.base.n_events(y[y != 0], trials[y != 0])

    def latent_variance(
        self, y: Array, trials: Array, parameters: Array, noise_variance: float
    ) -> float:
        rows = (y != 0) | self.discrete
        return self.base.latent_variance(y[rows], trials[rows], parameters, noise_variance)

    def parameter_information(self, y: Array, given: Given) -> Array:
        """For the family's own parameters, which the rows above zero mostly inform."""
        rows = y != 0
        within = given._replace(eta=given.eta[rows], trials=given.trials[rows])
        return self.base.parameter_information(y[rows], within)


class ZeroInflated(WithZeros):
    """A response is 0 with the probability π, and otherwise the family's, which may be 0 too."""

    kind, adjective, rival_modes = "inflated", "zero-inflated", True

    def first_logit(self, y: Array) -> float:
        return float(special.logit(0.02 + 0.4 * np.mean(y == 0)))

    def first_working(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        return self.base.first_working(y, trials, parameters)

    def separation_direction(self, y: Array, trials: Array) -> Array:
        return self.base.separation_direction(y, trials)

    def statistics(self, y: Array, trials: Array) -> Statistics:
        return np.where(y == 0, 0.0, -np.inf), *self.base.statistics(y, trials)

    def _mixture(self, statistics: Statistics, given: Given) -> tuple[Any, Derivatives]:
        """log(e^ζ + f) for a zero and log f for the others, with its derivatives in log f."""
        inner, zero = self.base.derivatives(statistics[1:], given), given.zero + statistics[0]
        value = np.logaddexp(zero, inner.value)
        drawn, extra = np.exp(inner.value - value), np.exp(zero - value)
        return (value, drawn, drawn * extra, drawn * extra * (extra - drawn)), inner

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        found = chained(*self._mixture(statistics, given))
        return found._replace(value=found.value - np.logaddexp(0.0, given.zero))

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        outer, inner = self._mixture(statistics, given)
        # Raising ζ does to the mixture what lowering log f does, beside adding to the value.
        by_logit = np.zeros((3, 1, *inner.value.shape))
        by_logit[0] = -1.0
        slopes = np.concatenate([self.base.parameter_slopes(statistics[1:], given), by_logit], 1)
        found = _chained_parameter_slopes(outer, inner, ParameterSlopes(*slopes))
        found[0, -1] += special.expit(-given.zero)
        return ParameterSlopes(*found)

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array | float]:
        return self.base.constant(y, trials, parameters)

    def mean(self, given: Given) -> Array:
        return special.expit(-given.zero) * self.base.mean(given)

    def variance(self, given: Given) -> Array:
        extra = special.expit(given.zero)
        return (1 - extra) * (self.base.variance(given) + extra * self.base.mean(given) ** 2)

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        values = self.base.draw(rng, given)
        return values * (rng.random(values.shape) >= special.expit(given.zero))

    def cdf(self, y: Array, given: Given) -> Array:
        extra = special.expit(given.zero)
        return extra * (y >= 0) + (1 - extra) * self.base.cdf(y, given)


class Hurdle(WithZeros):
    """A response is 0 with the probability π, and otherwise one of the family's above 0."""

    kind = adjective = "hurdle"

    def first_logit(self, y: Array) -> float:
        return float(special.logit((np.sum(y == 0) + 0.5) / (len(y) + 1)))

    def _filled(self, y: Array) -> Array:
        """A value that the family can have stands in for each zero, whose row is then ignored."""
        return y if self.discrete else np.where(y == 0, y.max() or 0.5, y)

    def first_working(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        response, variances = self.base.first_working(self._filled(y), trials, parameters)
        typical, variance = response[y != 0].mean(), variances[y != 0].mean()
        return np.where(y == 0, typical, response), np.where(y == 0, 1e6 * variance, variances)

    def separation_direction(self, y: Array, trials: Array) -> Array:
        """The least count that is left takes the place of 0."""
        lowest = (y == 0) | (self.discrete & (y == 1))
        return np.where(lowest, -1.0, self.base.separation_direction(y, trials))

    def statistics(self, y: Array, trials: Array) -> Statistics:
        at_zero = self.base.statistics(0 * y, trials) if self.discrete else ()
        return 1.0 * (y != 0), *self.base.statistics(self._filled(y), trials), *at_zero

    def _parts(self, statistics: Statistics, given: Given) -> tuple[Any, Any, Given]:
        """The statistics of the responses and of zeros, and what they are given."""
        middle = (len(statistics) + 1) // 2 if self.discrete else len(statistics)
        within = given._replace(eta=np.maximum(given.eta, _LEAST_ETA))
        return statistics[1:middle], statistics[middle:], within

    def _truncation(self, at_zero: Statistics, given: Given) -> tuple[Any, Derivatives]:
        """−log(1 − f(0)), with its derivatives in log f(0)."""
        inner = self.base.derivatives(at_zero, given)
        rest = np.maximum(-np.expm1(inner.value), 1e-100)
        odds = (1 - rest) / rest
        return (-np.log(rest), odds, odds / rest, odds / rest * (1 + 2 * odds)), inner

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        (of_y, at_zero, given), above = self._parts(statistics, given), statistics[0]
        found = np.array(self.base.derivatives(of_y, given))
        if at_zero:
            found += chained(*self._truncation(at_zero, given))
        found = np.where(above, found, 0.0)
        found[0] += (1 - above) * given.zero - np.logaddexp(0.0, given.zero)
        return Derivatives(*found)

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        (of_y, at_zero, given), above = self._parts(statistics, given), statistics[0]
        found = np.array(self.base.parameter_slopes(of_y, given))
        if at_zero and len(given.parameters):
            slopes = self.base.parameter_slopes(at_zero, given)
            found += _chained_parameter_slopes(*self._truncation(at_zero, given), slopes)
        by_logit = np.zeros((3, 1, *given.eta.shape))
        by_logit[0] = 1 - above - special.expit(given.zero)
        return ParameterSlopes(*np.concatenate([np.where(above, found, 0.0), by_logit], 1))

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        value, slopes = self.base.constant(self._filled(y), trials, parameters)
        return value * (y != 0), slopes * (y != 0)

    def _above_zero(self, given: Given) -> Array | float:
        """The family's own probability of a response above zero."""
        if not self.discrete:
            return 1.0
        zeros = np.zeros(given.eta.shape[-1])
        return np.maximum(-np.expm1(self.base.log_density(zeros, given)), 1e-300)

    def mean(self, given: Given) -> Array:
        return special.expit(-given.zero) * self.base.mean(given) / self._above_zero(given)

    def variance(self, given: Given) -> Array:
        square = self.base.variance(given) + self.base.mean(given) ** 2
        return special.expit(-given.zero) * square / self._above_zero(given) - self.mean(given) ** 2

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        """A count of zero is drawn again, by inverting the distribution function above zero."""
        values = self.base.draw(rng, given)
        (rows,) = np.nonzero(values == 0)
        trials = np.broadcast_to(given.trials, values.shape)
        within = given._replace(eta=given.eta[rows], trials=trials[rows])
        shares, count = 1 - rng.random(len(rows)) * self._above_zero(within), 0
        while len(rows):
            values[rows] = count = count + 1
            within = given._replace(eta=given.eta[rows], trials=trials[rows])
            short = self.base.cdf(values[rows], within) < shares - 1e-15
            rows, shares = rows[short], shares[short]
        return values * (rng.random(values.shape) >= special.expit(given.zero))

    def cdf(self, y: Array, given: Given) -> Array:
        beyond = (1 - self.base.cdf(np.maximum(y, 0.0), given)) / self._above_zero(given)
        return (1 - special.expit(-given.zero) * np.minimum(beyond, 1.0)) * (y >= 0)


ZERO_PARTS: dict[str, type[WithZeros]] = {part.kind: part for part in (ZeroInflated, Hurdle)}
