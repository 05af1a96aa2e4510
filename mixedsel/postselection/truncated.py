"""Tests and intervals from a t or an F statistic that cannot have fallen in a gap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..core import Array

_Tail = Callable[[float], Array]
_MOST_DF = 1e7  # Stands for the normal distribution.


class Truncated(NamedTuple):
    """An estimate of `t` standard errors, seen only because it is outside (`low`, `high`)."""

    t: float
    df: float
    low: float
    high: float

    def _tails(self, mean: Array | float) -> tuple[Array, Array]:
        """The chances of a smaller and of a larger estimate, if this is its true value."""
        t, df, low, high = self

        def below(end: float) -> Array:
            return special.stdtr(min(df, _MOST_DF), end - mean)

        def above(end: float) -> Array:
            return special.stdtr(min(df, _MOST_DF), mean - end)

        smaller = below(min(t, low)) + np.maximum(_between(below, above, high, t), 0.0)
        larger = above(max(t, high)) + np.maximum(_between(below, above, t, low), 0.0)
        total = np.maximum(smaller + larger, 1e-300)
        return smaller / total, larger / total

    def p_value(self) -> float:
        return float(min(2 * min(self._tails(0.0)), 1.0))

    def mean_with(self, share: float, larger: bool) -> float:
        """The outermost true value under which so many estimates are larger, or smaller."""
        t, df, low, high = self
        sign = 1.0 if larger else -1.0
        reach = 1.0 - 2 * float(special.stdtrit(min(df, _MOST_DF), share))
        means = np.linspace(min(t, low) - reach, max(t, high) + reach, 400)[:: int(sign)]
        first = int(np.argmax(self._tails(means)[larger] >= share))
        ends = means[first - 1], means[first]
        return optimize.brentq(lambda mean: self._tails(mean)[larger] - share, *ends, xtol=1e-10)


def _between(below: _Tail, above: _Tail, start: float, end: float) -> Array:
    """The chance from `start` to `end`, by the tail in which the difference is accurate."""
    return np.where(below(end) < 0.5, below(end) - below(start), above(start) - above(end))


def truncated_f(f: float, df_num: float, df_denom: float, low: float, high: float) -> float:
    """The p-value of an F statistic that cannot have been between `low` and `high`."""
    above = special.fdtrc(df_num, min(df_denom, _MOST_DF), [f, low, high])
    beyond = above[0] - (above[1] - above[2]) * (f <= low)
    return float(min(beyond / max(1.0 - above[1] + above[2], 1e-300), 1.0))
