"""The one pass over the rows that reduces each group to at most q of them.

With Zᵢ = QᵢRᵢ, the likelihood depends on group i only through Rᵢ and Uᵢ = Qᵢᵀ[Xᵢ yᵢ], and on
what is orthogonal to every Zᵢ only through one pooled triangular factor. These are square roots
of the cross-products, so nothing is lost to squaring, and they have min(nᵢ, q) rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from ..compiled import WIDTH, kernels, spread
from ..types import Array

_CHUNK = 2**17  # Numbers worked on at a time: 1 MB, which stays in a core's cache.


@dataclass(frozen=True)
class Packing:
    """Where each group's rows lie in a packed matrix; see `kernels`."""

    starts: Array
    lanes: Array  # Each group's place among the packs' lanes.
    depths: Array  # Each group's number of rows.

    @classmethod
    def of(cls, depths: Array) -> "Packing":
        deepest_first = np.argsort(-depths, kind="stable")
        lanes = np.empty_like(deepest_first)
        lanes[deepest_first] = np.arange(len(depths))
        starts = np.concatenate([[0], np.cumsum(depths[deepest_first[::WIDTH]])])
        return cls(starts, lanes, depths)

    @property
    def length(self) -> int:
        return int(self.starts[-1]) * WIDTH

    def slots(self) -> Array:
        """The position of each group's first row; its later rows follow in steps of WIDTH."""
        return self.starts[self.lanes // WIDTH] * WIDTH + self.lanes % WIDTH

    def positions(self) -> Array:
        """The position of every row, group by group."""
        first = np.cumsum(self.depths) - self.depths
        steps = np.arange(self.depths.sum()) * WIDTH
        return np.repeat(self.slots() - first * WIDTH, self.depths) + steps


def _stride(width: int) -> int:
    return max(_CHUNK // width, 4 * width)


def group_order(codes: Array) -> Array | None:
    """The rows sorted by group, or None if they are so already."""
    if not (codes[1:] < codes[:-1]).any():
        return None
    sizes = np.bincount(codes)
    return kernels.order_by_group(codes.astype(np.int64), np.cumsum(sizes) - sizes)


def triangular_root(columns: Array | Sequence[Array]) -> Array:
    """A lower-triangular matrix whose rows have the same inner products as those of `columns`.

    Long columns are copied a piece at a time.
    """
    if len(columns) and len(columns[0]) > 4 * (stride := _stride(len(columns))):
        starts = range(0, len(columns[0]), stride)
        pieces = ([column[a : a + stride] for column in columns] for a in starts)
        return triangular_root(np.hstack([triangular_root(piece) for piece in pieces]))
    matrix = np.asarray(columns)
    width, length = matrix.shape
    if not width or not length:
        return matrix[:, :0]
    factored = lapack.dgeqrt(min(width, length, 16), matrix.T)[0]
    root = factored[:width].T
    return np.where(_lower_triangle(*root.shape), root, 0.0) if width <= 64 else np.tril(root)


_lower_triangle = cache(partial(np.tri, dtype=bool))  # Making it costs more than a small QR.


def pack(
    read: Callable[[int, int], Array], sizes: Array, width: int, q: int, tolerance: float
) -> tuple[Packing, Array, Array, int]:
    """Reduce [Z X y]; `read(i, j)` gives the rows of groups i to j − 1 as a fresh matrix.

    Returns the packing, the packed [R U], the pooled factor and Σ rank Zᵢ.
    """
    packing = Packing.of(np.minimum(sizes, q))
    packed, slots = np.zeros((width, packing.length)), packing.slots()
    bounds = np.concatenate([[0], np.cumsum(sizes)])
    cuts = np.unique([*np.searchsorted(bounds, range(0, bounds[-1], _stride(width))), len(sizes)])

    def reduce(groups: Sequence[int]) -> tuple[Array, int]:
        first, last = groups
        chunk, local = read(first, last), bounds[first : last + 1] - bounds[first]
        rank = kernels.project_out(chunk, q, local, slots[first:last], tolerance, packed)
        rest = chunk[q:]
        return (triangular_root(rest) if rest.shape[1] > len(rest) else rest), rank

    roots, ranks = zip(*spread(reduce, list(pairwise(cuts))), strict=True)
    pooled = roots[0] if len(roots) == 1 else triangular_root(np.hstack(roots))
    return packing, packed, pooled, sum(ranks)
