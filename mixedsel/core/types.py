"""Array aliases and the plain data that every likelihood is built from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Grouping:
    """A grouping factor: each row's level, and the columns of Z that vary by level."""

    codes: Array
    n_levels: int
    columns: Sequence[Array]

    def take(self, rows: Array) -> Self:
        codes, present = renumber(self.codes[rows])
        columns = [column[rows] for column in self.columns]
        return replace(self, codes=codes, n_levels=len(present), columns=columns)


@dataclass(frozen=True)
class Noise:
    """The noise covariance Λ: known, or σ² times it with σ² to be estimated.

    `variances` is the diagonal (None for the identity). `blocks` holds the whole Λᵢ for each
    level of the first grouping factor, with rows in the order of the data.
    """

    known: bool = False
    variances: Array | None = None
    blocks: Sequence[Array] | None = None

    def log_det(self) -> float:
        if self.blocks is not None:
            return float(sum(np.linalg.slogdet(block)[1] for block in self.blocks))
        return 0.0 if self.variances is None else float(np.log(self.variances).sum())

    def take(self, rows: Array, codes: Array) -> Self:
        variances = None if self.variances is None else self.variances[rows]
        blocks = self.blocks and [self.blocks[level] for level in np.unique(codes[rows])]
        return replace(self, variances=variances, blocks=blocks)

    def diagonal(self, nobs: int) -> Array:
        return np.ones(nobs) if self.variances is None else self.variances


@dataclass(frozen=True)
class Data:
    """The response, the columns of X, the grouping factors and the noise.

    Columns are separate vectors, so that sub-models share them and no n × p copy is made.
    """

    response: Array
    fixed: Sequence[Array]
    groupings: Sequence[Grouping]
    noise: Noise

    @property
    def nobs(self) -> int:
        return len(self.response)

    def take(self, rows: Array) -> Self:
        """Keep the given rows, which with noise blocks must be whole groups, in order."""
        return type(self)(
            self.response[rows],
            [column[rows] for column in self.fixed],
            [grouping.take(rows) for grouping in self.groupings],
            self.noise.take(rows, self.groupings[0].codes),
        )


def renumber(codes: Array) -> tuple[Array, Array]:
    """Non-negative codes with their gaps closed, and the old codes that occur."""
    present = np.bincount(codes) > 0
    return (np.cumsum(present) - 1)[codes], np.flatnonzero(present)


def parents(inner: Array, outer: Array) -> Array | None:
    """For each level of `inner`, the level of `outer` that holds it; None if not nested."""
    parent = np.zeros(inner.max() + 1, dtype=np.int64)
    parent[inner] = outer
    return parent if np.array_equal(parent[inner], outer) else None


def stack(columns: Sequence[Array], nobs: int) -> Array:
    """Return the columns as the rows of one matrix, which may be empty."""
    return np.array(columns, dtype=float).reshape(len(columns), nobs)
