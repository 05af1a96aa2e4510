"""Predictions and their intervals, for the training rows or for new ones."""

from collections.abc import Callable, Container, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..checks import is_flag
from ..core import Array, stack
from ..design import (
    Design,
    NewRows,
    NoiseSource,
    Spec,
    check_exposure,
    new_table,
    outcomes_of,
    trials_in,
)
from ..errors import DataError, OptionError, check_choice, listing
from ..tables import Table, is_missing, label
from .expectation import Expectation, Parameters, check_scale


def training_rows(design: Design, random: Container[str] | None = None) -> NewRows:
    """The training rows as rows to predict, with the levels of the factors `random` or of all."""
    data = design.data
    slopes = [stack(grouping.columns, data.nobs) for grouping in data.groupings]
    levels = [
        grouping.codes if random is None or part.name in random else np.full(data.nobs, -1)
        for part, grouping in zip(design.spec.random, data.groupings, strict=True)
    ]
    complete, fixed = np.ones(data.nobs, dtype=bool), stack(data.fixed, data.nobs)
    zero = design.zero_design.columns
    return NewRows(design.index, complete, fixed, slopes, levels, design.offset, zero)


def chosen_factors(spec: Spec, random: Any) -> list[str]:
    """The grouping factors whose effects the option `random` asks for."""
    names = [part.name for part in spec.random]
    if is_average(random):
        return []
    if is_flag(random):
        return names if random else []
    if not isinstance(random, list | tuple | set):
        raise OptionError(
            "random must be True, False, 'average' or a list of grouping factors, such as "
            f"{names[:1]}, not {random!r}. For lme4's re.form = NA or ~0, pass False."
        )
    for name in random:
        check_choice("random", name, names)
    return list(random)


def is_average(random: Any) -> bool:
    return isinstance(random, str) and random == "average"


def _supply_offsets(spec: Spec, table: Table, given: Mapping[str, Any]) -> None:
    if extra := [option for option in given if option not in spec.offset_columns]:
        raise OptionError(
            f"The model was not built with {extra[0]}=, so its predictions take none."
        )
    for option, name in spec.offset_columns.items():
        if isinstance(value := given.get(option), Real):
            table.supply(name, pd.Series(value, table.index))
        elif value is not None:
            table.supply(name, table.aligned(value, option))
        elif name not in table and not table.spellings(name):
            raise DataError(f"The model has an {option}; pass {option}=, or a column {name!r}.")
        if option == "exposure":
            check_exposure(table.column(name))


def rows_for(
    spec: Spec,
    training: Callable[[], Design] | None,
    data: Any,
    random: Any,
    new_groups: str,
    groups: Any,
    exog_re: Any,
    offsets: Mapping[str, Any],
    slopes: bool = False,
) -> tuple[NewRows, Table | None]:
    """The rows that the arguments of `predict` describe, and their table if they are new.

    `slopes` asks for Z even if the groups' own effects are not used.
    """
    check_choice("new_groups", new_groups, ("population", "raise"))
    chosen, slopes = chosen_factors(spec, random), slopes or is_average(random)
    offsets = {option: value for option, value in offsets.items() if value is not None}
    if data is None:
        if groups is not None or exog_re is not None or offsets:
            raise OptionError(
                "groups and exog_re describe new rows, as offset and exposure do; pass those as "
                "data too."
            )
        assert training is not None
        return training_rows(training(), chosen), None
    named = spec.arrays is None or isinstance(data, dict) or hasattr(type(data), "columns")
    table = Table(data) if named else None
    apart = {*spec.offset_columns.values(), spec.formula.weights and spec.formula.weights.text}
    if spec.arrays is not None and (
        table is None or not set(spec.columns()) - apart <= set(table.names)
    ):
        table = Table(new_table(spec.arrays, data, exog_re))
    assert table is not None
    table.claim([*spec.columns(), *(key for part in spec.random for key in part.keys)])
    _supply_offsets(spec, table, offsets)
    if groups is not None:
        table.supply(spec.random[0].keys[0], table.aligned(groups, "groups"))

    used = [part for part in spec.random if part.name in chosen and part.columns]
    if absent := [key for part in used for key in part.keys if not table.spellings(key)]:
        if spec.arrays is None and not spec.formula.studies:
            raise DataError(
                f"The data have no grouping column {absent[0]!r}; add it, or pass random=False to "
                "predict from the fixed effects alone."
            )
        used = []
    rows = spec.new_rows(table, [part.name for part in used], slopes)
    for part, levels in zip(spec.random, rows.levels, strict=True):
        if new_groups == "raise" and part in used and (levels < 0).any():
            keys = [table.column(key)[rows.complete][levels < 0] for key in part.keys]
            unseen = dict.fromkeys(":".join(map(label, row)) for row in zip(*keys, strict=True))
            raise DataError(
                f"{part.name!r} has the missing or new group {listing(unseen)}; pass "
                "new_groups='population' to predict such rows from the fixed effects."
            )
    return rows, table


def mean_of(rows: NewRows, beta: Array, effects: Callable[[], Sequence[Array]]) -> Array:
    """`effects` gives each factor's, and is not called unless some row has a known level."""
    mean = beta @ rows.fixed + rows.offset
    if any((levels >= 0).any() for levels in rows.levels):
        for z, levels, effect in zip(rows.random, rows.levels, effects(), strict=True):
            mean += np.einsum("an,na->n", z, effect[levels]) * (levels >= 0)
    return mean


