"""The reference grid: linear functions of β for means over combinations of the data's columns."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, cast

import numpy as np
import pandas as pd

from ..core import Array
from ..design import Column, materialise
from ..design.formulas import Factor
from ..errors import ModelError, OptionError, did_you_mean, listing
from ..estimation import Fit, digest_of
from ..limits import check_memory
from ..tables import ColumnType, Table, as_numbers, kind_of, typed
from .averaging import Averaging
from .linear import tidy_tests


@dataclass(frozen=True)
class Functions:
    """A row of `weights` for each of `cells`: on β, on the dropped columns, and last a constant."""

    cells: pd.DataFrame
    weights: Array

    def combined(self, coefficients: Sequence[Array], rows: Any) -> Array:
        """The weights of linear combinations of these rows. An unused row's NaN does no harm."""
        matrix, weights = np.array(coefficients), self.weights[rows]
        undefined = (matrix != 0) @ np.isnan(weights).any(axis=1)
        return np.where(undefined[:, None], np.nan, matrix @ np.nan_to_num(weights))

    def table(self, fit: Fit, alpha: float) -> pd.DataFrame:
        """Their estimates, with NaN for those that the data cannot estimate."""
        digest = digest_of(fit, "a marginal mean")
        kept, dropped = np.split(self.weights[:, :-1], [len(fit.spec.fixed)], axis=1)
        sizes = np.abs(dropped) + np.abs(kept) @ np.abs(digest.aliases).T
        estimable = (np.abs(dropped - kept @ digest.aliases.T) <= 1e-6 * sizes + 1e-12).all(axis=1)
        tests = tidy_tests(fit, kept, self.weights[:, -1], alpha).assign(estimable=estimable)
        tests.iloc[~estimable, :-1] = np.nan
        cells = self.cells.rename(columns=lambda name: name + "_" * (name in tests))
        return pd.concat([cells.reset_index(drop=True), tests], axis=1)


