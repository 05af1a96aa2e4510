"""From the noise's terms to its model, refusing what the rows cannot identify."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import capabilities
from ..core import Array, NoiseModel, parents, stack
from ..core.correlations import CORRELATIONS, Correlation, Times
from ..core.likelihoods import redundant
from ..errors import DataError, ModelError, OptionError, check_choice, listing
from ..tables import is_missing, label, where
from .encoding import materialise
from .formulas import Factor, term_name
from .spec import Spec


def check_noise_options(correlation: Any, time: Any) -> None:
    if correlation is not None:
        check_choice("correlation", correlation, CORRELATIONS)
    if (correlation is None) != (time is None):
        raise OptionError(
            "correlation and time go together, as correlation='ar1', time='day': the one says how "
            "a subject's rows are correlated, and the other when each was measured."
        )


def check_times(name: str, series: Mapping[str, pd.Series]) -> None:
    """A row that lacks only its time is not dropped quietly, since its place is unknown."""
    lone = is_missing(series[name])
    for other in (values for key, values in series.items() if key != name):
        lone = lone & ~is_missing(other)
    if lone.any():
        raise DataError(
            f"The time {name!r} is missing in {where(series[name].index, int(lone.argmax()))} "
            f"({lone.sum():,} in all); fill it in, or drop such rows."
        )


def noise_model_of(
    spec: Spec, values: Mapping[Factor, Array], codes: Mapping[str, Array], index: pd.Index
) -> NoiseModel:
    nobs, correlation = len(index), None
    if spec.formula.noise.correlation:
        correlation = _correlation(spec, values, codes, index)
    columns = stack(
        [materialise(c, spec.variables, values, nobs) for c in spec.noise_columns], nobs
    )
    _check_identified(spec, columns, index)
    means, deviations = columns.mean(axis=1), columns.std(axis=1)
    columns = (columns - means[:, None]) / deviations[:, None]
    return NoiseModel(correlation, columns, means, deviations)


def _check_identified(spec: Spec, columns: Array, index: pd.Index) -> None:
    names = [column.name for column in spec.noise_columns]
    whole = np.vstack([np.ones(len(index)), columns])
    dropped, wide = redundant(whole, True, len(index))
    present = {column.term for column in spec.noise_columns}
    lost = [term_name(term) for term in spec.formula.noise.terms if term not in present]
    visits = spec.formula.noise.by_visit
    if lost := lost + [names[j - 1] for j in dropped] or names * wide:
        raise ModelError(
            f"The noise term {listing(lost)} cannot be identified: it is constant, or repeats the "
            f"others{', or the variance that each visit has already' * visits}. Take it out of "
            "noise_formula."
        )
    basis = np.linalg.qr(whole.T)[0]
    if (lone := np.einsum("nk,nk->n", basis, basis) > 1 - 1e-9).any():
        raise ModelError(
            f"The noise terms cannot be identified: they give {where(index, int(lone.argmax()))} a "
            "variance of its own. Merge rare levels, or drop that row."
        )


def _correlation(
    spec: Spec, values: Mapping[Factor, Array], codes: Mapping[str, Array], index: pd.Index
) -> Correlation:
    noise, subjects = spec.formula.noise, codes[spec.subject]
    assert noise.time is not None
    assert noise.correlation is not None
    variable = spec.variables[noise.time]
    name, times = variable.expression.columns[0], values[noise.time].ravel()
    crossed = any(parents(subjects, other) is None for other in codes.values())
    capabilities.check(spec.features | capabilities.crossed(codes) if crossed else {})
    order = np.lexsort((times, subjects))
    same = np.diff(subjects[order]) == 0
    if (twice := same & (np.diff(times[order]) == 0)).any():
        first, second = order[twice.argmax() :][:2]
        level = label(spec.levels[spec.subject].index()[subjects[first]])
        raise DataError(
            f"{spec.subject} {level!r} has two rows at one time {name!r}: {where(index, first)} "
            f"and {where(index, second)}. Average them, or add the grouping factor that tells "
            "them apart."
        )
    if not same.any():
        raise ModelError(
            f"Every level of {spec.subject!r} has one row, so there is no correlation to estimate."
        )
    visits = [] if variable.levels is None else list(map(label, variable.levels))
    return CORRELATIONS[noise.correlation].of(subjects, Times(name, times, visits))
