"""The pass that reduces a Dask DataFrame's rows to a likelihood.

Each partition's groups are reduced as in memory. The reduced rows have the same cross-products as
the rows themselves, so those of several partitions are simply stacked and reduced again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array, Data, Grouping, Noise, renumber, stack
from ..core.compiled import compile_kernels
from ..core.likelihoods import GroupedLikelihood, Likelihood, build_likelihood
from ..errors import DataError
from ..tables import Levels, match
from .design import Design
from .encoding import materialise
from .formulas import Factor
from .partitions import Kept, Partitions
from .spec import Spec
from .variable import Variable

_CHANGED = "The Dask DataFrame changed between passes; persist it, or write it to files."


class _Reduced(NamedTuple):
    """`sums` has the cross-products of 1 and the shifted [Z X slopes' numbers], unweighted."""

    rows: Array
    codes: Array
    log_det: float
    variance: float  # Summed over the rows.
    sums: Array


def slope_numbers(spec: Spec) -> list[Factor]:
    factors = dict.fromkeys(f for bar in spec.formula.bars for term in bar.terms for f in term)
    return [
        f for f in factors if spec.variables[f].levels is None and len(spec.variables[f].names) == 1
    ]


@dataclass(frozen=True)
class Reduction:
    """Rows are reduced within `cells` of the columns `keys`: those that share all their levels."""

    spec: Spec
    response: Variable
    keys: Sequence[str]
    cells: Levels

    @property
    def _q(self) -> int:
        return sum(len(part.columns) for part in self.spec.random)

    def over(
        self, rows: Partitions, sample: Design, nobs: int
    ) -> tuple[Likelihood, Array, Array, float]:
        """The likelihood, the means and covariance of the columns, and the noise's mean variance.

        The columns are those of Z, of X, and the numbers in the slopes.
        """
        shift = stack(self._columns(sample.values, sample.nobs), sample.nobs).mean(axis=1)
        found = rows.fold(partial(self._partition, shift), partial(_merged, self._q))
        if found is None or found.sums[0, 0] != nobs:
            raise DataError(_CHANGED)
        groupings = []
        for part in self.spec.random:
            levels = self.spec.levels[part.name]
            owners = levels.locate(self.cells.codes[[self.keys.index(key) for key in part.keys]])
            columns = list(found.rows[part.span])
            groupings.append(Grouping(owners[found.codes], len(levels), columns))
        data = Data(found.rows[-1], list(found.rows[self._q : -1]), groupings, Noise())
        reduced: Any = build_likelihood(data)
        likelihood = replace(
            reduced, nobs=nobs, known=self.spec.noise.known, log_det_noise=found.log_det
        )
        means = found.sums[0, 1:] / nobs
        cov = found.sums[1:, 1:] / nobs - np.outer(means, means)
        return likelihood, means + shift, cov, found.variance / nobs

    def _columns(self, values: Mapping[Factor, Array], nobs: int) -> list[Array]:
        spec = self.spec
        columns = (*(column for part in spec.random for column in part.columns), *spec.fixed)
        return [
            *(materialise(column, spec.variables, values, nobs) for column in columns),
            *(values[factor][0] for factor in slope_numbers(spec)),
        ]

    def _partition(self, shift: Array, kept: Kept) -> _Reduced | None:
        spec, index = self.spec, kept.frame.index
        if not (nobs := len(index)):
            return None
        values = {f: v.encode(kept.cells, index, spec.context) for f, v in spec.variables.items()}
        offset = sum(values[factor][0] for factor in spec.formula.offsets)
        y = self.response.encode(kept.cells, index, spec.context)[0] - offset
        if ((codes := self.cells.find([kept.cells[key] for key in self.keys])) < 0).any():
            raise DataError(_CHANGED)
        columns, noise = self._columns(values, nobs), Noise(variances=kept.variances)
        shifted = stack([np.ones(nobs), *columns], nobs)
        shifted[1:] -= shift[:, None]
        rows = _reduced([*columns[: self._q + len(spec.fixed)], y], codes, self._q, noise)
        return _Reduced(*rows, noise.log_det(), noise.diagonal(nobs).sum(), shifted @ shifted.T)


def _reduced(columns: Sequence[Array], codes: Array, q: int, noise: Noise) -> tuple[Array, Array]:
    """The few rows that stand for [Z X y], with the cell of each."""
    local, present = renumber(codes)
    grouping = Grouping(local, len(present), list(columns[:q]))
    compile_kernels()
    data = Data(columns[-1], list(columns[q:-1]), [grouping], noise)
    rows, owners = GroupedLikelihood.from_data(data).reduced_rows()
    return rows, present[owners]


def _merged(q: int, parts: list[_Reduced]) -> _Reduced:
    rows, codes, log_dets, variances, sums = zip(*parts, strict=True)
    reduced = _reduced(list(np.hstack(rows)), np.concatenate(codes), q, Noise())
    return _Reduced(*reduced, sum(log_dets), sum(variances), np.sum(sums, axis=0))


def occurring_cells(rows: Partitions, labels: Mapping[str, pd.Index]) -> Levels:
    """The combinations of these columns' labels that some row has."""
    numbers: Any = rows.fold(partial(_cell_numbers, labels), _united)
    codes = np.unravel_index(numbers, [len(levels) for levels in labels.values()])
    return Levels(tuple(labels.values()), np.array(codes))


def _cell_numbers(labels: Mapping[str, pd.Index], kept: Kept) -> Array | None:
    if not len(kept.frame):
        return None
    codes = [match(kept.cells[key], levels) for key, levels in labels.items()]
    if min(key_codes.min() for key_codes in codes) < 0:
        raise DataError(_CHANGED)
    return np.unique(np.ravel_multi_index(codes, [len(levels) for levels in labels.values()]))


def _united(parts: list[Array]) -> Array:
    return np.unique(np.concatenate(parts))
