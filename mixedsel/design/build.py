"""From a formula and a table to a checked `Design`."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, Noise
from ..errors import DataError, FormulaError, OptionError, check_choice, listing, warn
from ..tables import Table, check_identifiers, check_text, is_missing, kind_of, label, typed, where
from .design import Design
from .encoding import booleans_as_factors
from .expressions import Expression
from .formulas import Factor, Formula, column_of, component_refusal, parse, with_noise_terms
from .noise import NoiseSource, block_noise
from .noise_terms import check_noise_options, check_times
from .source import NOISE, Source
from .spec import Levels, Spec
from .variable import Variable, learn


def build_design(
    formula: str,
    data: Any,
    *,
    groups: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    re_cov: str,
    noise_options: Mapping[str, Any],
    correlation: str | None,
    time: Any,
    noise_formula: str | None,
    missing: str,
    namespace: Mapping[str, Any],
) -> Design:
    """Parse the formula, find the complete rows, and evaluate and check every factor on them."""
    check_choice("re_cov", re_cov, ("full", "diagonal"))
    check_choice("missing", missing, ("drop", "raise"))
    if not isinstance(namespace, Mapping):
        raise OptionError("context must be a dict from names to functions or constants.")
    table = Table(data)
    if not len(table):
        raise DataError("The table is empty: it has no rows to fit.")
    source, noise_value = NoiseSource.choose(**noise_options)
    noise_series = source.series(table, noise_value)
    check_noise_options(correlation, time, noise_formula, source)
    group, time = _column_for(table, groups, "groups"), _column_for(table, time, "time")
    if correlation == "unstructured" and re_formula is None and "|" not in str(formula) and group:
        re_formula = "0"  # The covariance holds all that a random intercept could.

    def resolve(factor: Factor) -> Expression:
        return Expression.resolve(factor, table, namespace)

    def unused(left: Sequence[Factor], grouping: set[str]) -> list[str]:
        names = [*(name for f in left for name in resolve(f).columns), *grouping, source.source]
        names.append(getattr(noise_value, "name", None))
        taken = {own for name in names if isinstance(name, str) for own in table.spellings(name)}
        return [name for name in table.names if name not in taken]

    def labels_of(factor: Factor) -> str | None:
        expression = resolve(factor)
        if factor.computed:
            # Under other contrasts, patsy's columns are not the levels' indicators.
            return column_of(factor) if expression.labelled_column() else None
        values = typed(table.column(factor.text).dropna())
        if kind_of(values) in "Ob":
            check_text(factor.text, values, pd.RangeIndex(len(values)), needs_numbers=False)
        return factor.text if kind_of(values) in "Ob" else None

    parsed = parse(formula, unused, group, re_formula, vc_formula, re_cov == "full", labels_of)
    parsed = with_noise_terms(parsed, correlation, time, noise_formula)
    expressions = {factor: resolve(factor) for factor in [parsed.response, *parsed.factors()]}
    names = [key for bar in parsed.bars for key in bar.keys]
    names += [name for expression in expressions.values() for name in expression.columns]
    table.claim(names)
    series = {name: table.column(name) for name in names}

    context = {name: namespace[name] for e in expressions.values() for name in e.borrowed}
    spec = Spec(parsed, {}, {}, source, context=context)
    obs_cov = noise_value if source.option == "obs_cov" else None
    series |= {} if noise_series is None else {NOISE: noise_series}

    def with_components(variables: Mapping[Factor, Variable], cells: Mapping[str, Any]) -> Formula:
        if not vc_formula:
            return parsed
        return _with_components(parsed, list(vc_formula), variables, group, cells[group])

    if parsed.noise.time:
        check_times(expressions[parsed.noise.time].columns[0], series)
    design = _assemble(spec, expressions, series, obs_cov, missing, with_components)
    if parsed.noise:
        _ = design.noise_model  # Its refusals belong here, not in the first fit.
    return design


def _column_for(table: Table, given: Any, option: str) -> Any:
    """The name of the column that an option names, or of a new one that holds its values."""
    if given is None or isinstance(given, str):
        return given
    values = table.aligned(given, option)
    table.supply(name := table.name_of(values, option.removesuffix("s").capitalize()), values)
    return name


def on_all_rows(spec: Spec, whole: Design) -> Design:
    """A model made of the terms of `whole`, on every row that is complete for it."""
    source = whole.source
    assert source is not None
    expressions = {factor: variable.expression for factor, variable in spec.variables.items()}
    borrowed = tuple(name for name in spec.context if name not in source.columns)
    response = Expression(spec.formula.response, source.response, borrowed)
    names = [*_columns_of(spec, source), *[NOISE] * (NOISE in source.columns)]
    series = {name: source.series(name) for name in names}
    expressions = {response.factor: response, **expressions}
    return _assemble(spec, expressions, series, source.obs_cov, "drop", lambda *_: spec.formula)


def _columns_of(spec: Spec, source: Source) -> list[str]:
    return [
        *source.response,
        *spec.columns(),
        *(key for bar in spec.formula.bars for key in bar.keys),
    ]


def n_regained(whole: Design, spec: Spec) -> int:
    """How many more rows `on_all_rows` would have."""
    source = whole.source
    return 0 if source is None else source.n_complete(_columns_of(spec, source)) - len(whole.index)


def _assemble(
    draft: Spec,
    expressions: Mapping[Factor, Expression],
    series: Mapping[str, pd.Series],
    obs_cov: Any,
    missing: str,
    settled: Callable[[Mapping[Factor, Variable], Mapping[str, Any]], Formula],
) -> Design:
    """Learn the variables and levels of `draft`; `settled` gives the formula, once they are."""
    parsed, source, everything = draft.formula, draft.noise, next(iter(series.values())).index
    kept = _complete_rows(
        {name or str(source.option): own for name, own in series.items()}, everything, missing
    )
    noise, n_complete = Noise(source.known), int(kept.sum())
    if NOISE in series:
        variances = source.variances(series[NOISE][kept])
        kept[kept] = weighted = np.isfinite(variances) | source.known
        noise = Noise(source.known, variances[weighted])
        if not kept.any():
            raise DataError("Every complete row has a weight of 0; no rows are left.")
    whole = bool(kept.all())
    index = everything if whole else everything[kept]
    cells = {name: typed(own if whole else own[kept]) for name, own in series.items()}

    variables: dict[Factor, Variable] = {}
    values: dict[Factor, Array] = {}
    for factor, expression in expressions.items():
        for name in expression.bare_columns():
            check_text(name, cells[name], index, factor.computed or factor == parsed.response)
        variables[factor], values[factor] = learn(
            expression, cells, draft.context, index, draft.trusted
        )
    for factor in (parsed.response, *parsed.offsets):
        if variables[factor].levels is not None or len(values[factor]) != 1:
            role = "response" if factor == parsed.response else "offset"
            raise DataError(f"The {role} {factor.name!r} must be one column of numbers.")
    del variables[parsed.response]
    response = values.pop(parsed.response)[0]

    parsed = settled(variables, cells)
    codes, levels = _grouping_factors(parsed, cells)
    if source.option == "obs_cov":
        (name, *others), keys = levels, parsed.bars[0].keys
        if others or len(keys) > 1:
            raise OptionError("obs_cov needs a single grouping column; with several, use obs_var.")
        noise = block_noise(obs_cov, series[name], kept, levels[name].index())
    spec = replace(draft, formula=parsed, variables=variables, levels=levels, aliased=())
    _check_columns(spec)
    dropped = len(everything) - len(index), n_complete - len(index)
    read = expressions[parsed.response].columns
    columns = (
        None if n_complete == len(everything) else Source.of(everything, series, read, obs_cov)
    )
    return Design(spec, response, values, codes, noise, index, *dropped, columns)


def _with_components(
    formula: Formula,
    names: Sequence[str],
    variables: Mapping[Factor, Variable],
    group: str,
    labels: Any,
) -> Formula:
    """Check the bars that `vc_formula` gave. One constant group is how statsmodels crosses them."""
    for name, bar in zip(names, formula.bars[-len(names) :], strict=True):
        slope = [variables[factor] for factor in bar.terms[0]]
        if any(own.levels is not None or own.boolean or len(own.names) > 1 for own in slope):
            raise component_refusal(name, group)
    if len(pd.unique(labels)) > 1:
        return formula
    bars = tuple(replace(bar, keys=bar.keys[1:] or bar.keys) for bar in formula.bars if bar.terms)
    return replace(formula, bars=bars)


def _grouping_factors(
    formula: Formula, cells: Mapping[str, Any]
) -> tuple[dict[str, Array], dict[str, Levels]]:
    codes, levels = {}, {}
    for name, keys in {bar.group: bar.keys for bar in formula.bars}.items():
        for key in keys:
            check_identifiers(key, cells[key])
        codes[name], levels[name] = Levels.of([cells[key] for key in keys])
        if len(levels[name]) < 2:
            raise DataError(
                f"The grouping factor {name!r} has a single group, "
                f"{label(levels[name].index()[0])!r}; a variance between groups needs at least two."
            )
    return codes, levels


def _complete_rows(series: Mapping[str, pd.Series], index: pd.Index, missing: str) -> Array:
    complete, counts = np.ones(len(index), dtype=bool), Counter[str]()
    for name, values in series.items():
        gaps = is_missing(values)
        if gaps.any():
            if missing == "raise":
                raise DataError(
                    f"{name!r} is missing in {where(index, int(gaps.argmax()))} "
                    f"({gaps.sum():,} in all); fill it in, or pass missing='drop'."
                )
            complete &= ~gaps
            counts[name] = int(gaps.sum())
    if not complete.any():
        worst = listing((name for name, _ in counts.most_common()), 3)
        raise DataError(f"Every row has a missing value, most often in {worst}; no rows are left.")
    return complete


def _check_columns(spec: Spec) -> None:
    for columns in (spec.fixed, *(part.columns for part in spec.random)):
        counts = Counter(column.name for column in columns)
        if twice := [name for name, count in counts.items() if count > 1]:
            raise FormulaError(f"Two columns of the model are named {listing(twice)}; rename one.")
    if any(variable.boolean for variable in spec.variables.values()):
        sides = spec.formula.fixed, *(bar.terms for bar in spec.formula.bars)
        unlike_r = [f for terms in sides for f in booleans_as_factors(terms, spec.variables)[1]]
        for factor in dict.fromkeys(unlike_r):
            warn(
                f"{factor.name!r} is boolean, and is taken as the numbers 0 and 1. R and patsy "
                f"take it as a factor, which here is another model; for that, write "
                f"C({factor.source})."
            )
