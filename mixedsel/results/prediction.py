"""Predictions and their intervals, for the training rows or for new ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.types import Array, stack
from ..design import table
from ..design.arrays import new_table
from ..design.design import Design
from ..design.noise import NoiseSource
from ..design.spec import NewRows, Spec
from ..errors import DataError, OptionError, check_choice, listing
from .fit import Fit
from .inference import critical_value, degrees_of_freedom


def training_rows(design: Design) -> NewRows:
    data = design.data
    random = [stack(grouping.columns, data.nobs) for grouping in data.groupings]
    levels = [grouping.codes for grouping in data.groupings]
    return NewRows(
        design.index, np.ones(data.nobs, dtype=bool), stack(data.fixed, data.nobs), random, levels
    )


def rows_for(
    spec: Spec,
    training: Callable[[], Design],
    data: Any,
    random: bool,
    new_groups: str,
    groups: Any,
    exog_re: Any,
    slopes: bool = False,
) -> tuple[NewRows, pd.DataFrame | None]:
    """The rows that the arguments of `predict` describe, and their table if they are new.

    `slopes` asks for Z even if the groups' own effects are not used.
    """
    check_choice("new_groups", new_groups, ("population", "raise"))
    if data is None:
        return training_rows(training()), None
    named = isinstance(data, dict) or hasattr(type(data), "columns")
    if spec.arrays is not None and not (named and set(spec.columns()) <= set(table.as_frame(data))):
        frame = new_table(spec.arrays, data, exog_re)
    else:
        frame = table.as_frame(data)
    if groups is not None:
        frame = frame.assign(
            **{spec.random[0].keys[0]: table.aligned(frame, groups, "groups").array}
        )
    return _encode(spec, frame, random, new_groups, slopes), frame


def _encode(
    spec: Spec, frame: pd.DataFrame, random: bool, new_groups: str, slopes: bool
) -> NewRows:
    absent = [key for part in spec.random if part.columns for key in part.keys if key not in frame]
    if random and absent and spec.arrays is None:
        raise DataError(
            f"The data have no grouping column {absent[0]!r}; add it, or pass random=False to "
            "predict from the fixed effects alone."
        )
    random = random and not absent
    rows = spec.new_rows(frame, random or slopes, random)
    for part, levels in zip(spec.random, rows.levels, strict=False):
        if random and new_groups == "raise" and part.columns and (levels < 0).any():
            unseen = frame[list(part.keys)][rows.complete][levels < 0].drop_duplicates()
            labels = [":".join(map(table.label, row)) for row in unseen.itertuples(index=False)]
            raise DataError(
                f"{part.name!r} has the new group {listing(labels)}; pass new_groups='population' "
                "to predict such rows from the fixed effects."
            )
    return rows


def mean_of(rows: NewRows, beta: Array, effects: Sequence[Array] | None) -> Array:
    mean = beta @ rows.fixed
    for z, levels, effect in zip(rows.random, rows.levels, effects or (), strict=False):
        mean += np.einsum("an,na->n", z, effect[levels]) * (levels >= 0)
    return mean


def spread_out(rows: NewRows, values: Array) -> Array:
    """Put NaN where rows were incomplete."""
    result = np.full(len(rows.complete), np.nan)
    result[rows.complete] = values
    return result


def predicted(rows: NewRows, beta: Array, effects: Sequence[Array] | None) -> pd.Series:
    return pd.Series(spread_out(rows, mean_of(rows, beta, effects)), index=rows.index)


def noise_of(
    spec: Spec, frame: pd.DataFrame | None, design: Design | None, **given: Any
) -> Array | float:
    """The diagonal of Λ for the rows to predict: as given, or else as in training, if it can be."""
    source, value = NoiseSource.choose(**given)
    if source.option and source.known != spec.noise.known:
        wanted = "obs_var or obs_se" if spec.noise.known else "weights"
        raise OptionError(f"This model describes its noise by {wanted}, not {source.option}.")
    if frame is None:
        assert design is not None
        if not source.option:
            return design.noise.diagonal(len(design.index))
        frame = pd.DataFrame(index=design.index)
    if not source.option:
        source, value = spec.noise, spec.noise.source
        if value is None or (isinstance(value, str) and value not in frame):
            return 0.0 if source.known else 1.0
    series = source.series(frame, value)
    assert series is not None
    present, variances = ~table.is_missing(series), np.full(len(frame), np.nan)
    variances[present] = source.variances(series[present])
    return variances


def intervals(
    fit: Fit,
    rows: NewRows,
    random: bool,
    noise: Array | float,
    alpha: float,
    joint: Callable[[NewRows], Array],
) -> pd.DataFrame:
    """The prediction with intervals for its mean and for a new observation.

    A known group's effects are estimated, so their error is part of the mean's. An unknown
    group's effects are part of what a new observation adds. `joint` gives the conditional variance
    of the sum of several factors' effects.
    """
    estimates = fit.estimates
    contrasts, known, unknown = rows.fixed.T.copy(), np.zeros(rows.fixed.shape[1]), 0.0
    parts = list(zip(fit.spec.random, rows.random, rows.levels, strict=True))
    for number, (part, z, levels) in enumerate(parts):
        seen = (levels >= 0) & random
        unknown += np.einsum("an,an->n", estimates.gamma[part.span, part.span] @ z, z) * ~seen
        if seen.any():
            effects, own = fit.effects[number], z[:, seen]
            contrasts[seen] -= np.einsum("an,nap->np", own, effects.pull[levels[seen]])
            known[seen] += np.einsum("an,nab,bn->n", own, effects.cov[levels[seen]], own)
    if random and sum(bool((levels >= 0).any()) for _, _, levels in parts) > 1:
        known = joint(rows)
    variance = np.maximum(np.einsum("np,np->n", contrasts @ estimates.cov, contrasts) + known, 0.0)
    df = degrees_of_freedom(fit, rows.fixed.T)
    mean = spread_out(
        rows, mean_of(rows, estimates.beta, [e.mean for e in fit.effects] if random else None)
    )
    critical, error = (
        spread_out(rows, critical_value(df, alpha)),
        spread_out(rows, np.sqrt(variance)),
    )
    whole = np.sqrt(spread_out(rows, variance + unknown) + estimates.scale * noise)
    columns = {
        "mean": mean,
        "mean_se": error,
        "mean_ci_lower": mean - critical * error,
        "mean_ci_upper": mean + critical * error,
        "obs_ci_lower": mean - critical * whole,
        "obs_ci_upper": mean + critical * whole,
    }
    return pd.DataFrame(columns, index=rows.index)
