"""Contrasts among marginal means, and their adjustment for multiplicity."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core import Array
from ..errors import OptionError, check_choice, listing
from .linear import critical_value

_Z = np.linspace(-8.5, 8.5, 171)
_ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")


def contrast_weights(kind: Any, labels: Sequence[str], sign: str = "-") -> dict[str, Array]:
    count = len(labels)
    if isinstance(kind, str):
        pairs = {
            "pairwise": combinations(range(count), 2),
            "reference": ((j, 0) for j in range(1, count)),
            "consecutive": ((b, a) for a, b in pairwise(range(count))),
        }
        check_choice("kind", kind, pairs)
        if count < 2:
            raise OptionError(
                "Contrasts need two means or more. A number has only its mean, unless you give its "
                "values in at."
            )
        unit = np.eye(count)
        return {f"{labels[a]} {sign} {labels[b]}": unit[a] - unit[b] for a, b in pairs[kind]}
    try:
        named = (
            kind
            if isinstance(kind, Mapping)
            else {f"c{j}": row for j, row in enumerate(np.atleast_2d(kind))}
        )
        weights = {str(name): np.asarray(row, dtype=float) for name, row in named.items()}
    except (TypeError, ValueError):
        weights = {}
    if not weights or any(
        w.shape != (count,) or not 0 < np.abs(w).sum() < np.inf for w in weights.values()
    ):
        raise OptionError(
            f"Each contrast needs {count} weights, not all zero, for {listing(labels)} in that "
            "order; give them as a list, a matrix, or a dict from names to lists."
        )
    return weights


def chosen_adjustment(adjust: str | None, kind: Any) -> str:
    pairs = isinstance(kind, str) and kind == "pairwise"
    adjust = ("tukey" if pairs else "holm") if adjust is None else adjust
    check_choice("adjust", adjust, _ADJUSTMENTS)
    if adjust == "tukey" and not pairs:
        raise OptionError(
            "Tukey's adjustment is for all pairs; use adjust='holm' for other contrasts."
        )
    return adjust


def range_tail(q: float, means: int, df: float) -> float:
    """P(studentised range > q) by the trapezoid rule; scipy's quantile takes 100 times as long."""
    df = min(df, 1e8)
    ends = 0.5 * np.log(np.maximum(special.chdtri(df, [1 - 1e-12, 1e-14]), 1e-200) / df)
    logs = np.linspace(ends[0], ends[1], 60 + int(12 * np.ptp(ends)))  # Of the estimated deviation.
    weights = np.exp(df * (logs - 0.5 * np.expm1(2 * logs)))
    below = special.ndtr(_Z)
    inside = below - special.ndtr(_Z - q * np.exp(logs)[:, None])
    tails = (below ** (means - 1) - inside ** (means - 1)) @ np.exp(-0.5 * _Z**2)
    return float(means * 0.1 / np.sqrt(2 * np.pi) * weights @ tails / weights.sum())


def adjusted(table: pd.DataFrame, adjust: str, alpha: float) -> pd.DataFrame:
    """One family of tests. Holm's intervals are Bonferroni's."""
    from scipy.optimize import brentq

    tested = table[table["p_value"].notna()]
    count, raw, df = len(tested), tested["p_value"].to_numpy(), tested["df"].to_numpy()
    if adjust == "none" or count < 2:
        return table
    p, critical = np.minimum(count * raw, 1.0), critical_value(df, alpha / count)
    if adjust == "holm":
        order = np.argsort(raw)
        p[order] = np.minimum(np.maximum.accumulate(raw[order] * np.arange(count, 0, -1)), 1.0)
    if adjust == "tukey":
        means, sizes = round((1 + np.sqrt(1 + 8 * count)) / 2), np.abs(tested["statistic"])
        tails = [range_tail(np.sqrt(2) * t, means, d) for t, d in zip(sizes, df, strict=True)]
        p, limits = np.clip(tails, raw, p), {}
        for d, bound in dict(zip(df.round(8), critical, strict=True)).items():
            limits[d] = brentq(
                lambda t, d=d: range_tail(np.sqrt(2) * t, means, d) - alpha, 0, 2 * bound, xtol=1e-8
            )
        critical = np.array([limits[d] for d in df.round(8)])
    table, margin = table.copy(), critical * tested["std_error"]
    table.loc[tested.index, "p_value"] = p
    return table.assign(conf_low=tested["estimate"] - margin, conf_high=tested["estimate"] + margin)


def transformed(
    table: pd.DataFrame, function: Callable[[Array], Array], slope: Callable[[Array], Array]
) -> pd.DataFrame:
    """Estimates and intervals on another scale, with errors by the delta method."""
    with np.errstate(over="ignore", divide="ignore"):
        estimate = table["estimate"].to_numpy()
        low, high = np.sort(function(table[["conf_low", "conf_high"]].to_numpy())).T
        error = table["std_error"] * np.abs(slope(estimate))
        return table.assign(
            estimate=function(estimate), std_error=error, conf_low=low, conf_high=high
        )
