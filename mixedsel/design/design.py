"""A model's spec together with its training rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core.types import Array, Data, Grouping, Noise, renumber
from ..errors import DataError, FormulaError, OptionError, check_choice, listing
from . import table
from .encoding import Column, Variable, learn, materialise
from .expressions import Context, Expression
from .formula import Factor, parse, term_name
from .limits import check_memory
from .noise import NoiseSource, block_noise
from .spec import Levels, Spec


@dataclass(frozen=True)
class Design:
    """The complete rows: the values of each factor, and each grouping factor's level codes."""

    spec: Spec
    response: Array
    values: Mapping[Factor, Array]
    codes: Mapping[str, Array]
    noise: Noise
    index: pd.Index
    n_dropped: int

    @cached_property
    def data(self) -> Data:
        """The arrays that the core works on."""
        spec, nobs = self.spec, len(self.response)
        _check_size(spec, nobs)

        def arrays(columns: Sequence[Column]) -> list[Array]:
            return [materialise(column, spec.variables, self.values, nobs) for column in columns]

        groupings = [
            Grouping(self.codes[part.name], len(spec.levels[part.name]), arrays(part.columns))
            for part in spec.random
        ]
        return Data(self.response, arrays(spec.fixed), groupings, self.noise)

    def bare(self) -> Self:
        """The same without `data`, which is cheaper to make again than to send."""
        return replace(self)

    def with_spec(self, spec: Spec) -> Self:
        """A sub-model on the same rows."""
        values = {factor: self.values[factor] for factor in spec.variables}
        codes = {name: self.codes[name] for name in spec.levels}
        return replace(self, spec=spec, values=values, codes=codes)

    def centred(self, number: int, centres: Mapping[Factor, float]) -> Self:
        """With these numeric factors less their centres in one bar, as `centred(x, 40.1)`."""
        variables, values, renamed = dict(self.spec.variables), dict(self.values), {}
        for old, centre in centres.items():
            new = renamed[old] = Factor(
                f"centred({old.text if old.computed else old.source}, {centre!r})", True
            )
            expression = replace(variables[old].expression, factor=new)
            variables[new] = replace(variables[old], expression=expression, names=(new.name,))
            values[new] = values[old] - centre
        bars = list(self.spec.formula.bars)
        terms = tuple(tuple(renamed.get(f, f) for f in term) for term in bars[number].terms)
        bars[number] = replace(bars[number], terms=terms)
        formula = replace(self.spec.formula, bars=tuple(bars))
        spec = replace(
            self.spec, formula=formula, variables={f: variables[f] for f in formula.factors()}
        )
        return replace(self, values=values).with_spec(spec)

    def take(self, rows: Array) -> Self:
        """The same model, coded in the same way, on some whole groups."""
        codes, levels = {}, {}
        for name, old in self.spec.levels.items():
            codes[name], present = renumber(self.codes[name][rows])
            levels[name] = replace(old, codes=old.codes[:, present])
        return replace(
            self,
            spec=replace(self.spec, levels=levels, aliased=()),
            response=self.response[rows],
            values={factor: values[..., rows] for factor, values in self.values.items()},
            codes=codes,
            noise=self.noise.take(rows, next(iter(self.codes.values()))),
            index=self.index[rows],
        )


def _check_size(spec: Spec, nobs: int) -> None:
    """Estimate the memory for the columns, the reduced groups and a crossed remainder."""
    columns = [*spec.fixed, *(column for part in spec.random for column in part.columns)]
    sizes = [len(spec.levels[part.name]) * len(part.columns) for part in spec.random]
    reduced = min(nobs, sizes[0] + 8 * len(spec.fixed)) if len(sizes) == 1 else nobs
    needed = 8.0 * len(columns) * (nobs + 6 * reduced)
    if columns:
        term, width = Counter(column.term for column in columns).most_common(1)[0]
        cause = f"The model has {len(columns):,} columns and {nobs:,} rows"
        if 2 * width > len(columns):
            cause += f"; {width:,} come from {term_name(term)!r}, which may identify rows or groups"
        check_memory(needed, cause + ".")


