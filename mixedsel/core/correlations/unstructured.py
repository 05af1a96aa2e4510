"""A free correlation between each two visits, with a variance for each visit."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Self

import numpy as np

from ...errors import ModelError, listing
from ..types import Array
from .correlation import MOST_VISITS, Correlation, Places, Settings, delta_errors


class Unstructured(Correlation):
    """Any correlations between visits: LLᵀ, where L is a unit triangle with its rows normalised."""

    name = "unstructured"
    by_visit = True

    @classmethod
    def parameter_names(cls, visits: Sequence[str], settings: Settings) -> list[str]:
        return [f"cor({first}, {second})" for first, second in combinations(visits, 2)]

    @classmethod
    def of(cls, subjects: Array, places: Places, settings: Settings) -> Self:
        count, visits = int(subjects.max()) + 1, places.visits
        if len(visits) > (most := min(MOST_VISITS, count - 1)):
            raise ModelError(
                f"{places.columns[0]!r} has {len(visits):,} values, too many for an unstructured "
                f"correlation with {count:,} subjects, which takes at most {most}; use "
                "correlation='ar1'."
            )
        seen = np.zeros((count, len(visits)))
        seen[subjects, places.values[0]] = 1.0
        if len(apart := np.argwhere(np.triu(seen.T @ seen == 0, 1))):
            raise ModelError(
                f"No subject has both of the visits {listing(visits[j] for j in apart[0])}, so "
                "their correlation cannot be identified. Merge rare visits, or use "
                "correlation='ar1'."
            )
        return cls(subjects, places.values[0], len(visits))

    def __init__(self, subjects: Array, visits: Array, count: int) -> None:
        self.count, self.below = count, np.tril_indices(count, -1)
        self.size = len(self.below[0])
        order, sizes = np.lexsort((visits, subjects)), np.bincount(subjects)
        # For each number of visits: the subjects' rows, the sets of visits, and each one's set.
        self.batches = []
        for size in np.unique(sizes):
            rows = order[np.repeat(sizes == size, sizes)].reshape(-1, size)
            patterns, which = np.unique(visits[rows], axis=0, return_inverse=True)
            self.batches.append((rows, patterns, which.ravel()))

    def root(self, parameters: Array) -> Array:
        triangle = np.eye(self.count)
        triangle[self.below] = parameters
        return triangle / np.linalg.norm(triangle, axis=1, keepdims=True)

    def at(self, parameters: Array) -> "UnstructuredRoot":
        return UnstructuredRoot(self, self.root(parameters))

    def starts(self) -> list[Array]:
        lags = np.abs(np.subtract.outer(range(self.count), range(self.count)))
        roots = (np.linalg.cholesky(matrix) for matrix in (0.1**lags, 0.6**lags, 0.5 ** (lags > 0)))
        return [(root / root.diagonal()[:, None])[self.below] for root in roots]

    def values(self, parameters: Array) -> Array:
        """The correlations between the visits, in the order 1–2, 1–3, …, 2–3."""
        root = self.root(parameters)
        return (root @ root.T)[np.triu_indices(self.count, 1)]

    def intervals(self, parameters: Array, cov: Array, critical: float) -> Array:
        def fisher_z(at: Array) -> Array:
            return np.arctanh(self.values(at))

        half = critical * delta_errors(fisher_z, parameters, cov)
        return np.tanh(fisher_z(parameters)[:, None] + np.outer(half, [-1.0, 1.0]))


class UnstructuredRoot:
    def __init__(self, visits: Unstructured, root: Array) -> None:
        self._visits, self._root, matrix = visits, root, root @ root.T
        self._parts, self.log_det = [], 0.0
        for rows, patterns, which in visits.batches:
            roots = np.linalg.cholesky(matrix[patterns[:, :, None], patterns[:, None]])
            self._parts.append((rows, patterns[which], np.linalg.inv(roots)[which]))
            self.log_det += 2 * float(np.log(np.einsum("mii->mi", roots)).sum(axis=1)[which].sum())

    def _times(self, vectors: Array, blockwise: Callable[[Array, Array], Array]) -> Array:
        result = np.empty(vectors.shape[::-1])
        for rows, _, inverses in self._parts:
            result[rows] = blockwise(inverses, vectors.T[rows])
        return np.ascontiguousarray(result.T)

    def whiten(self, vectors: Array) -> Array:
        return self._times(vectors, np.matmul)

    def colour(self, vectors: Array) -> Array:
        return self._times(vectors, np.linalg.solve)

    def gradient(self, vectors: Array) -> tuple[Array, Array]:
        count, root = self._visits.count, self._root
        slopes, shares = np.zeros(count * count), np.empty(vectors.shape[1])
        for rows, visits, inverses in self._parts:
            values, precisions = vectors.T[rows], inverses.swapaxes(1, 2) @ inverses
            solved = precisions @ values
            shares[rows] = (values * solved).sum(axis=2)
            cells = visits[:, :, None] * count + visits[:, None]
            blocks = precisions - solved @ solved.swapaxes(1, 2)
            slopes += np.bincount(cells.ravel(), blocks.ravel(), len(slopes))
        by_root = slopes.reshape(count, count) @ root
        by_root -= root * (by_root * root).sum(axis=1, keepdims=True)
        return (by_root * root.diagonal()[:, None])[self._visits.below], shares
