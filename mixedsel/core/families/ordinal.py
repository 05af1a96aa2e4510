"""Ordered levels, by the cumulative link model P(Y ≤ k) = F(θₖ − η).

The responses are the levels' *scores*. Within a fit η has an intercept, the thresholds have the
mean 0, and the parameters are the gaps between them. Results move the intercept to the thresholds.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..types import Array
from .distribution import Distribution, ParameterSlopes, Statistics, not_whole
from .family import Given
from .links import Derivatives, ProbabilityLink
from .parameters import Parameter

MOST_LEVELS = 50
_FAR = 1e4  # It stands for the infinite thresholds at both ends.


class _Interval(NamedTuple):
    """A level's log probability, and at its two ends the derivatives of F over that probability."""

    value: Array
    first: Array
    second: Array
    third: Array


class Ordinal(Distribution):
    name, links, spellings = "ordinal", ("logit", "probit", "cloglog"), ("cumulative",)
    discrete, has_thresholds, support, mean_label = True, True, "levels", "Mean level of {}"
    link: ProbabilityLink

    def __init__(self, link: str | None = None, scores: Sequence[float] = (1, 2, 3, 4)) -> None:
        super().__init__(link)
        self.scores, count = np.array(scores, dtype=float), len(scores) - 1
        self.least = self.scores[0]
        self.parameters = [Parameter(f"gap {number}") for number in range(1, count)]
        self.largest_variance = 50.0 * self.link.variance * count**2
        sums = np.tri(count, count - 1, -1)
        self.spacing = sums - sums.mean(axis=0)  # It takes the gaps to the thresholds.
        self._padded = np.pad(self.spacing, ((1, 1), (0, 0)))
        self._ends = np.array([-_FAR, *[0.0] * count, _FAR])

    def fitted_to(self, y: Array) -> Self:
        return type(self)(self.link.name, np.unique(y).tolist())

    def settings(self) -> dict[str, Any]:
        return {"scores": self.scores.tolist()}

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        yield not_whole(y), "the ordinal family takes ordered categories or whole numbers"
        levels = np.unique(np.round(y))
        rule = f"that makes more than the {MOST_LEVELS} levels that the ordinal family takes"
        yield y > levels[:MOST_LEVELS][-1] + 0.5, rule

    def uninformative(self, y: Array, trials: Array) -> str:
        return "the same level" * bool(y.min() == y.max())

    def _cumulative(self, y: Array) -> Array:
        counts = np.bincount(np.searchsorted(self.scores, y), minlength=len(self.scores)) + 0.5
        return np.append(0.0, np.cumsum(counts)) / counts.sum()

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return (1.2 * np.diff(self.link(self._cumulative(y)[1:-1]))).tolist()

    def first_working(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        """Each response stands at the median of its level's latent values."""
        shares = self._cumulative(y)
        latent = self.link(0.5 * (shares[1:] + shares[:-1])) - self.link(shares[1:-1]).mean()
        return 1.2 * latent[np.searchsorted(self.scores, y)], np.full(len(y), self.link.variance)

    def n_events(self, y: Array, trials: Array) -> float:
        return float(len(y) - np.unique(y, return_counts=True)[1].max()) * min(len(self.scores), 3)

    def separation_direction(self, y: Array, trials: Array) -> Array:
        return (y == self.scores[-1]) - 1.0 * (y == self.scores[0])

    def runs_away(self, parameters: Array) -> bool:
        return bool(parameters.max(initial=0.0) > 15 * np.sqrt(self.link.variance))

    def statistics(self, y: Array, trials: Array) -> Statistics:
        """The positions of each level's upper and lower threshold."""
        return (np.searchsorted(self.scores, y) + np.array([[1], [0]]),)

    def _interval(self, statistics: Statistics, given: Given) -> _Interval:
        upper, lower = (self._ends + self._padded @ given.parameters)[statistics[0]]
        least, most = self.link.latent_range
        eta = np.clip(given.eta, lower - most, upper - least)
        below, above, log_density, slope, curvature = self.link.tails(
            np.array([upper - eta, lower - eta])
        )
        # The difference is taken in whichever tail is the smaller.
        low = below[0] < above[1]
        whole, less = np.where(low, below[0], above[1]), np.where(low, below[1], above[0])
        value = whole + np.log(-np.expm1(less - whole))
        first = np.exp(log_density - value)
        first[1] *= -1
        return _Interval(value, first, first * slope, first * (slope * slope + curvature))

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        value, *at_ends = self._interval(statistics, given)
        first, second, third = (both[0] + both[1] for both in at_ends)
        weight = first * first - second
        return Derivatives(value, -first, weight, third + first * (2 * weight - second))

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        _, first, second, third = self._interval(statistics, given)
        total = first[0] + first[1]
        by_score = first * total - second
        by_weight = first * (second[0] + second[1]) - third - 2 * total * by_score
        moves = self._padded[statistics[0]]  # How each row's two thresholds move with the gaps.
        slopes = np.einsum("ke...n,eng->kg...n", np.array([first, by_score, by_weight]), moves)
        return ParameterSlopes(*slopes)

    def probabilities(self, given: Given) -> Array:
        """Of each level, along a new first axis."""
        below = self.link.inverse(np.subtract.outer(self.spacing @ given.parameters, given.eta))
        return np.diff(below, axis=0, prepend=0.0, append=1.0)

    def mean(self, given: Given) -> Array:
        return np.tensordot(self.scores, self.probabilities(given), 1)

    def variance(self, given: Given) -> Array:
        squares = np.subtract.outer(self.scores, self.mean(given)) ** 2
        return (squares * self.probabilities(given)).sum(axis=0)

    def latent_variance(
        self, y: Array, trials: Array, parameters: Array, noise_variance: float
    ) -> float:
        return self.link.variance

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        below = np.cumsum(self.probabilities(given)[:-1], axis=0)
        return self.scores[(below < rng.random(given.eta.shape)).sum(axis=0)]

    def cdf(self, y: Array, given: Given) -> Array:
        thresholds = self._ends + self._padded @ given.parameters
        return self.link.inverse(thresholds[np.searchsorted(self.scores, y, "right")] - given.eta)
