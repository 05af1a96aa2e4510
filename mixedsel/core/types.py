"""Array aliases and the plain data that every likelihood is built from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import eigh

from ..limits import check_memory

Array = NDArray[Any]


class Relation(NamedTuple):
    """A known covariance A among a factor's levels, whose effects then have the covariance Γ ⊗ A.

    They are `root` times independent *components*, of which there are as many as levels in the
    data. Those levels come first. Any further ones also have `leftover` variance, which no row
    informs.
    """

    root: Array
    leftover: Array

    @classmethod
    def of(cls, matrix: Array, count: int) -> Self:
        """The first `count` levels are in the data. Principal components are nearly orthogonal."""
        values, axes = eigh(matrix[:count, :count], driver="evd")
        lengths = np.sqrt(np.where(values > 1e-12 * values[-1], values, 0.0))
        others = matrix[count:, :count] @ axes / np.where(lengths > 0, lengths, np.inf)
        root = np.vstack([axes * lengths, others])
        return cls(root, np.maximum(matrix.diagonal() - np.einsum("ij,ij->i", root, root), 0.0))

    def variances(self) -> Array:
        return np.einsum("ij,ij->i", self.root, self.root) + self.leftover


@dataclass(frozen=True)
class Grouping:
    """A grouping factor: each row's level, and the columns of Z that vary by level.

    If the factor `splits_subjects`, its level changes among rows whose noise is correlated.
    Whitening then spreads each row over many levels, so whitened data have its part of Z in `dense`
    too.
    """

    codes: Array
    n_levels: int
    columns: Sequence[Array]
    relation: Relation | None = None
    splits_subjects: bool = False
    dense: Array | None = None

    def row_variances(self) -> Array | float:
        """The diagonal of A for each row's level."""
        return 1.0 if self.relation is None else self.relation.variances()[self.codes]

    def expanded(self) -> Array:
        """Its part of Z for independent levels or components, as columns × rows × levels."""
        (q, n), m = (len(self.columns), len(self.codes)), self.n_levels
        check_memory(
            8.0 * 7 * q * n * m + 8.0 * 3 * (q * m) ** 2,
            f"A grouping factor of {m:,} levels needs dense matrices, because it has a level_cov "
            "or changes among rows whose noise is correlated. Use fewer levels or slopes.",
        )
        if self.relation is None:
            return stack(self.columns, n)[:, :, None] * (self.codes[:, None] == np.arange(m))
        return stack(self.columns, n)[:, :, None] * self.relation.root[self.codes]

    def take(self, rows: Array) -> Self:
        codes, present = renumber(self.codes[rows])
        columns = [column[rows] for column in self.columns]
        return replace(self, codes=codes, n_levels=len(present), columns=columns)

    def matrix(self) -> Any:
        """Its part of Z, sparse, with the columns of each level, or component, together."""
        q, n = len(self.columns), len(self.codes)
        indices = (self.codes.astype(np.int64)[:, None] * q + np.arange(q)).ravel()
        parts = stack(self.columns, n).T.ravel(), indices, np.arange(n + 1) * q
        matrix = sparse.csr_array(parts, shape=(n, self.n_levels * q))
        if self.relation is None:
            return matrix
        return matrix @ sparse.kron(self.relation.root[: self.n_levels], np.eye(q), "csr")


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


class Whitener(Protocol):
    """A correlation matrix LLᵀ of the noise, which links only the rows of one subject.

    Its methods take and give a matrix with one vector in each row.
    """

    log_det: float

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹ times each."""

    def colour(self, vectors: Array) -> Array:
        """L times each."""

    def gradient(self, vectors: Array) -> tuple[Array, Array]:
        """The gradient of ½ log|LLᵀ| + ½ Σ ‖L⁻¹v‖², and each row's share of that sum."""