def by_level(spec: Spec, effects: Sequence[Array]) -> dict[str, pd.DataFrame]:
    return {
        part.name: pd.DataFrame(
            means,
            spec.effect_levels[part.name].index().rename(part.name),
            [column.name for column in part.columns],
            copy=True,
        )
        for part, means in zip(spec.random, effects, strict=True)
    }


def spread_out(rows: NewRows, values: Array) -> Array:
    """Put NaN where rows were incomplete."""
    result = np.full(len(rows.complete), np.nan)
    result[rows.complete] = values
    return result


def effect_variance(spec: Spec, gamma: Array, rows: NewRows) -> Array:
    """The variance of the effects that each row's prediction leaves out."""
    total = np.zeros(rows.fixed.shape[1])
    for part, z, levels in zip(spec.random, rows.random, rows.levels, strict=True):
        own = gamma[part.span, part.span] * spec.level_variance(part.name)
        total += np.einsum("an,an->n", own @ z, z) * (levels < 0)
    return total


def expectation_of(
    spec: Spec,
    parameters: Parameters,
    rows: NewRows,
    eta: Array,
    noise: Array | float,
    average: bool,
) -> Expectation:
    """`noise` is the diagonal of Λ for the complete rows, or one over their trials."""
    family, noise = spec.family, np.broadcast_to(noise, eta.shape)
    trials = np.round(1 / noise) if family.takes_trials else np.ones(len(eta))
    given = family.given(eta, parameters.family, trials, parameters.scale * noise)
    spread = effect_variance(spec, parameters.gamma, rows) if average else None
    return Expectation(family, given._replace(zero=parameters.zero @ rows.zero), spread)


def origin_of(spec: Spec, beta: Array) -> float:
    """What results take out of the linear predictor, because their thresholds hold it."""
    return float(beta[0]) if spec.family.has_thresholds else 0.0


def predicted(
    spec: Spec,
    parameters: Parameters,
    effects: Callable[[], Sequence[Array]],
    training: Callable[[], Design] | None,
    scale: str,
    given: tuple[Any, ...],
    data: Any,
) -> pd.Series | pd.DataFrame:
    """`given` has the arguments of `rows_for` from `random` on."""
    family = spec.family
    check_scale(family, scale)
    rows, table = rows_for(spec, training, data, *given)
    eta = mean_of(rows, parameters.beta, effects)
    if scale == "link" or (family.linear and not family.transformed):
        return pd.Series(spread_out(rows, eta - origin_of(spec, parameters.beta)), rows.index)
    noise: Array | float = 1.0
    if family.transformed or (family.takes_trials and spec.formula.zero):  # Their means need it.
        design = training() if table is None and training else None
        noise = noise_of(spec, table, design) * variance_ratios(spec, parameters, table, design)
        noise = np.broadcast_to(noise, rows.complete.shape)[rows.complete]
    expected = expectation_of(spec, parameters, rows, eta, noise, is_average(given[0]))
    if scale == "response" and family.has_thresholds:
        columns = [spread_out(rows, chances) for chances in expected.level_probabilities()]
        return pd.DataFrame(np.column_stack(columns), rows.index, spec.levels_of_response())
    return pd.Series(spread_out(rows, expected.on_scale(scale)), rows.index)


def noise_of(spec: Spec, table: Table | None, design: Design | None, **given: Any) -> Array | float:
    """The diagonal of Λ for the rows to predict: as given, or else as in training, if it can be."""
    source, value = NoiseSource.choose(spec.family, **given)
    if source.option == "weights" and not (spec.family.linear or spec.family.takes_trials):
        raise OptionError(
            f"Weights do not change a new {spec.family.name} response; leave them out."
        )
    if source.option and source.known != spec.noise.known:
        wanted = "obs_var or obs_se" if spec.noise.known else "weights"
        raise OptionError(f"This model describes its noise by {wanted}, not {source.option}.")
    if table is None:
        assert design is not None
        if not source.option:
            return design.noise.diagonal(len(design.index))
        table = Table(pd.DataFrame(index=design.index))
    if not source.option:
        source, value = spec.noise, spec.noise.source
        if len(outcomes_of(spec.formula.response)) > 1:
            value = trials_in(table, spec.formula.response, spec.context, spec.trusted)
        if value is None or (isinstance(value, str) and not table.spellings(value)):
            return 0.0 if source.known else 1.0
    series = source.series(table, value)
    assert series is not None
    present, variances = ~is_missing(series), np.full(len(table), np.nan)
    variances[present] = source.variances(series[present])
    return variances


def variance_ratios(
    spec: Spec, parameters: Parameters, table: Table | None, design: Design | None
) -> Array | float:
    """What the noise terms make of each row's variance."""
    if not (count := len(spec.noise_columns)):
        return 1.0
    if table is not None:
        return np.exp(parameters.log_variance[-count:] @ spec.new_noise_columns(table))
    assert design is not None
    noise, nobs = design.data_at(parameters.phi).noise, design.nobs
    return noise.diagonal(nobs) / design.noise.diagonal(nobs)
