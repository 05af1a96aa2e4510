"""Intervals for a prediction's mean, and for a new observation."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..core import Array
from ..core.families import Distribution, Given
from ..design import NewRows
from ..estimation import Fit
from .expectation import Parameters, check_scale, mean_interval
from .linear import critical_value, degrees_of_freedom
from .prediction import effect_variance, expectation_of, mean_of, origin_of, spread_out

_NODES = np.linspace(-5.0, 5.0, 81)
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()
_LARGEST = int(np.float64(1e300).view(np.int64))
_CLOSE = 2**16  # Floats so near agree to eleven digits.


def prediction_intervals(
    fit: Fit,
    rows: NewRows,
    noise: Array | float,
    alpha: float,
    joint: Callable[[NewRows], Array],
    scale: str,
    average: bool,
) -> pd.DataFrame:
    """The prediction with intervals for its mean and for a new observation.

    A known group's effects are estimated, so their error is part of the mean's. An unknown
    group's effects are part of what a new observation adds. `joint` gives the conditional variance
    of the sum of several factors' effects.
    """
    check_scale(fit.spec.family, scale)
    estimates = fit.estimates
    contrasts, known = rows.fixed.T.copy(), np.zeros(rows.fixed.shape[1])
    unknown = effect_variance(fit.spec, estimates.gamma, rows)
    parts = list(zip(fit.spec.random, rows.random, rows.levels, strict=True))
    for number, (_, z, levels) in enumerate(parts):
        seen = levels >= 0
        if seen.any():
            effects, slopes = fit.effects[number], z[:, seen]
            contrasts[seen] -= np.einsum("an,nap->np", slopes, effects.jacobian[levels[seen]])
            known[seen] += np.einsum("an,nab,bn->n", slopes, effects.cov[levels[seen]], slopes)
    if sum(bool((levels >= 0).any()) for _, _, levels in parts) > 1:
        known = joint(rows)
    critical = critical_value(degrees_of_freedom(fit, rows.fixed.T), alpha)
    eta = mean_of(rows, estimates.beta, lambda: [effects.mean for effects in fit.effects])
    noise, family = np.broadcast_to(noise, rows.complete.shape)[rows.complete], fit.spec.family
    if scale == "link" and family.has_thresholds:
        eta, contrasts[:, 0] = eta - origin_of(fit.spec, estimates.beta), contrasts[:, 0] - 1.0
    variance = np.maximum(np.einsum("np,np->n", contrasts @ estimates.cov, contrasts) + known, 0.0)
    error, whole = (
        np.sqrt(variance),
        np.sqrt(variance + unknown + estimates.scale * noise * family.linear),
    )
    mean: Sequence[Array] = eta, error, eta - critical * error, eta + critical * error
    ends = [eta - critical * whole, eta + critical * whole]
    if scale != "link" and (family.transformed or not family.linear):
        expected = expectation_of(fit.spec, Parameters.of(estimates), rows, eta, noise, average)
        mean = mean_interval(expected, scale, estimates, contrasts, rows.zero, known, critical)
        if family.linear:
            ends = [family.from_linear(end) for end in ends]
        else:
            drawn = expected.without_zero_part() if scale == "conditional" else expected
            given, shares = drawn.given, (alpha / 2, 1 - alpha / 2)
            ends = [quantile(drawn.family, given, whole, share) / given.trials for share in shares]
    names = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"
    columns = (spread_out(rows, values) for values in (*mean, *ends))
    table = pd.DataFrame(dict(zip(names, columns, strict=True)), index=rows.index)
    return table.iloc[:, :4] if scale == "zero" else table


def quantile(family: Distribution, given: Given, deviation: Array, share: float) -> Array:
    """A new response's quantile, if its linear predictor is normal about the given one."""

    def reached(values: Array, rows: Array) -> Array:
        eta = given.eta[rows] + _NODES[:, None] * deviation[rows]
        eta = np.minimum(eta, 200.0 * family.link.reach)
        with np.errstate(all="ignore"):
            here = given._replace(eta=eta, trials=given.trials[rows], zero=given.zero[rows])
            chances = family.cdf(values, here)
        return _WEIGHTS @ np.nan_to_num(chances) >= share

    def count(numbers: Array) -> Array:
        return numbers + float(family.least)

    # Floats are in the order of their bits, so halving that range takes at most 64 steps.
    decode, low, high = (count, -1, 2**60) if family.discrete else (_float, -_LARGEST, _LARGEST)
    below, above = np.full(len(deviation), low), np.full(len(deviation), high)
    rows = np.flatnonzero(given.trials > 0)
    while len(rows):
        tried = below[rows] // 2 + above[rows] // 2 + (below[rows] & above[rows] & 1)
        if family.discrete:  # Most counts are small.
            tried = np.minimum(tried, 4 * below[rows] + 4)
        enough = reached(decode(tried), rows)
        above[rows[enough]], below[rows[~enough]] = tried[enough], tried[~enough]
        rows = rows[above[rows] > below[rows] + (1 if family.discrete else _CLOSE)]
    return np.where(given.trials > 0, np.where(above == high, np.inf, decode(above)), np.nan)


def _float(ranks: Array) -> Array:
    return np.sign(ranks) * np.abs(ranks).view(float)