class Grid:
    """Factors have all their levels and numbers their means, unless `at` gives other values.

    `dropped` has the fixed terms that a selection left out, for the message if one is asked for.
    """

    def __init__(
        self,
        fit: Fit,
        at: Mapping[str, Any] | None,
        weights: str = "equal",
        dropped: Sequence[str] = (),
    ) -> None:
        self._spec, self._dropped, spec = fit.spec, dropped, fit.spec
        digest = digest_of(fit, "a marginal mean")
        self.covariates, self._columns = digest.covariates, [*spec.fixed, *spec.empty_cells]
        self._predictors = {n for c in self._columns for f in c.term for n in self._inputs(f)}
        self.values = {
            name: covariate.values[2:3] if covariate.levels is None else covariate.levels
            for name, covariate in self.covariates.items()
        }
        offsets = [name for factor in spec.formula.offsets for name in self._inputs(factor)]
        for name in {*offsets} & {*self.covariates} - self._predictors:
            if self.covariates[name].two_valued:  # An exposure is no factor.
                self.values[name] = self.covariates[name].values[2:3]
        self._read = [*sorted(self._predictors), *offsets]
        self._read += Averaging(spec, digest, self.values, "equal").outer(self._read)
        if not isinstance(at, Mapping | None):
            raise OptionError("at must be a dict from columns to values, such as {'x': [0, 1]}.")
        self.given = self.names("at", list(at or {}))
        for name, given in zip(self.given, (at or {}).values(), strict=True):
            values = pd.Index(given if pd.api.types.is_list_like(given) else [given])
            if not len(values) or values.hasnans:
                raise OptionError(f"at needs values for {name!r}, with none missing.")
            if name in self.covariates and kind_of(known := self.covariates[name].values) in "Mm":
                values = pd.Index(ColumnType.of(known.array).impose(name, typed(values), values))
            self.values[name] = values
        if unknown := [name for name in self._read if name not in self.values]:
            raise ModelError(
                f"This model was saved without the mean of {listing(unknown)}; give a value in at."
            )
        self._averaging = partial(Averaging, spec, digest, weights=weights)

    def _inputs(self, factor: Factor) -> Sequence[str]:
        return self._spec.variables[factor].expression.columns

    def name(self, option: str, given: Any) -> str:
        """The column that a user means, who may write it as the formula does."""
        spelt = {
            f.text: inputs[0] for f in self._spec.variables if len(inputs := self._inputs(f)) == 1
        }
        if not isinstance(given, str):
            raise OptionError(f"{option} takes names of columns, not {given!r}.")
        if (name := given if given in self._read else spelt.get(given)) not in self._read:
            word = re.compile(rf"(?<![\w.]){re.escape(given)}(?![\w.])")
            if terms := list(filter(word.search, self._dropped)):
                raise OptionError(
                    f"{option} names {given!r}, which the selection dropped. To report on it, "
                    f"select again with keep={terms[0]!r}."
                )
            raise OptionError(
                f"{option} names {given!r}, which no fixed term of the model uses; they use "
                f"{listing(self._read) or 'none'}.{did_you_mean(given, self._read)}"
            )
        return str(name)

    def names(self, option: str, given: Any) -> list[str]:
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        return [self.name(option, name) for name in listed]

    def _cells(self, names: Sequence[str]) -> pd.DataFrame:
        """Every combination, with the first name varying fastest."""
        sizes = [len(self.values[name]) for name in names]
        check_memory(
            80.0 * prod(sizes) * (len(self._columns) + len(names)), "The grid has too many cells."
        )
        places = np.indices(sizes[::-1]).reshape(len(sizes), prod(sizes))[::-1]
        columns = {
            name: self.values[name][positions]
            for name, positions in zip(names, places, strict=True)
        }
        return pd.DataFrame(columns, index=range(prod(sizes)))

    def with_outer(self, names: Sequence[str]) -> list[str]:
        """These columns, and the outer factors that tell a nested one's levels apart."""
        outer = self._averaging(self.values).identifying(names)
        return [*names, *(name for name in outer if name not in names)]

    def means(self, names: Sequence[str]) -> Functions:
        """The means at the combinations of these columns' values that nesting allows.

        A column of X is averaged only over what it reads, so other factors cost nothing.
        """
        if len(set(names)) < len(names):
            raise OptionError(f"A column is named twice among {listing(names)}.")
        spec, averaging = self._spec, self._averaging(self.values)
        names = self.with_outer(names)
        cells, batches = self._cells(names), defaultdict(list)
        offsets = [Column("", (f,), ((f, False, 0),)) for f in spec.formula.offsets]
        for j, column in enumerate([*self._columns, *offsets]):
            read = {*names, *(name for factor in column.term for name in self._inputs(factor))}
            others = {*read, *averaging.outer(read)} - set(names)
            batches[tuple(sorted(others))].append((min(j, len(self._columns)), column))
        weights = np.zeros((len(cells), len(self._columns) + 1))
        for averaged, columns in batches.items():
            table = Table(fine := self._cells([*names, *averaged]))
            whole, values = spec.encode(table, [f for _, column in columns for f in column.term])
            if not whole.all():
                raise ModelError(f"One of {listing(table.names)} has no mean; give it in at.")
            shares = averaging.weights(fine, averaged).reshape(-1, len(cells))
            totals = shares.sum(axis=0)
            shares /= np.where(totals > 0, totals, np.nan)
            for j, column in columns:
                column_values = materialise(column, spec.variables, values, len(table))
                weights[:, j] += (column_values.reshape(shares.shape) * shares).sum(axis=0)
        if not (exists := averaging.exists(cells)).any():
            raise OptionError(f"No row has these levels of {listing(names)} together; change at.")
        return Functions(cells[exists].reset_index(drop=True), weights[exists])

    def slopes(self, x: str, names: Sequence[str]) -> Functions:
        """The slopes in x by a central difference, or a one-sided one at an end of its range."""
        values, covariate = self.values[x], self.covariates.get(x)
        if covariate is None or covariate.categorical or kind_of(covariate.values) not in "fiuMm":
            raise OptionError(f"A slope needs a column of numbers; for {x!r}, use contrasts.")
        if kind_of(values) not in "fiuMm":
            raise OptionError(f"at must give numbers for {x!r}, not {values[0]!r}.")
        if x not in self._predictors:
            raise OptionError(f"{x!r} is only an offset, so it has no estimated slope.")
        if x not in (*self.given, *names):  # An indicator too has one slope, at its mean.
            values = covariate.values[2:3]
        known, centre = (
            cast(Array, as_numbers(v)) for v in (covariate.values, values)
        )  # Dates in days.
        low, high = known[0], known[-1]
        step, shifted_means = 1e-6 * (high - low), []
        inside = (centre >= low) & (centre <= high)
        ends = [np.where(inside, np.clip(centre + h, low, high), centre + h) for h in (step, -step)]
        shown = [*names, *[x] * (len(values) > 1 and x not in names)]
        before = self.values[x]
        for end in ends:
            self.values[x] = pd.Index(end)
            shifted_means.append(self.means(shown))
        self.values[x], cells = before, shifted_means[0].cells
        gaps = (
            (cells[x] - shifted_means[1].cells[x]).to_numpy() if x in shown else ends[0] - ends[1]
        )
        if x in shown:
            cells = cells.assign(**{x: cells[x].map(dict(zip(ends[0], values, strict=True)))})
        return Functions(
            cells, (shifted_means[0].weights - shifted_means[1].weights) / gaps[:, None]
        )