def build_design(
    formula: str,
    data: Any,
    *,
    groups: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    re_cov: str,
    noise_options: Mapping[str, Any],
    missing: str,
    namespace: Mapping[str, Any],
) -> Design:
    """Parse the formula, find the complete rows, and evaluate and check every factor on them."""
    check_choice("re_cov", re_cov, ("full", "diagonal"))
    check_choice("missing", missing, ("drop", "raise"))
    frame = table.as_frame(data)
    if not len(frame):
        raise DataError("The table is empty: it has no rows to fit.")
    source, noise_value = NoiseSource.choose(**noise_options)
    noise_series = source.series(frame, noise_value)
    series: dict[str, pd.Series] = {}
    group = groups
    if groups is not None and not isinstance(groups, str):
        labels = table.aligned(frame, groups, "groups")
        group = _name_for(labels, frame)
        series[group] = labels

    def resolve(factor: Factor) -> Expression:
        return Expression.resolve(factor, frame.columns, namespace, len(frame))

    def unused(response: Factor, grouping: set[str]) -> list[str]:
        taken = {*resolve(response).columns, *grouping, source.source}
        taken.add(getattr(noise_value, "name", None))
        return [name for name in frame.columns if name not in taken]

    parsed = parse(formula, unused, group, re_formula, vc_formula, re_cov == "full")
    expressions = {factor: resolve(factor) for factor in [parsed.response, *parsed.factors()]}
    keys = {bar.group: bar.keys for bar in parsed.bars}
    for name in [key for names in keys.values() for key in names if key not in series]:
        series[name] = table.column(frame, name)
    for name in [name for e in expressions.values() for name in e.columns if name not in series]:
        series[name] = table.aligned(frame, name if name in frame else namespace[name], name)

    checked = series if noise_series is None else {**series, str(source.option): noise_series}
    complete = _complete_rows(checked, frame.index, missing)
    rows = slice(None) if complete.all() else complete
    index = frame.index[rows]
    cells = {
        name: table.plain(s.iloc[rows] if rows is complete else s) for name, s in series.items()
    }

    context = Context({name: namespace[name] for e in expressions.values() for name in e.borrowed})
    variables: dict[Factor, Variable] = {}
    values: dict[Factor, Array] = {}
    for factor, expression in expressions.items():
        needs_numbers = factor.computed or factor == parsed.response
        for name in expression.bare_columns():
            table.check_text(name, cells[name], index, needs_numbers)
        state: dict[str, Any] = {}
        raw = expression.evaluate(cells, state, context, trusted=True)
        variables[factor], values[factor] = learn(expression, raw, state, index)
    response = _response(variables.pop(parsed.response), values.pop(parsed.response))

    codes, levels = {}, {}
    for name, key_names in keys.items():
        codes[name], levels[name] = Levels.of([cells[key] for key in key_names])
        if len(levels[name]) < 2:
            raise DataError(
                f"The grouping factor {name!r} has a single group, {levels[name].index()[0]!r}; a "
                "variance between groups needs at least two."
            )

    noise = Noise(
        source.known, None if noise_series is None else source.variances(noise_series.iloc[rows])
    )
    if source.option == "obs_cov":
        (name, key_names), *others = keys.items()
        if others or len(key_names) > 1:
            raise OptionError("obs_cov needs a single grouping column; with several, use obs_var.")
        noise = block_noise(noise_value, series[name], complete, levels[name].index())
    spec = Spec(parsed, variables, levels, source, context=context)
    _check_names(spec)
    return Design(spec, response, values, codes, noise, index, len(frame) - len(index))


def _name_for(labels: pd.Series, frame: pd.DataFrame) -> str:
    """The name of groups given as values: that of a column that holds them, or else a new one."""
    name = labels.name if isinstance(labels.name, str) else "Group"
    values = labels.to_numpy()
    for other in [name] * (name in frame) + frame.columns[frame.dtypes == labels.dtype].tolist():
        column = frame[other]
        if column.ndim == 1 and pd.Series(column.to_numpy()).equals(pd.Series(values)):
            return other
    while name in frame:
        name += "_"
    return name


def _complete_rows(series: Mapping[str, pd.Series], index: pd.Index, missing: str) -> Array:
    complete, counts = np.ones(len(index), dtype=bool), Counter[str]()
    for name, values in series.items():
        gaps = table.is_missing(values)
        if gaps.any():
            if missing == "raise":
                raise DataError(
                    f"{name!r} is missing in {table.where(index, int(gaps.argmax()))} "
                    f"({gaps.sum():,} in all); fill it in, or pass missing='drop'."
                )
            complete &= ~gaps
            counts[name] = int(gaps.sum())
    if not complete.any():
        worst = listing((name for name, _ in counts.most_common()), 3)
        raise DataError(f"Every row has a missing value, most often in {worst}; no rows are left.")
    return complete


def _response(variable: Variable, values: Array) -> Array:
    if variable.levels is not None or len(values) != 1:
        name = variable.expression.factor.name
        raise DataError(f"The response {name!r} must be one column of numbers.")
    return values[0]


def _check_names(spec: Spec) -> None:
    for columns in (spec.fixed, *(part.columns for part in spec.random)):
        counts = Counter(column.name for column in columns)
        if twice := [name for name, count in counts.items() if count > 1]:
            raise FormulaError(f"Two columns of the model are named {listing(twice)}; rename one.")
