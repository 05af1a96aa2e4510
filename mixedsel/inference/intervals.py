"""Intervals for a prediction's mean, and for a new observation."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..core import Array
from ..core.families import Family
from ..design import NewRows
from ..estimation import Fit
from .linear import critical_value, degrees_of_freedom
from .prediction import effect_variance, mean_of, on_scale, spread_out

_NODES = np.linspace(-5.0, 5.0, 81)
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()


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
            effects, own = fit.effects[number], z[:, seen]
            contrasts[seen] -= np.einsum("an,nap->np", own, effects.pull[levels[seen]])
            known[seen] += np.einsum("an,nab,bn->n", own, effects.cov[levels[seen]], own)
    if sum(bool((levels >= 0).any()) for _, _, levels in parts) > 1:
        known = joint(rows)
    variance = np.maximum(np.einsum("np,np->n", contrasts @ estimates.cov, contrasts) + known, 0.0)
    critical = critical_value(degrees_of_freedom(fit, rows.fixed.T), alpha)
    eta = mean_of(rows, estimates.beta, lambda: [own.mean for own in fit.effects])
    error, noise = np.sqrt(variance), np.broadcast_to(noise, rows.complete.shape)[rows.complete]
    family, show = fit.spec.family, on_scale(fit.spec, scale, unknown if average else None)
    whole = np.sqrt(variance + unknown + estimates.scale * noise * (family is None))
    ends = [eta - critical * whole, eta + critical * whole]
    lower, upper = show(eta - critical * error), show(eta + critical * error)
    if family is not None and scale == "response":
        trials, shares = np.round(1 / noise), (alpha / 2, 1 - alpha / 2)
        ends = [
            _quantile(family, eta, whole, trials, estimates.alpha, own) / trials for own in shares
        ]
        error = error * (show(eta + 1e-5) - show(eta - 1e-5)) / 2e-5
    names = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"
    columns = (spread_out(rows, own) for own in (show(eta), error, lower, upper, *ends))
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index=rows.index)


def _quantile(
    family: Family, eta: Array, deviation: Array, trials: Array, alpha: float, share: float
) -> Array:
    """Of a new count whose linear predictor is normal, by bisection."""

    def reached(counts: Array, rows: Array) -> Array:
        mu = family.mean(np.minimum(eta[rows] + _NODES[:, None] * deviation[rows], 200.0))
        return _WEIGHTS @ family.cdf(counts, mu, trials[rows], alpha) >= share

    below, above = np.full(len(eta), -1.0), np.full(len(eta), np.inf)
    rows = np.flatnonzero(trials > 0)
    while len(rows):
        low, high = below[rows], above[rows]
        tried = np.where(high < np.inf, np.floor((low + high) / 2), 4 * low + 4)
        enough = reached(tried, rows)
        above[rows[enough]], below[rows[~enough]] = tried[enough], tried[~enough]
        rows = rows[(above[rows] - below[rows] > 1) & (below[rows] < 1e15)]
    return np.where(trials > 0, above, np.nan)
