"""The likelihood of a model with one grouping factor. Its cost does not depend on n."""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular

from . import kernels
from .lanes import WIDTH
from .likelihood import Moments
from .packing import Packing, pack
from .threads import spread
from .types import Array, Data

_ROUNDING = 1e-14  # A column of Zᵢ this small, relative to what it was, is rounding error.
_RANK_TOLERANCE = 1e-8
_SMALL = 2**16  # Numbers below which Python costs more than the arithmetic.
_PART = 2**19  # Numbers in the piece of a large problem that one thread takes.


@dataclass(slots=True)
class GroupedLikelihood:
    """`packed` holds [R U] for each group (see `packing`), and then the pooled rows."""

    packed: Array
    packing: Packing
    nobs: int
    n_fixed: int
    known: bool
    log_det_noise: float
    widths: tuple[int]
    n_levels: tuple[int]
    exact_fisher: bool = True

    @classmethod
    def from_data(cls, data: Data) -> Self:
        (grouping,), noise = data.groupings, data.noise
        columns = [*grouping.columns, *data.fixed, data.response]
        q, sizes = len(grouping.columns), np.bincount(grouping.codes)
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        order = None
        if (grouping.codes[1:] < grouping.codes[:-1]).any():
            order = kernels.order_by_group(grouping.codes.astype(np.int64), bounds.copy())

        def read(first: int, last: int) -> Array:
            span = slice(bounds[first], bounds[last])
            rows = span if order is None else order[span]
            chunk = np.empty((len(columns), span.stop - span.start))
            for target, column in zip(chunk, columns, strict=True):
                target[:] = column[rows]
            if noise.blocks is not None:
                parts = np.split(chunk, bounds[first + 1 : last] - span.start, axis=1)
                for part, block in zip(parts, noise.blocks[first:last], strict=True):
                    part[:] = solve_triangular(np.linalg.cholesky(block), part.T, lower=True).T
            elif noise.variances is not None:
                chunk /= np.sqrt(noise.variances[rows])
            return chunk

        packing, reduced, pooled, _ = pack(read, sizes, len(columns), q, _ROUNDING)
        tail = -(-pooled.shape[1] // WIDTH) * WIDTH
        packed = np.zeros((len(columns), packing.length + tail))
        packed[:, : packing.length] = reduced
        packed[q:, packing.length : packing.length + pooled.shape[1]] = pooled
        shape = data.nobs, len(data.fixed), noise.known, noise.log_det(), (q,), (len(sizes),)
        return cls(packed, packing, *shape)

    def _holding(self, packed: Array, q: int) -> Self:
        shape = self.nobs, len(packed) - q - 1, self.known, self.log_det_noise, (q,), self.n_levels
        return type(self)(packed, self.packing, *shape)

    def at(self, gamma: Array) -> "GroupedPoint":
        return (SmallPoint if self.packed.size <= _SMALL else GroupedPoint)(self, gamma)

    def columns(self) -> Array:
        return self.packed[self.widths[0] :]

    def random_columns(self) -> list[Array]:
        return [self.packed[: self.widths[0]]]

    def restrict(self, fixed: Array, random: Array) -> Self:
        rows = np.concatenate([random, fixed + self.widths[0], [-1]])
        return self._holding(self.packed.take(rows, axis=0), len(random))

    def transform(self, fixed: Any, random: Array) -> Self:
        parts = random.T @ self.random_columns()[0], fixed.T @ self.columns()
        return self._holding(np.ascontiguousarray(np.vstack(parts)), random.shape[1])

    def _by_group(self) -> tuple[Array, Array]:
        """[R U] with each group's rows together, and where each group begins."""
        bounds = np.concatenate([[0], np.cumsum(self.packing.depths)])
        return self.packed.take(self.packing.positions(), axis=1), bounds

    def within(self) -> tuple[int, Array]:
        q, (rows, bounds) = self.widths[0], self._by_group()
        depths, scratch = self.packing.depths, np.empty_like(self.packed)
        slots = self.packing.slots()[depths > 0]
        rank = kernels.project_out(rows, q, np.unique(bounds), slots, _RANK_TOLERANCE, scratch)
        return self.nobs - rank, np.hstack([rows[q:], self.packed[q:, self.packing.length :]])

    def small_form(self) -> tuple[Array, Array, int] | None:
        small = self.packed.shape[1] <= _SMALL // 16
        return (self.packed, self.packing.starts, self.widths[0]) if small else None

    def working_memory(self) -> float:
        return 0.0

    def convexity_bound(self) -> float:
        """The paper's νm, with ν = ½ max ‖Λᵢ^(-1/2) Zᵢ‖⁴."""
        q = self.widths[0]
        products = self.at(np.zeros((q, q))).level_products()[0][:, :q]
        largest = np.linalg.eigvalsh(products.T).max(initial=0.0)
        return float(0.5 * largest**2 * self.n_levels[0])


class GroupedPoint:
    """L⁻¹[R U] at one Γ, where LLᵀ = I + RΓRᵀ; its inner products are those under Ω⁻¹."""

    __slots__ = ("_gram", "_packing", "_parts", "_q", "_white", "log_det")

    def __init__(self, likelihood: GroupedLikelihood, gamma: Array) -> None:
        self._packing, self._q = likelihood.packing, len(gamma)
        self._gram: Array | None = None
        self.log_det = self._whiten(likelihood.packed, gamma)

    def _whiten(self, packed: Array, gamma: Array) -> float:
        white, tail = np.empty_like(packed), self._packing.length
        white[:, tail:] = packed[:, tail:]
        self._white, self._parts = white, _split(self._packing.starts, packed.shape)
        return sum(spread(lambda part: kernels.whiten(packed, part[0], gamma, white), self._parts))

    def gram(self) -> Array:
        def product(part: tuple[Array, slice]) -> Array:
            columns = self._white[self._q :, part[1]]
            return columns @ columns.T

        if self._gram is None:
            self._gram = reduce(add, spread(product, self._parts))
        return self._gram

    def gram_rows(self, columns: Array) -> tuple[Array, Array]:
        white = self._white[self._q :]
        return white[columns] @ white.T, np.einsum("ij,ij->i", white, white)

    def weighted_rss(self, contrast: Array) -> float:
        residual = contrast.dot(self._white[self._q :])
        return float(residual.dot(residual))

    def moments(self, contrast: Array, pairs: Array) -> Moments:
        white, q, count = self._white, self._q, len(pairs)
        residual = contrast.dot(white[q:])
        directions = np.empty((count, white.shape[1]))
        directions[:, self._packing.length :] = 0.0

        def sums(part: tuple[Array, slice]) -> Moments:
            starts, span = part
            traces = kernels.variance_moments(white, residual[None], starts, q, pairs, directions)
            mine = directions[:, span]
            products = mine @ residual[span], mine @ mine.T, mine @ white[q:-1, span].T
            return Moments(traces[count], products[0], traces[:count], *products[1:])

        return reduce(lambda a, b: Moments(*map(add, a, b)), spread(sums, self._parts))

    def level_products(self) -> list[Array]:
        products = kernels.group_products(self._white, self._packing.starts, self._q)
        return [products.take(self._packing.lanes, axis=2)]


class SmallPoint(GroupedPoint):
    """The same, without the threads and BLAS calls that only pay on large problems."""

    __slots__ = ()

    def _whiten(self, packed: Array, gamma: Array) -> float:
        self._white = packed.copy()
        return kernels.whiten(packed, self._packing.starts, gamma, self._white)

    def gram(self) -> Array:
        if self._gram is None:
            columns = self._white[self._q :]
            self._gram = kernels.products(columns, columns, True)
        return self._gram

    def moments(self, contrast: Array, pairs: Array) -> Moments:
        starts = self._packing.starts
        return Moments._make(kernels.small_moments(self._white, starts, self._q, contrast, pairs))


def _split(starts: Array, shape: tuple[int, ...]) -> list[tuple[Array, slice]]:
    """Cut a packed matrix into parts: their packs' starts and their span. The last has the tail."""
    count = min(shape[0] * shape[1] // _PART, len(starts) - 1, 16) // 2 * 2
    if count < 2:
        return [(starts, slice(None))]
    cuts = np.unique(np.searchsorted(starts, np.linspace(0, starts[-1], count + 1)))
    cuts = np.append(cuts[:-1] if len(cuts) > 1 else cuts, len(starts) - 1)
    edges = [*(starts[cuts[:-1]] * WIDTH), shape[1]]
    return [
        (starts[first : last + 1], slice(*span))
        for (first, last), span in zip(pairwise(cuts), pairwise(edges), strict=True)
    ]
