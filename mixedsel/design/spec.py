"""The frozen description of a model: everything about its columns, and none of its rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..capabilities import Features, given
from ..core import Array, stack
from ..core.correlations import CORRELATIONS
from ..core.families import GAUSSIAN, ZERO_PARTS, Distribution
from ..tables import Levels, Table, check_identifiers, is_missing, label, typed
from .arrays import ArrayNames
from .encoding import Column, lay_out, materialise
from .expressions import Sandbox
from .formulas import Bar, Factor, Formula, NoiseTerms, Term, ZeroTerms, term_name
from .noise import NoiseSource, features_of
from .related import RelatedLevels
from .variable import Variable


class RandomPart(NamedTuple):
    """A grouping factor with the columns of all its bars."""

    name: str
    keys: tuple[str, ...]
    columns: tuple[Column, ...]
    bars: tuple[int, ...]  # The bar of each column.
    span: slice  # Its place among the random columns of all factors.


class NewRows(NamedTuple):
    """Rows to predict. The arrays hold only those that are `complete`."""

    index: pd.Index
    complete: Array
    fixed: Array
    random: list[Array]
    levels: list[Array]
    offset: Array | float
    zero: Array  # The columns of the zero part.


class Contender(NamedTuple):
    """A family among which a fit or a selection chooses, with the kind of its zero part."""

    distribution: Distribution
    zero: str | None = None

    @property
    def family(self) -> Distribution:
        return ZERO_PARTS[self.zero](self.distribution) if self.zero else self.distribution

    @property
    def options(self) -> str:
        """What a user types for it."""
        return f'family="{self.distribution.name}"' + f', zero="{self.zero}"' * bool(self.zero)


@dataclass(frozen=True)
class Spec:
    """A formula with what it learnt from the training data.

    `aliased` names the redundant columns that were dropped, as (grouping factor or "", column).
    `context` holds the caller's names that the formula uses; a spec from a file is not `trusted`.
    """

    formula: Formula
    variables: Mapping[Factor, Variable]
    levels: Mapping[str, Levels]
    noise: NoiseSource
    aliased: tuple[tuple[str, str], ...] = ()
    context: Mapping[str, Any] = field(default_factory=dict)
    trusted: bool = True
    arrays: ArrayNames | None = None
    overlapping: bool = False  # Whether some fixed terms span others, as a selection allows.
    distribution: Distribution = GAUSSIAN  # The `family` without any zero part.
    outcomes: tuple[Any, ...] = ()  # The response's labels in their order, if it has any.
    offset_columns: Mapping[str, str] = field(default_factory=dict)  # By option.
    implied: tuple[tuple[str, Term], ...] = ()  # What a selection added; see `with_implied_terms`.
    priors: str | Mapping[str, Sequence[float]] | None = None
    contenders: tuple[Contender, ...] = ()  # If there are any, the family is yet to be chosen.
    related: Mapping[str, RelatedLevels] = field(default_factory=dict)  # By grouping factor.

    @cached_property
    def family(self) -> Distribution:
        return Contender(self.distribution, self.formula.zero.kind).family

    @property
    def has_scale(self) -> bool:
        """Whether there is a σ² to estimate."""
        return self.family.linear and not self.noise.known

    @property
    def features(self) -> Features:
        """What the model asks for, among those of `capabilities`."""
        noise, groups = self.formula.noise, {bar.group for bar in self.formula.bars}
        options = [self.noise.option, self.formula.weights and "weights"]
        return features_of(self.family, options) | given(
            correlation=noise.correlation,
            noise_formula=noise.terms,
            several=len(groups) > 1,
            auto=self.contenders,
            priors=self.priors,
            level_cov=self.related,
        )

    def as_contender(self, contender: Contender) -> Self:
        """The model under one family. It may have the zero part only if this one has."""
        zero = replace(self.formula.zero, kind=contender.zero) if contender.zero else ZeroTerms()
        formula = replace(self.formula, zero=zero)
        variables = {factor: self.variables[factor] for factor in formula.factors()}
        changes: Any = {"formula": formula, "variables": variables, "contenders": ()}
        return replace(self, **changes, distribution=contender.distribution)

    def fitted_to(self, response: Array) -> Self:
        """The model with what its family learns from these responses."""
        return replace(self, distribution=self.distribution.fitted_to(response))

    def _columns(self, group: str, terms: Sequence[Term]) -> tuple[Column, ...]:
        dropped = set(self.aliased)
        return tuple(c for c in lay_out(terms, self.variables) if (group, c.name) not in dropped)

    @cached_property
    def fixed(self) -> tuple[Column, ...]:
        return self._columns("", self.formula.fixed)

    @cached_property
    def half_aliased(self) -> tuple[Column, ...]:
        """The dropped fixed columns of terms that keep others, such as those of empty cells."""
        terms, dropped = {column.term for column in self.fixed}, set(self.aliased)
        columns = lay_out(self.formula.fixed, self.variables) if dropped else ()
        return tuple(c for c in columns if ("", c.name) in dropped and c.term in terms)

    @cached_property
    def empty_cells(self) -> tuple[Column, ...]:
        """`half_aliased`, and the columns of interactions that were dropped whole."""
        dropped = set(self.aliased)
        columns = lay_out(self.formula.fixed, self.variables) if dropped else ()
        return tuple(
            c
            for c in columns
            if c in self.half_aliased or (("", c.name) in dropped and len(c.term) > 1)
        )

    @cached_property
    def random(self) -> tuple[RandomPart, ...]:
        parts, start = [], 0
        for name, keys in {bar.group: bar.keys for bar in self.formula.bars}.items():
            columns = [
                (column, number)
                for number, bar in enumerate(self.formula.bars)
                if bar.group == name
                for column in self._columns(name, bar.terms)
            ]
            kept, bars = tuple(c for c, _ in columns), tuple(number for _, number in columns)
            parts.append(RandomPart(name, keys, kept, bars, slice(start, start + len(kept))))
            start += len(kept)
        return tuple(parts)

    @cached_property
    def blocks(self) -> list[int]:
        """The sizes of the unstructured blocks of Γ."""
        sizes: list[int] = []
        for part in self.random:
            for number in dict.fromkeys(part.bars):
                count = part.bars.count(number)
                sizes += [count] if self.formula.bars[number].correlated else [1] * count
        return sizes

    @cached_property
    def noise_columns(self) -> tuple[Column, ...]:
        """The columns of the log variance, less its intercept."""
        return tuple(lay_out(self.formula.noise.variance_terms(), self.variables))[1:]

    @cached_property
    def zero_columns(self) -> tuple[Column, ...]:
        return lay_out(self.formula.zero.terms, self.variables)

    @property
    def reported(self) -> slice:
        """The fixed columns that results show: all, unless thresholds hold the intercept."""
        return slice(int(self.family.has_thresholds), None)

    def levels_of_response(self) -> list[Any]:
        """The label of each level of an ordinal response."""
        scores = [int(score) for score in self.family.settings()["scores"]]
        return [self.outcomes[score - 1] for score in scores] if self.outcomes else scores

    @property
    def subject(self) -> str:
        """The grouping factor within whose levels the noise may be correlated."""
        return self.formula.noise.within or max(self.levels, key=lambda g: len(self.levels[g]))

    def visits(self) -> pd.Index:
        """The labels of the times, if the correlation is unstructured."""
        return self.variables[self.formula.noise.places[0]].levels

    def noise_names(self) -> list[str]:
        noise, names = self.formula.noise, []
        if noise.correlation:
            visits = list(map(label, self.visits())) if noise.by_visit else []
            names = CORRELATIONS[noise.correlation].parameter_names(visits, noise.settings)
        return names + [column.name for column in self.noise_columns]

    @cached_property
    def effect_levels(self) -> dict[str, Levels]:
        """The levels that have effects: the data's, and then any others of a `level_cov`."""
        return {
            name: self.related[name].extending(name, own) if name in self.related else own
            for name, own in self.levels.items()
        }

    def level_variance(self, group: str) -> float:
        """What multiplies Γ for a level that is not named."""
        return self.related[group].variance if group in self.related else 1.0

    def needed_bars(self, bars: Sequence[Bar], noise: NoiseTerms) -> tuple[Bar, ...]:
        """An empty bar stays, as (0 | g), only to name the subject or if no other is left."""
        kept = [bar for bar in bars if bar.terms]
        if noise.correlation and all(bar.group != self.subject for bar in kept):
            kept.append(next(bar for bar in bars if bar.group == self.subject))
        return tuple(kept or bars[:1])

    def fixed_names(self) -> list[str]:
        return [column.name for column in self.fixed]

    def coefficient_names(self) -> list[str]:
        return self.fixed_names()[self.reported]

    def random_names(self) -> list[str]:
        """The random columns, prefixed by their grouping factor if there are several."""
        prefix = len(self.random) > 1
        return [f"{part.name}: " * prefix + c.name for part in self.random for c in part.columns]

    def fixed_terms(self) -> list[str]:
        return list(dict.fromkeys(term_name(column.term) for column in self.fixed))

    def random_terms(self) -> dict[str, list[str]]:
        return {
            part.name: list(dict.fromkeys(term_name(column.term) for column in part.columns))
            for part in self.random
        }

    def empty_terms(self) -> list[tuple[str, str]]:
        """The terms with a factor of one level, which have no column to drop."""
        lone = {f for f, v in self.variables.items() if v.reduced_names == ()}
        sides = [("", self.formula.fixed), *((bar.group, bar.terms) for bar in self.formula.bars)]
        return [
            (group, term_name(term))
            for group, terms in (sides if lone else ())
            for term in terms
            if lone & set(term) and all(c.term != term for c in lay_out(terms, self.variables))
        ]

    def aliased_names(self) -> list[str]:
        return [f"{name} | {group}" if group else name for group, name in self.aliased]

    def columns(self) -> list[str]:
        """The data's columns that the terms read."""
        return [
            name for variable in self.variables.values() for name in variable.expression.columns
        ]

    def text_columns(self) -> list[str]:
        """The data's columns whose labels were text, and must be read as text to match them."""
        pairs = [
            (key, labels)
            for part in self.random
            for key, labels in zip(part.keys, self.levels[part.name].labels, strict=True)
        ]
        pairs += [
            (v.expression.columns[0], v.levels)
            for v in self.variables.values()
            if v.levels is not None and v.expression.labelled_column() is not None
        ]
        return [name for name, labels in pairs if labels.inferred_type == "string"] + [
            name
            for variable in self.variables.values()
            for name, kind in (variable.types or {}).items()
            if kind.kind == "text"
        ]

    def with_formula(self, formula: Formula) -> Self:
        return replace(self, formula=formula)

    def with_terms(self, fixed: Collection[Term], random: Mapping[str, Collection[Term]]) -> Self:
        """The sub-model with these terms."""
        bars = [
            replace(bar, terms=tuple(term for term in bar.terms if term in random[bar.group]))
            for bar in self.formula.bars
        ]
        bars = list(self.needed_bars(bars, self.formula.noise))
        terms = tuple(term for term in self.formula.fixed if term in fixed)
        formula = replace(self.formula, fixed=terms, bars=tuple(bars))
        variables = {factor: self.variables[factor] for factor in formula.factors()}
        levels = {bar.group: self.levels[bar.group] for bar in bars}
        return self.submodel(formula, variables, levels)

    def submodel(
        self, formula: Formula, variables: Mapping[Factor, Variable], levels: Mapping[str, Levels]
    ) -> Self:
        """Another formula, without what was found out about this one's columns."""
        parts: Any = {"formula": formula, "variables": variables, "levels": levels}
        groups = {bar.group for bar in formula.bars if bar.terms}
        related = {name: own for name, own in self.related.items() if name in groups}
        return replace(self, **parts, aliased=(), overlapping=False, implied=(), related=related)

    def encode(self, table: Table, factors: Sequence[Factor]) -> tuple[Array, dict[Factor, Array]]:
        """The complete rows, and the factors' values on them."""
        variables = {factor: self.variables[factor] for factor in factors}
        names = [name for variable in variables.values() for name in variable.expression.columns]
        series = {name: table.column(name) for name in names}
        complete = np.ones(len(table), dtype=bool)
        for values in series.values():
            complete &= ~is_missing(values)
        index, nobs = table.index[complete], int(complete.sum())
        cells = {name: typed(values[complete]) for name, values in series.items()}
        sandbox = None if self.trusted else Sandbox(nobs)
        encoded = {
            factor: variable.encode(cells, index, self.context, sandbox)
            for factor, variable in (variables.items() if nobs else ())
        }
        return complete, encoded

    def new_noise_columns(self, table: Table) -> Array:
        """`noise_columns` for new rows, with NaN where a value is missing."""
        factors = [factor for column in self.noise_columns for factor in column.term]
        complete, encoded = self.encode(table, factors)
        result, nobs = np.full((len(self.noise_columns), len(table)), np.nan), int(complete.sum())
        for row, column in zip(result if nobs else (), self.noise_columns, strict=False):
            row[complete] = materialise(column, self.variables, encoded, nobs)
        return result

    def new_rows(self, table: Table, random: Collection[str], slopes: bool) -> NewRows:
        """Encode new rows, with their levels of the grouping factors `random`.

        The other factors get their Z too if `slopes` asks for it, and otherwise zeros.
        """
        used = [part for part in self.random if part.name in random and part.columns]
        columns = [c for part in (self.random if slopes else used) for c in part.columns]
        factors = [
            f for column in (*self.fixed, *columns, *self.zero_columns) for f, _, _ in column.parts
        ]
        complete, encoded = self.encode(table, [*factors, *self.formula.offsets])
        nobs, variables = int(complete.sum()), self.variables

        def matrix(chosen: Sequence[Column], wanted: bool = True) -> Array:
            if not (nobs and wanted):
                return np.zeros((len(chosen), nobs))
            return stack([materialise(c, variables, encoded, nobs) for c in chosen], nobs)

        def levels(part: RandomPart) -> Array:
            return self._levels_in(table, part)[complete] if part in used else np.full(nobs, -1)

        return NewRows(
            table.index,
            complete,
            matrix(self.fixed),
            [matrix(part.columns, slopes or part in used) for part in self.random],
            [levels(part) for part in self.random],
            sum(encoded[factor][0] for factor in self.formula.offsets if nobs),
            matrix(self.zero_columns),
        )

    def _levels_in(self, table: Table, part: RandomPart) -> Array:
        """Each row's level of a grouping factor; −1 if that is new or missing."""
        keys, result = [table.column(key) for key in part.keys], np.full(len(table), -1)
        if (labelled := ~np.any([is_missing(column) for column in keys], axis=0)).any():
            cells = [typed(column[labelled]) for column in keys]
            for key, labels in zip(part.keys, cells, strict=True):
                check_identifiers(key, labels)
            result[labelled] = self.effect_levels[part.name].find(cells)
        return result