@dataclass(frozen=True)
class Data:
    """The response, the columns of X, the grouping factors and the noise.

    Columns are separate vectors, so that sub-models share them and no n × p copy is made.
    """

    response: Array
    fixed: Sequence[Array]
    groupings: Sequence[Grouping]
    noise: Noise
    correlation: Whitener | None = None
    # If the response is a transform of y: each row's log of dy by d of the transform.
    log_jacobians: Array | None = None
    # A normal prior on β as rows R over [X y], with the density exp(−½‖R(−β, 1)‖²).
    prior: Array | None = None

    @property
    def nobs(self) -> int:
        return len(self.response)

    def matrix(self) -> Array:
        """[Z X y], with one column of the model in each row."""
        random = [column for grouping in self.groupings for column in grouping.columns]
        return stack([*random, *self.fixed, self.response], self.nobs)

    def colour(self, vectors: Array) -> Array:
        """Independent values of variance 1, with one vector in each row, given the covariance Λ."""
        if self.noise.blocks is not None:
            return self._by_block(vectors, np.matmul)
        vectors = vectors if self.correlation is None else self.correlation.colour(vectors)
        return vectors * np.sqrt(self.noise.diagonal(self.nobs))

    def whiten(self, vectors: Array) -> Array:
        """The inverse of `colour`."""
        if self.noise.blocks is not None:
            return self._by_block(vectors, np.linalg.solve)
        vectors = vectors / np.sqrt(self.noise.diagonal(self.nobs))
        return vectors if self.correlation is None else self.correlation.whiten(vectors)

    def _by_block(self, vectors: Array, times: Callable[[Array, Array], Array]) -> Array:
        codes, result = self.groupings[0].codes, np.empty(vectors.shape)
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for rows, block in zip(groups, self.noise.blocks or (), strict=True):
            result[:, rows] = times(np.linalg.cholesky(block), vectors[:, rows].T).T
        return result

    def whitened(self) -> Self:
        """Rows with independent noise of one variance."""
        data = self.holding(self.whiten(self.matrix()), self.widths)
        groupings = list(data.groupings)
        for f, grouping in enumerate(self.groupings):
            if self.correlation is not None and grouping.splits_subjects and grouping.columns:
                dense = np.array([self.whiten(own.T).T for own in grouping.expanded()])
                groupings[f] = replace(groupings[f], dense=dense)
        return replace(data, groupings=groupings, noise=Noise(self.noise.known), correlation=None)

    @property
    def has_independent_levels(self) -> bool:
        """Whether at most one factor has effects, and its levels share nothing."""
        active, correlated = [g for g in self.groupings if g.columns], self.correlation is not None
        linked = any(g.relation is not None or (g.splits_subjects and correlated) for g in active)
        return len(active) < 2 and not linked

    def outermost(self) -> int | None:
        """The factor whose levels hold those of all the others, unless some are crossed."""
        outer = min(range(len(self.groupings)), key=lambda f: self.groupings[f].n_levels)
        codes = self.groupings[outer].codes
        return (
            outer
            if all(parents(grouping.codes, codes) is not None for grouping in self.groupings)
            else None
        )

    def holding(self, matrix: Sequence[Array] | Array, widths: Sequence[int]) -> Self:
        """The same rows with another [Z X y], of which each factor has so many columns."""
        edges = np.cumsum([0, *widths])
        parts = zip(self.groupings, edges, edges[1:], strict=False)
        groupings = [replace(grouping, columns=list(matrix[a:b])) for grouping, a, b in parts]
        fixed = list(matrix[edges[-1] : -1])
        return replace(self, response=matrix[-1], fixed=fixed, groupings=groupings)

    @property
    def widths(self) -> list[int]:
        return [len(grouping.columns) for grouping in self.groupings]

    def restrict(self, fixed: Array, random: Array) -> Self:
        """As `Likelihood.restrict`."""
        z = [column for grouping in self.groupings for column in grouping.columns]
        columns = [*(z[j] for j in random), *(self.fixed[j] for j in fixed), self.response]
        widths = np.diff(np.searchsorted(random, np.cumsum([0, *self.widths])))
        return self.holding(columns, widths.tolist())

    def transform(self, fixed: Any, random: Array) -> Self:
        """As `Likelihood.transform`."""
        z, rest = np.split(self.matrix(), [len(random)])
        blocks = np.split(random, np.cumsum(self.widths)[:-1])
        widths = [int(block.any(axis=0).sum()) for block in blocks]
        return self.holding(np.vstack([random.T @ z, fixed.T @ rest]), widths)

    def take(self, rows: Array) -> Self:
        """Keep the given rows, which with noise blocks must be whole groups, in order."""
        return type(self)(
            self.response[rows],
            [column[rows] for column in self.fixed],
            [grouping.take(rows) for grouping in self.groupings],
            self.noise.take(rows, self.groupings[0].codes),
            log_jacobians=None if self.log_jacobians is None else self.log_jacobians[rows],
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
