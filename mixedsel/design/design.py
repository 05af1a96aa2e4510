"""A model's spec together with its training rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .. import capabilities
from ..core import Array, Data, Grouping, Noise, NoiseModel, Relation, parents, renumber
from ..core.engines import Engine, LaplaceEngine, NoiseEngine
from ..core.families import Outcome
from ..core.fitting import Coordinates
from ..core.likelihoods import Likelihood, build_likelihood
from ..errors import DataError, OptionError
from ..limits import check_memory
from ..tables import Table, factorize
from .encoding import Column, materialise
from .formulas import Bar, Factor, term_name
from .noise_terms import noise_model_of
from .related import LevelMatrix, RelatedLevels, read_matrix, tables_by_factor
from .source import Source
from .spec import Contender, Spec
from .zero_terms import ZeroDesign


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
    n_zero_weight: int = 0  # Of those dropped.
    source: Source | None = None
    inputs: Mapping[str, Any] = field(default_factory=dict)  # Columns that fixed terms transform.
    level_cov: Mapping[str, LevelMatrix] = field(default_factory=dict)  # For `spec.related`.

    in_memory: ClassVar[bool] = True  # False for the `PartitionedDesign` that may stand in for it.

    @property
    def features(self) -> capabilities.Features:
        """What the model asks for, among those of `capabilities`."""
        crossed = len(self.codes) > 1 and self.data.outermost() is None
        features = self.spec.features | capabilities.given(split=any(map(self._splits, self.codes)))
        return features | (capabilities.crossed(self.codes) if crossed else {})

    def _splits(self, group: str) -> bool:
        """Whether a grouping factor changes among rows whose noise is correlated."""
        within = self.spec.formula.noise.within
        return within is not None and parents(self.codes[within], self.codes[group]) is None

    def _relation(self, group: str) -> Relation | None:
        if (related := self.spec.related.get(group)) is None:
            return None
        levels = self.spec.levels[group]
        return self.level_cov[group].relation(related.order(group, levels), len(levels))

    def engine(
        self, likelihood: Likelihood, coordinates: Coordinates, quadrature: int = 1
    ) -> Engine:
        """The engine that fits this model; `likelihood` is already in the `coordinates`.

        This is the one place where it is chosen.
        """
        if not self.spec.family.linear:
            data = coordinates.apply(self.data)
            return LaplaceEngine(
                likelihood, data, self.outcome.shifted(self.data, data), quadrature
            )
        if self.spec.formula.noise:
            return NoiseEngine(likelihood, coordinates.apply(self.data), self.noise_model)
        return Engine(likelihood, lambda: coordinates.apply(self.data))

    @property
    def nobs(self) -> int:
        return len(self.response)

    def likelihood(self) -> Likelihood:
        return build_likelihood(self.data)

    def sample(self) -> "Design":
        """Rows among which the columns have the same linear relations as among all."""
        return self

    def with_sample(self, sample: "Design") -> "Design":
        """The model of `sample`, on these rows."""
        return sample

    def spread_of(self, factor: Factor) -> tuple[float, float]:
        """The mean and standard deviation of a factor that is one column of numbers."""
        return float(self.values[factor].mean()), float(self.values[factor].std())

    @cached_property
    def offset(self) -> Array | float:
        return sum(self.values[factor][0] for factor in self.spec.formula.offsets)

    @cached_property
    def data(self) -> Data:
        """The arrays that the core works on; with a family, its first working model."""
        spec, nobs = self.spec, len(self.response)
        _check_size(spec, nobs)

        def arrays(columns: Sequence[Column]) -> list[Array]:
            return [materialise(column, spec.variables, self.values, nobs) for column in columns]

        groupings = [
            Grouping(
                self.codes[part.name],
                len(spec.levels[part.name]),
                arrays(part.columns),
                self._relation(part.name),
                self._splits(part.name),
            )
            for part in spec.random
        ]
        if not spec.family.linear:
            response, noise = self.outcome.first_working()
            return Data(response, arrays(spec.fixed), groupings, noise)
        response, log_jacobians = spec.family.to_linear(self.response)
        response = response - self.offset if spec.formula.offsets else response
        return Data(response, arrays(spec.fixed), groupings, self.noise, None, log_jacobians)

    @cached_property
    def trials(self) -> Array:
        if not self.spec.family.takes_trials:
            return np.ones(len(self.response))
        return np.round(1 / self.noise.diagonal(len(self.response)))

    @cached_property
    def outcome(self) -> Outcome:
        offset, zero = 0 * self.response + self.offset, self.zero_design.standardised
        return Outcome(self.spec.family, self.response, self.trials, offset, self.weights, zero)

    @property
    def weights(self) -> Array | None:
        """What multiplies each row's log density."""
        factor = self.spec.formula.weights
        return None if factor is None else self.values[factor][0]

    @cached_property
    def zero_design(self) -> ZeroDesign:
        return ZeroDesign.of(self.spec, self.values, self.nobs)

    @cached_property
    def noise_model(self) -> NoiseModel:
        return noise_model_of(self.spec, self.values, self.codes, self.index)

    def data_at(self, phi: Array) -> Data:
        """The data with the noise that φ gives, relative to the σ² that results state."""
        return self.noise_model.applied(self.data, phi, as_written=True) if len(phi) else self.data

    def absorbed(self) -> list[int]:
        """The columns of Z whose effects an unstructured covariance already allows for."""
        noise, spec = self.spec.formula.noise, self.spec
        if not noise.by_visit or noise.terms or self.noise.variances is not None:
            return []
        visits = self.values[noise.places[0]]
        sample = np.zeros(visits.max() + 1, dtype=np.int64)
        sample[visits] = np.arange(len(visits))
        return [
            j
            for part, grouping in zip(spec.random, self.data.groupings, strict=True)
            for j, column in enumerate(grouping.columns, part.span.start)
            if part.name == spec.subject
            and part.name not in spec.related
            and np.allclose(column, column[sample[visits]], 1e-12, 0)
        ]

    def bare(self) -> Self:
        """A copy without `data`, which is cheaper to make again than to send to a worker."""
        return replace(self)

    def with_spec(self, spec: Spec) -> Self:
        """A sub-model on the same rows."""
        values = {factor: self.values[factor] for factor in spec.variables}
        codes = {name: self.codes[name] for name in spec.levels}
        level_cov = {name: self.level_cov[name] for name in spec.related}
        parts: Any = {"values": values, "codes": codes, "level_cov": level_cov}
        return replace(self, spec=spec, **parts, source=None)

    def with_level_cov(self, given: Any) -> Self:
        """The model with this value of the option."""
        related, matrices, spec = {}, {}, self.spec
        for name, table in tables_by_factor(given, spec.levels).items():
            if not any(bar.terms for bar in spec.formula.bars if bar.group == name):
                raise OptionError(f"level_cov needs random effects of {name!r}, as (1 | {name}).")
            (labels, matrix), levels = read_matrix(name, table), spec.levels[name]
            seen = RelatedLevels(labels, 1.0).order(name, levels)[: len(levels)]
            if not (variance := float(matrix.diagonal()[seen].mean())) > 0:
                raise DataError(f"level_cov[{name!r}] gives the data's levels no variance.")
            related[name], matrices[name] = RelatedLevels(labels, variance), LevelMatrix(matrix)
        capabilities.check((spec := replace(spec, related=related)).features)
        return replace(self, spec=spec, level_cov=matrices)

    def as_contender(self, contender: Contender) -> Self:
        """The same rows under one family."""
        spec = self.spec.as_contender(contender).fitted_to(self.response)
        return replace(self.with_spec(spec), source=self.source)

    def n_cells(self, bar: Bar, factors: Mapping[str, Factor]) -> int:
        """How many combinations of a bar's levels and the factors' occur; keys name columns."""
        codes = [self.codes[bar.group], *(self.values[factor] for factor in factors.values())]
        return int(cells_of(codes).max()) + 1

    def take(self, rows: Array) -> Self:
        """The same model, coded in the same way, on some whole groups."""
        codes, levels = {}, {}
        for name, old in self.spec.levels.items():
            codes[name], present = renumber(self.codes[name][rows])
            levels[name] = replace(old, codes=old.codes[:, present])
        return replace(
            self,
            spec=replace(self.spec.fitted_to(self.response[rows]), levels=levels, aliased=()),
            response=self.response[rows],
            values={factor: values[..., rows] for factor, values in self.values.items()},
            codes=codes,
            noise=self.noise.take(rows, next(iter(self.codes.values()))),
            index=self.index[rows],
            source=None,
            inputs={name: values[rows] for name, values in self.inputs.items()},
        )

    def some_groups(self, rows: int, factor: str) -> Self:
        """Whole levels of a factor, evenly spread, with at least so many rows and 30 levels."""
        codes = self.codes[factor]
        stride = min(self.nobs // rows, len(self.spec.levels[factor]) // 30)
        if stride < 2:
            return self
        sample = self.take(np.flatnonzero(codes % stride == 0))
        return replace(sample, spec=replace(sample.spec, aliased=self.spec.aliased))

    def per_row(self, given: Any, option: str) -> pd.Series:
        """An option given as a column of the model, or as values for its rows or the table's."""
        if isinstance(given, str):
            if given in self.codes:
                return pd.Series(self.spec.levels[given].index()[self.codes[given]])
            if (values := self.column(given)) is None:
                raise DataError(
                    f"The model does not use {given!r}, so pass {option}=data[{given!r}]."
                )
            return pd.Series(values)
        if self.source is not None and len(given) == len(self.source.index):
            whole = Table(pd.DataFrame(index=self.source.index)).aligned(given, option)
            return whole[self.source.usable(self.source.columns)]
        return Table(pd.DataFrame(index=self.index)).aligned(given, option)

    def column(self, name: str) -> Any:
        """The values of one of the data's columns; None if these rows did not keep them."""
        for factor, variable in self.spec.variables.items():
            if variable.levels is not None and variable.expression.labelled_column() == name:
                return pd.Categorical.from_codes(self.values[factor], variable.levels)
        if name in self.inputs or (plain := Factor(name)) not in self.values:
            return self.inputs.get(name)
        values = self.values[plain][0]
        return values.astype(bool) if self.spec.variables[plain].boolean else values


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


def cells_of(codes: Sequence[Array]) -> Array:
    """Each row's combination of levels, numbered from 0."""
    return reduce(
        lambda outer, inner: factorize(outer * (inner.max() + 1) + inner)[0], codes, 0 * codes[0]
    )
