"""t and F tests of linear hypotheses on the fixed effects, by the fit's kind of test."""

from collections.abc import Sequence
from functools import singledispatch

import numpy as np
import pandas as pd
from scipy import special

from ..checks import check_alpha
from ..core import Array
from ..estimation import Fit

TIDY = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]


@singledispatch
def degrees_of_freedom(fit: Fit, contrasts: Array) -> Array:
    """Each contrast l has 2 (lᵀVl)² degrees of freedom over the variance of its estimated lᵀVl."""
    if fit.estimates.tests == "cr2":
        return np.array([_wishart_df(fit, contrast[None]) for contrast in contrasts])
    cov = fit.estimates.cov if fit.estimates.plain_cov is None else fit.estimates.plain_cov
    variances = np.einsum("ij,ij->i", contrasts @ cov, contrasts)
    slopes = np.einsum("sij,ij->si", contrasts @ fit.sensitivity, contrasts)
    spread = ((slopes / np.where(variances > 0, variances, 1.0)) ** 2).sum(axis=0)
    return np.divide(2.0, spread, out=np.full(len(contrasts), np.inf), where=spread > 0)


def critical_value(df: Array, alpha: float) -> Array:
    tail = check_alpha(alpha) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(np.minimum(df, 1e12), tail))


def t_table(
    fit: Fit, contrasts: Array, null: Array, labels: Sequence[str] | None, alpha: float
) -> pd.DataFrame:
    effect = contrasts @ fit.estimates.beta
    sd = np.sqrt(np.einsum("ij,ij->i", contrasts @ fit.estimates.cov, contrasts))
    table = t_columns(effect, sd, degrees_of_freedom(fit, contrasts), null, alpha)
    return table if labels is None else table.set_axis(labels)


def t_columns(
    effect: Array, sd: Array, df: Array, null: Array | float, alpha: float
) -> pd.DataFrame:
    t = (effect - null) / sd
    tails = np.where(
        np.isinf(df), special.ndtr(-abs(t)), special.stdtr(np.minimum(df, 1e12), -abs(t))
    )
    margin = critical_value(df, alpha) * sd
    columns = {"effect": effect, "sd": sd, "df": df, "tvalue": t, "pvalue": 2 * tails}
    return pd.DataFrame({**columns, "lower": effect - margin, "upper": effect + margin})


def f_row(fit: Fit, contrasts: Array, null: Array) -> dict[str, float]:
    """The joint test."""
    cov = contrasts @ fit.estimates.cov @ contrasts.T
    gaps, units = contrasts @ fit.estimates.beta - null, np.sqrt(cov.diagonal())
    values, vectors = np.linalg.eigh(cov / np.outer(units, units))
    kept = values > 1e-13 * values[-1]
    if not (rank := int(kept.sum())):  # The covariance is not a number.
        return dict.fromkeys(["fvalue", "df_num", "df_denom", "pvalue"], np.nan)
    statistic = float((((gaps / units) @ vectors[:, kept]) ** 2 / values[kept]).sum() / rank)
    basis, factor = (vectors[:, kept] / units[:, None]).T @ contrasts, 1.0
    if fit.estimates.tests == "cr2":  # The approximation by Hotelling's T².
        df = _wishart_df(fit, basis) - rank + 1
        factor = df / (df + rank - 1) if df > 0 else np.nan
    elif fit.estimates.plain_cov is not None:
        df, factor = _kenward_roger(fit.estimates.plain_cov, fit.sensitivity, basis)
    else:
        df = _pooled_df(degrees_of_freedom(fit, np.linalg.eigh(cov)[1][:, -rank:].T @ contrasts))
    statistic *= factor
    pvalue = (
        special.chdtrc(rank, rank * statistic)
        if df == np.inf
        else special.fdtrc(rank, df, statistic)
    )
    return {"fvalue": statistic, "df_num": rank, "df_denom": df, "pvalue": pvalue}


def _pooled_df(each: Array) -> float:
    """Fai and Cornelius' degrees of freedom for a joint test, as in lmerTest."""
    if np.allclose(each, each[0]):
        return float(each[0])
    return 2.0 if each.min() <= 2 else float(2.0 + len(each) / (1.0 / (each - 2)).sum())


def _kenward_roger(cov: Array, slopes: Array, contrasts: Array) -> tuple[float, float]:
    """The denominator's degrees of freedom, and the factor for F."""
    values, axes = np.linalg.eigh(contrasts @ cov @ contrasts.T)
    if not values[0] > 0:
        return np.nan, np.nan
    q, white = len(contrasts), (axes / np.sqrt(values)).T @ contrasts
    slopes = white @ slopes @ white.T
    first, second = np.sum(np.einsum("kii->k", slopes) ** 2), np.sum(slopes**2)
    if not second:
        return np.inf, 1.0
    if abs(first - q * second) <= 1e-9 * first:  # The F test is exact, or has one row.
        return 2 * q / second, 1.0
    g = ((q + 1) * first - (q + 4) * second) / ((q + 2) * second)
    b = (first + 6 * second) / (2 * q) / (3 * q + 2 * (1 - g))
    ratio = ((1 - second / q) / (1 - (q - g) * b)) ** 2 * (1 + g * b) / (1 - (q + 2 - g) * b)
    df = 4 + (q + 2) / (ratio - 1)
    return df, df * (1 - second / q) / (df - 2)


def _wishart_df(fit: Fit, contrasts: Array) -> float:
    """The degrees of freedom of the Wishart matrix that matches the contrasts' CR2.

    The two have the same mean and total variance.
    """
    per_cluster, shared = np.split(fit.sensitivity, 2)
    shared = shared @ contrasts.T
    per_cluster, overlap = contrasts @ per_cluster @ contrasts.T, shared.swapaxes(1, 2) @ shared
    values, axes = np.linalg.eigh((per_cluster - overlap).sum(axis=0))
    if not values[0] > 0:
        return np.nan
    basis, q = axes / np.sqrt(values), len(contrasts)
    per_cluster, overlap, shared = (
        basis.T @ per_cluster @ basis,
        basis.T @ overlap @ basis,
        shared @ basis,
    )

    def within(blocks: Array) -> float:
        return float(np.sum(blocks**2) + np.sum(np.einsum("mss->m", blocks) ** 2))

    sums = np.tensordot(shared, shared, (0, 0))
    between = np.einsum("asbt,bsat->", sums, sums) + np.sum(sums**2)
    return float(q * (q + 1) / (within(per_cluster - overlap) - within(overlap) + between))


def tidy_tests(fit: Fit, contrasts: Array, shifts: Array | float, alpha: float) -> pd.DataFrame:
    """Estimates of `contrasts` β + `shifts`, tested against 0, under the column names of `tidy`."""
    with np.errstate(invalid="ignore", divide="ignore"):
        table = t_table(fit, contrasts, -shifts + np.zeros(len(contrasts)), None, alpha).set_axis(
            TIDY, axis=1
        )
    for name in ("estimate", "conf_low", "conf_high"):
        table[name] += shifts
    return table
