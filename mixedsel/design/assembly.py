"""From resolved expressions and their columns to the complete rows, learnt and checked."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import capabilities
from ..core import Array, Noise
from ..errors import DataError, FormulaError, listing, warn
from ..tables import Levels, check_identifiers, check_text, is_missing, kind_of, label, typed, where
from .design import Design
from .encoding import booleans_as_factors
from .expressions import Expression
from .formulas import Factor, Formula
from .noise import NoiseSource, block_noise
from .response import outcomes_of
from .response_values import checked_response, labels_as_numbers, takes_labels
from .source import NOISE, Source
from .spec import Spec
from .variable import Variable, learn


def on_all_rows(spec: Spec, whole: Design) -> Design:
    """A model made of the terms of `whole`, on every row that is complete for it."""
    source = whole.source
    assert source is not None
    expressions = {factor: variable.expression for factor, variable in spec.variables.items()}
    borrowed = tuple(name for name in spec.context if name not in source.columns)
    response = Expression(outcomes_of(spec.formula.response)[0], source.response, borrowed)
    names = [*_columns_of(spec, source), *[NOISE] * (NOISE in source.columns)]
    series = {name: source.series(name) for name in names}
    expressions = {spec.formula.response: response, **expressions}
    spec = replace(spec, outcomes=())
    design = assemble(spec, expressions, series, source.obs_cov, "drop", lambda *_: spec.formula)
    return replace(design, level_cov={name: whole.level_cov[name] for name in spec.related})


def _columns_of(spec: Spec, source: Source) -> list[str]:
    return [
        *source.response,
        *spec.columns(),
        *(key for bar in spec.formula.bars for key in bar.keys),
    ]


def n_regained(whole: Design, spec: Spec) -> int:
    """How many more rows `on_all_rows` would have."""
    source = whole.source
    return 0 if source is None else int(source.usable(_columns_of(spec, source)).sum()) - whole.nobs


def assemble(
    draft: Spec,
    expressions: Mapping[Factor, Expression],
    series: Mapping[str, pd.Series],
    obs_cov: Any,
    missing: str,
    settled: Callable[[Mapping[Factor, Variable], Mapping[str, Any]], Formula],
    learnt: Mapping[Factor, Mapping[str, Any]] | None = None,
) -> Design:
    """Learn the variables and levels of `draft`; `settled` gives the formula, once they are.

    `learnt` has the states of the transforms, if the rows are a sample of those that taught them.
    """
    parsed, source, everything = draft.formula, draft.noise, next(iter(series.values())).index
    kept = complete_rows(
        {name or str(source.option): column for name, column in series.items()}, everything, missing
    )
    noise, n_complete = Noise(source.known), int(kept.sum())
    weights = parsed.weights and parsed.weights.text
    if weights:
        kept[kept] = np.isfinite(NoiseSource("weights", weights).variances(series[weights][kept]))
    if NOISE in series:
        variances = source.variances(series[NOISE][kept])
        kept[kept] = weighted = np.isfinite(variances) | source.known
        noise = Noise(source.known, variances[weighted])
    if not kept.any():
        raise DataError("Every complete row has a weight of 0; no rows are left.")
    whole = bool(kept.all())
    index = everything if whole else everything[kept]
    cells = {name: typed(column if whole else column[kept]) for name, column in series.items()}

    variables: dict[Factor, Variable] = {}
    values: dict[Factor, Array] = {}
    labelled = takes_labels(draft)
    for factor, expression in expressions.items():
        for name in expression.bare_columns():
            numbers = factor.computed or (factor == parsed.response and not labelled)
            check_text(name, cells[name], index, numbers)
        state = None if learnt is None else learnt[factor]
        if state is None and not whole and expression.grouping_columns():
            state = _learnt_before_dropping(expression, series, draft)
        variables[factor], values[factor] = learn(
            expression, cells, draft.context, index, draft.trusted, state
        )
    if labelled and variables[parsed.response].levels is not None:
        labels = variables[parsed.response], values[parsed.response]
        draft, numbered = labels_as_numbers(draft, *labels, cells)
        values[parsed.response] = numbered[None]
    for factor in (*[parsed.response] * (not draft.outcomes), *parsed.offsets):
        if variables[factor].levels is not None or len(values[factor]) != 1:
            role = "response" if factor == parsed.response else "offset"
            labels_of_y = factor == parsed.response and variables[factor].levels is not None
            cure = " For two labels use family='binomial', and for ordered ones family='ordinal'."
            raise DataError(
                f"The {role} {factor.name!r} must be one column of numbers.{cure * labels_of_y}"
            )
    del variables[parsed.response]
    response = values.pop(parsed.response)[0]
    trials = 1 / noise.diagonal(len(index)) if source.option == "trials" else None
    response = checked_response(draft, parsed.response.name, response, trials, index)
    draft = draft.fitted_to(response)

    parsed = settled(variables, cells)
    codes, levels = _grouping_factors(parsed, cells)
    if source.option == "obs_cov":
        name, several = next(iter(levels)), len(levels) > 1 or len(parsed.bars[0].keys) > 1
        capabilities.check(capabilities.given("obs_cov", several=several))
        noise = block_noise(obs_cov, series[name], kept, levels[name].index())
    spec = replace(draft, formula=parsed, variables=variables, levels=levels, aliased=())
    _check_columns(spec)
    dropped = len(everything) - len(index), n_complete - len(index)
    read = expressions[parsed.response].columns
    incomplete = n_complete < len(everything)
    columns = Source.of(everything, series, read, obs_cov, weights) if incomplete else None
    inputs = {
        name: cells[name].copy()
        for factor in {factor for term in (*parsed.fixed, parsed.offsets) for factor in term}
        for name in expressions[factor].columns
        if factor.computed or kind_of(cells[name]) in "Mm"
    }
    return Design(
        spec, response, values, codes, noise, index, *dropped, columns, dict(sorted(inputs.items()))
    )


def _learnt_before_dropping(
    expression: Expression, series: Mapping[str, pd.Series], draft: Spec
) -> dict[str, Any]:
    """As in R, a group's mean takes in the rows that the model loses for a gap elsewhere."""
    read = {name: series[name] for name in expression.columns}
    index = read[expression.columns[0]].index
    rows = complete_rows(read, index, "drop")
    cells = {name: typed(values[rows]) for name, values in read.items()}
    return learn(expression, cells, draft.context, index[rows], draft.trusted)[0].state


def _grouping_factors(
    formula: Formula, cells: Mapping[str, Any]
) -> tuple[dict[str, Array], dict[str, Levels]]:
    codes, levels = {}, {}
    for name, keys in {bar.group: bar.keys for bar in formula.bars}.items():
        for key in keys:
            check_identifiers(key, cells[key])
        codes[name], levels[name] = Levels.of([cells[key] for key in keys])
        if len(levels[name]) < 2 and any(bar.terms for bar in formula.bars if bar.group == name):
            raise DataError(
                f"The grouping factor {name!r} has a single group, "
                f"{label(levels[name].index()[0])!r}; a variance between groups needs at least "
                f"two. For a model with no random effect, write (0 | {name})."
            )
    return codes, levels


def complete_rows(series: Mapping[str, pd.Series], index: pd.Index, missing: str) -> Array:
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
