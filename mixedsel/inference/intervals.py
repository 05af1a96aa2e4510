"""Intervals for a prediction's mean, and for a new observation."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..core import Array
from ..core.families import Distribution, Given
from ..design import NewRows
from ..estimation import Fit
from .linear import critical_value, degrees_of_freedom
from .prediction import effect_variance, mean_of, on_scale, spread_out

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
    variance = np.maximum(np.einsum("np,np->n", contrasts @ estimates.cov, contrasts) + known, 0.0)
    critical = critical_value(degrees_of_freedom(fit, rows.fixed.T), alpha)
    eta = mean_of(rows, estimates.beta, lambda: [effects.mean for effects in fit.effects])
    error, noise = np.sqrt(variance), np.broadcast_to(noise, rows.complete.shape)[rows.complete]
    family, parameters = fit.spec.family, estimates.family_parameters
    show = on_scale(fit.spec, scale, unknown if average else None)
    whole = np.sqrt(variance + unknown + estimates.scale * noise * family.linear)
    ends = [eta - critical * whole, eta + critical * whole]
    lower, upper = show(eta - critical * error), show(eta + critical * error)
    if not family.linear and scale == "response":
        given = family.given(eta, parameters, np.round(1 / noise))
        shares = alpha / 2, 1 - alpha / 2
        ends = [quantile(family, given, whole, share) / given.trials for share in shares]
        step = 1e-5 * np.maximum(error, 1e-5 * (1 + np.abs(eta)))
        error = error * (show(eta + step) - show(eta - step)) / (2 * step)
    names = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"
    columns = (spread_out(rows, values) for values in (show(eta), error, lower, upper, *ends))
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index=rows.index)


def quantile(family: Distribution, given: Given, deviation: Array, share: float) -> Array:
    """A new response's quantile, if its linear predictor is normal about the given one."""

    def reached(values: Array, rows: Array) -> Array:
        eta = given.eta[rows] + _NODES[:, None] * deviation[rows]
        eta = np.minimum(eta, 200.0 * family.link.reach)
        with np.errstate(all="ignore"):
            chances = family.cdf(values, given._replace(eta=eta, trials=given.trials[rows]))
        return _WEIGHTS @ np.nan_to_num(chances) >= share

    # Floats are in the order of their bits, so halving that range takes at most 64 steps.
    decode, low, high = (_count, -1, 2**60) if family.discrete else (_float, -_LARGEST, _LARGEST)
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


def _count(numbers: Array) -> Array:
    return numbers.astype(float)


def _float(ranks: Array) -> Array:
    return np.sign(ranks) * np.abs(ranks).view(float)
