"""What marginal means, type II tests and heterogeneity need to know of the rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..core import Array, Data, stack
from ..core.likelihoods import triangular_root
from ..design import Design, cells_of
from ..tables import factorize, kind_of, match
from .full_rank import alias_coefficients


class Covariate(NamedTuple):
    """A column's levels; or its minimum, mean − sd, mean, mean + sd and maximum."""

    categorical: bool
    values: pd.Index
    two_valued: bool = False

    @classmethod
    def of(cls, values: Any) -> Self:
        if isinstance(values, pd.Categorical):
            return cls(True, values.remove_unused_categories().categories)
        if kind_of(values) not in "fiuMm":
            return cls(True, factorize(values)[1])
        series = pd.Series(values)
        low, mean, spread, high = series.min(), series.mean(), series.std(), series.max()
        two_valued = bool(low < high and ((series == low) | (series == high)).all())
        return cls(False, pd.Index([low, mean - spread, mean, mean + spread, high]), two_valued)

    @property
    def levels(self) -> pd.Index | None:
        """As in emmeans, the two values of an indicator are levels, and its mean is not one."""
        if self.categorical:
            return self.values
        return self.values[[0, -1]] if self.two_valued else None


class Cells(NamedTuple):
    """The combinations of levels that occur: each column's codes, and the numbers of rows."""

    codes: Mapping[str, Array]
    counts: Array


class Digest(NamedTuple):
    covariates: Mapping[str, Covariate]
    root: Array  # The triangular root of XᵀX, unweighted.
    deviations: Array  # Of the columns of X.
    aliases: Array  # For `Spec.empty_cells`.
    cochran: Array  # With known variances, Cochran's Q and the typical sampling variance.
    cells: Cells | None = None  # Files have them from format version 3 on.

    @classmethod
    def of(cls, design: Design) -> Self:
        spec, data = design.spec, design.data
        terms = [spec.variables[f].expression for term in spec.formula.fixed for f in term]
        offsets = [spec.variables[factor].expression for factor in spec.formula.offsets]
        names = dict.fromkeys(
            name for expression in (*terms, *offsets) for name in expression.columns
        )
        columns = {name: values for name in names if (values := design.column(name)) is not None}
        # The groups of `ave` are labels to average over, but no factors of the design.
        groups = {name for expression in terms for name in expression.grouping_columns()}
        covariates = {
            name: Covariate.of(pd.Categorical(column) if name in groups else column)
            for name, column in columns.items()
        }
        read = {
            name
            for expression in terms
            for name in set(expression.columns) - expression.grouping_columns()
        }
        codes = {
            name: match(column, levels)
            for name, column in columns.items()
            if name in read and (levels := covariates[name].levels) is not None
        }
        x = stack(data.fixed, data.nobs)
        return cls(
            covariates,
            triangular_root(x),
            x.std(axis=1, ddof=1),
            alias_coefficients(design, spec.empty_cells),
            _cochran(data) if spec.noise.known else np.zeros(0),
            _cells(codes, data.nobs),
        )


def _cells(codes: Mapping[str, Array], nobs: int) -> Cells:
    cell = cells_of([np.zeros(nobs, dtype=np.int64), *codes.values()])
    counts = np.bincount(cell)
    sample = np.empty(len(counts), dtype=np.int64)
    sample[cell] = np.arange(nobs)
    return Cells({name: levels[sample] for name, levels in codes.items()}, counts)


def cochran_q(data: Data) -> float:
    """The residual sum of squares of the whitened rows, with no random effect."""
    white = data.whiten(stack([*data.fixed, data.response], data.nobs))
    return float(np.sum(triangular_root(white)[-1, len(data.fixed) :] ** 2))


def _cochran(data: Data) -> Array:
    """The typical variance is Higgins and Thompson's: the residual df over the trace of P."""
    basis = np.linalg.qr(data.whiten(stack(data.fixed, data.nobs)).T)[0].T
    if data.noise.blocks is None:
        trace = np.sum((1 - (basis**2).sum(axis=0)) / data.noise.diagonal(data.nobs))
    else:
        order, trace = np.argsort(data.groupings[0].codes, kind="stable"), 0.0
        parts = np.split(
            basis[:, order], np.cumsum([len(block) for block in data.noise.blocks])[:-1], axis=1
        )
        for block, columns in zip(data.noise.blocks, parts, strict=True):
            inverse = np.linalg.inv(np.linalg.cholesky(block))
            trace += np.sum(inverse**2) - np.sum((columns @ inverse) ** 2)
    return np.array([cochran_q(data), (data.nobs - len(basis)) / max(trace, 1e-300)])
