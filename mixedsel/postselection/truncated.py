"""Tests and intervals from a t or an F statistic that cannot have fallen in a gap."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..core import Array

_MOST_DF = 1e7  # Stands for the normal distribution.


class Truncated(NamedTuple):
    """An estimate of `t` standard errors, seen only because it is outside (`low`, `high`).

    The standard error is an estimate too, and the gap is in its units. So for a true value μ, the
    data are compared with others that have the same R² = (b − μ)² + df s², where b is the estimate
    and s its error. Among those, the pivot (b − μ) / s has a t distribution.
    """

    t: float
    df: float
    low: float
    high: float

    def _tails(self, means: Array) -> Array:
        """The chances of a smaller and of a larger estimate, under each of these true values."""
        df, sign = min(self.df, _MOST_DF), np.where(means < 0, -1.0, 1.0)
        # A negative true value is the mirror image of a positive one.
        t, means = sign * self.t, sign * means
        low, high = np.sort([sign * self.low, sign * self.high], axis=0)
        first, last = _pivots_below(high, t, means, df)
        inner = np.clip(_pivots_below(low, t, means, df), first, last)
        # The term is chosen before `first`, after `last`, and in the `inner` range.
        endless = np.full(len(means), np.inf)
        starts, ends = np.array([-endless, inner[0], last]), np.array([first, inner[1], endless])
        observed = np.clip(t - means, starts, ends)
        tails = np.sum([_between(starts, observed, df), _between(observed, ends, df)], axis=1)
        return np.where(sign < 0, tails[::-1], tails) / np.maximum(tails.sum(axis=0), 1e-300)

    def p_value(self) -> float:
        return float(min(2 * self._tails(np.zeros(1)).min(), 1.0))

    def mean_with(self, share: float, larger: bool) -> float:
        """The outermost true value under which so many estimates are larger, or smaller."""
        t, df, low, high = self
        reach = 1.0 - 2 * float(special.stdtrit(min(df, _MOST_DF), share))

        def excess(means: Array) -> Array:
            return self._tails(means)[int(larger)] - share

        while reach < 1e100:
            means = np.linspace(min(t, low) - reach, max(t, high) + reach, 400)
            means = means if larger else means[::-1]
            if first := int(np.argmax(excess(means) >= 0)):
                ends = means[first - 1], means[first]
                return optimize.brentq(lambda mean: excess(np.array([mean]))[0], *ends, xtol=1e-10)
            reach *= 4
        return -np.inf if larger else np.inf


def _pivots_below(edge: Array, t: Array, means: Array, df: float) -> Array:
    """The range of the pivot in which b / s is below the `edge`, for true values of 0 or more.

    With b − μ = R sin φ and s √df = R cos φ, that is where sin(φ − tilt) < −(μ / R) cos(tilt).
    """
    tilt, radius = np.arctan(edge / np.sqrt(df)), np.hypot(t - means, np.sqrt(df))
    turn = np.arcsin(np.minimum(means / radius * np.cos(tilt), 1.0))
    angles = np.clip([tilt + turn - np.pi, tilt - turn], -np.pi / 2, np.pi / 2)
    return np.sqrt(df) * np.tan(angles)


def _between(start: Array, end: Array, df: float) -> Array:
    """The chance of a t from `start` to `end`, by the tail in which the difference is accurate."""
    sign = np.where(end < 0, 1.0, -1.0)
    return np.abs(special.stdtr(df, sign * end) - special.stdtr(df, sign * start))


def truncated_f(f: float, df_num: float, df_denom: float, low: float, high: float) -> float:
    """The p-value of an F statistic that cannot have been between `low` and `high`."""
    above = special.fdtrc(df_num, min(df_denom, _MOST_DF), [f, low, high])
    beyond = above[0] - (above[1] - above[2]) * (f <= low)
    return float(min(beyond / max(1.0 - above[1] + above[2], 1e-300), 1.0))
