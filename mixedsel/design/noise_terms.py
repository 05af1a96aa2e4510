"""From the noise's terms to its model, refusing what the rows cannot identify."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_flags
from ..core import Array, NoiseModel, parents, stack
from ..core.correlations import CORRELATIONS, Correlation, Places, Settings
from ..core.likelihoods import redundant
from ..errors import DataError, ModelError, OptionError, check_choice, listing
from ..tables import is_missing, kind_of, label, where
from .encoding import materialise
from .formulas import Factor, term_name
from .spec import Spec

_MOST_ORDER = 12
_EXAMPLES = {"time": "time='day'", "coordinates": "coordinates=['x', 'y']", "order": "order=(1, 1)"}


def checked_settings(correlation: Any, given: Mapping[str, Any]) -> Settings:
    """`given` has those of time, coordinates, order, nugget and within that the user passed."""
    check_flags(nugget=given.get("nugget", False))
    given = {name: value for name, value in given.items() if name != "nugget" or value}
    if correlation is None:
        if given:
            raise OptionError(
                f"correlation and {next(iter(given))} go together, as correlation='ar1', "
                "time='day' or correlation='exponential', coordinates=['x', 'y']."
            )
        return Settings()
    check_choice("correlation", correlation, CORRELATIONS)
    options = CORRELATIONS[correlation].options
    if extra := [name for name in given if name not in (*options, "within")]:
        takers = [name for name, kind in CORRELATIONS.items() if extra[0] in kind.options]
        raise OptionError(
            f"correlation={correlation!r} takes {' and '.join(options)}, not {extra[0]}, which "
            f"goes with {listing(takers)}."
        )
    if lacking := [name for name in options if name in _EXAMPLES and name not in given]:
        raise OptionError(
            f"correlation and {lacking[0]} go together, as correlation={correlation!r}, "
            f"{_EXAMPLES[lacking[0]]}."
        )
    return Settings(_checked_order(given["order"]) if "order" in given else None, "nugget" in given)


def _checked_order(order: Any) -> tuple[int, int]:
    pair = np.ndim(order) == 1 and len(order) == 2 and all(kind_of(k) in "iu" for k in order)
    if not (pair and min(order) >= 0 and 0 < max(order) <= _MOST_ORDER):
        raise OptionError(
            f"order must be the numbers (p, q) of AR and MA terms, such as (1, 1), each from 0 to "
            f"{_MOST_ORDER} and not both 0; not {order!r}."
        )
    return int(order[0]), int(order[1])


def axes_of(coordinates: Any) -> list[Any]:
    """Each axis of the option `coordinates`, as a column's name or as its values."""
    if isinstance(coordinates, pd.DataFrame):
        return [values for _, values in coordinates.items()]
    if isinstance(coordinates, list | tuple) and all(
        isinstance(c, str | pd.Series) for c in coordinates
    ):
        return list(coordinates)
    return list(np.asarray(coordinates).T) if np.ndim(coordinates) == 2 else [coordinates]


def check_places(
    role: str, name: str, places: Container[str], series: Mapping[str, pd.Series]
) -> None:
    """A row that lacks only its time or a coordinate is not dropped quietly."""
    lone = is_missing(series[name])
    for other in (values for key, values in series.items() if key not in places):
        lone = lone & ~is_missing(other)
    if lone.any():
        raise DataError(
            f"The {role} {name!r} is missing in {where(series[name].index, int(lone.argmax()))} "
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
    assert noise.correlation is not None
    kind, variables = CORRELATIONS[noise.correlation], [spec.variables[f] for f in noise.places]
    names = [variable.expression.columns[0] for variable in variables]
    if noise.within is None and any(parents(subjects, other) is None for other in codes.values()):
        raise OptionError(
            f"The grouping factors {listing(codes)} are crossed; say within which of them the "
            f"noise is correlated, as within={spec.subject!r}."
        )
    visits = [] if variables[0].levels is None else list(map(label, variables[0].levels))
    labelled = [name for name, v in zip(names, variables, strict=True) if v.levels is not None]
    if labelled and not kind.by_visit:
        raise DataError(
            f"correlation={kind.name!r} needs numbers for its {kind.options[0]}, and "
            f"{labelled[0]!r} has none; convert it, to days or visit numbers for instance."
        )
    places = Places(names, np.array([values[factor].ravel() for factor in noise.places]), visits)
    order = np.lexsort((*places.values, subjects))
    same = np.diff(subjects[order]) == 0
    twice = same & (np.diff(places.values[:, order]) == 0).all(axis=0)
    if twice.any() and not noise.settings.nugget:
        raise DataError(_twice(spec, places, subjects, order[twice.argmax() :][:2], index))
    if not same.any():
        raise ModelError(
            f"Every level of {spec.subject!r} has one row, so there is no correlation to estimate."
        )
    return kind.of(subjects, places, noise.settings)


def _twice(spec: Spec, places: Places, subjects: Array, rows: Array, index: pd.Index) -> str:
    spatial = "nugget" in CORRELATIONS[str(spec.formula.noise.correlation)].options
    level = label(spec.levels[spec.subject].index()[subjects[rows[0]]])
    owner = "The table" if spec.formula.ungrouped else f"{spec.subject} {level!r}"
    return (
        f"{owner} has two rows at one {'place' if spatial else 'time'} {listing(places.columns)}: "
        f"{where(index, rows[0])} and {where(index, rows[1])}. Average them, or add the "
        f"grouping factor that tells them apart{', or pass nugget=True' * spatial}."
    )
