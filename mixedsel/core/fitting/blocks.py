"""The covariance of y as a dense block for each level of the outermost factor."""

from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from ...limits import check_memory
from ..types import Array, Data, Grouping, stack

_GROWTH = 1.3  # Levels whose sizes are within this factor are padded to one size.


class Blocks:
    """Each of `batches` has a row for each of some levels: its rows of the data, then −1s."""

    def __init__(self, data: Data) -> None:
        outer = data.outermost()
        assert outer is not None
        self._data, self._codes = data, data.groupings[outer].codes
        sizes, order = np.bincount(self._codes), np.argsort(self._codes, kind="stable")
        starts, classes = np.cumsum(sizes) - sizes, np.ceil(np.log(sizes) / np.log(_GROWTH))
        self.batches, self._places = [], np.empty(data.nobs, dtype=np.int64)
        self._places[order] = np.arange(data.nobs) - np.repeat(starts, sizes)
        for levels in (np.flatnonzero(classes == size_class) for size_class in np.unique(classes)):
            steps = np.arange(sizes[levels].max())
            rows = order.take(starts[levels, None] + steps, mode="clip")
            self.batches.append(np.where(steps < sizes[levels, None], rows, -1))

    def gather(self, vectors: Array) -> list[Array]:
        """The vectors' entries, for each batch as an array of levels × rows × vectors."""
        padded = np.vstack([vectors.T, np.zeros(len(vectors))])
        return [padded[rows] for rows in self.batches]

    def noise(self, data: Data) -> list[Array]:
        """Λ as these data have it, with the identity for the padding."""
        largest = int(self._places.max()) + 1
        check_memory(
            8.0 * 8 * largest * data.nobs, f"A group of {largest:,} rows needs a dense matrix."
        )
        roots = self.gather(data.colour(np.equal.outer(range(largest), self._places) * 1.0))
        return [
            root @ root.swapaxes(1, 2) + (rows < 0)[:, None] * np.eye(rows.shape[1])
            for root, rows in zip(roots, self.batches, strict=True)
        ]

    def effects(self, gamma: Array) -> list[Array]:
        """ZΓZᵀ."""
        data, edges = self._data, np.cumsum([0, *self._data.widths])
        result = [np.zeros((*rows.shape, rows.shape[1])) for rows in self.batches]
        for grouping, a, b in zip(data.groupings, edges, edges[1:], strict=False):
            slopes = self.gather(stack(grouping.columns, data.nobs))
            for total, z, rows in zip(result, slopes, self.batches, strict=True):
                codes = grouping.codes[rows]
                total += (
                    z @ gamma[a:b, a:b] @ z.swapaxes(1, 2) * (codes[:, None] == codes[..., None])
                )
        return result

    def covariances(self, gamma: Array, vectors: Array) -> list[tuple[Array, Array]]:
        """Ω and the vectors. With noise of one variance, both are rotated onto their few rows."""
        data = self._data
        if data.correlation is not None or data.noise.variances is not None:
            blocks = map(np.add, self.noise(data), self.effects(gamma))
            return list(zip(blocks, self.gather(vectors), strict=True))
        edges, result = np.cumsum([0, *data.widths]), []
        roots = []
        for a, b in pairwise(edges):
            values, axes = np.linalg.eigh(gamma[a:b, a:b])
            roots.append(axes * np.sqrt(np.maximum(values, 0.0)))
        slopes = self.gather(block_diag(*roots).T @ data.matrix()[: edges[-1]])
        ranks = [self._ranks(grouping) for grouping in data.groupings]
        for rows, z, gathered in zip(self.batches, slopes, self.gather(vectors), strict=True):
            parts = []
            for rank, a, b in zip(ranks, edges, edges[1:], strict=False):
                levels = np.where(rows < 0, 0, rank[rows])
                spread = (levels[..., None] == np.arange(levels.max() + 1))[..., None] * z[
                    :, :, None, a:b
                ]
                parts.append(spread.reshape(*rows.shape, (levels.max() + 1) * (b - a)))
            root = np.asarray(np.linalg.qr(np.concatenate([*parts, gathered], axis=2), mode="r"))
            half, rotated = np.split(root, [-len(vectors)], axis=2)
            result.append((np.eye(root.shape[1]) + half @ half.swapaxes(1, 2), rotated))
        return result

    def _ranks(self, grouping: Grouping) -> Array:
        """Each row's level of this factor, numbered from 0 within its block."""
        keys, numbers = np.unique(
            self._codes * grouping.n_levels + grouping.codes, return_inverse=True
        )
        return (
            numbers
            - np.searchsorted(keys, np.arange(self._codes.max() + 1) * grouping.n_levels)[
                self._codes
            ]
        )
