"""The likelihood of a model with one grouping factor. Its cost does not depend on n."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from ..compiled import WIDTH, aligned, give_back, kernels, spread
from ..types import Array, Data
from .packing import Packing, group_order, pack
from .protocol import Moments

_ROUNDING = 1e-14  # A column of Zᵢ this small, relative to what it was, is rounding error.
_RANK_TOLERANCE = 1e-8
SMALL = 2**16  # Numbers below which Python costs more than the arithmetic.
NARROW = 200  # Fixed columns up to which their whole Gram matrix is always formed.
_PART = 2**18  # Numbers in the piece of a large problem that one thread takes.


@dataclass(slots=True)
class GroupedLikelihood:
    """`packed` holds [R U] for each group (see `packing`), and then the pooled rows."""

    packed: Array
    packing: Packing
    nobs: int
    n_fixed: int
    known: bool
    log_det_noise: float
    widths: Sequence[int]
    n_levels: Sequence[int]
    exact_fisher: bool = True
    prior: Array | None = None

    @classmethod
    def from_data(cls, data: Data) -> Self:
        (grouping,), noise = data.groupings, data.noise
        columns = [*grouping.columns, *data.fixed, data.response]
        q, sizes = len(grouping.columns), np.bincount(grouping.codes)
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        order = group_order(grouping.codes)

        def read(first: int, last: int) -> Array:
            span = slice(bounds[first], bounds[last])
            rows = span if order is None else order[span]
            chunk = np.empty((len(columns), span.stop - span.start))
            for target, column in zip(chunk, columns, strict=True):
                target[:] = column[rows] if column.strides[0] else column[0]
            if noise.blocks is not None:
                parts = np.split(chunk, bounds[first + 1 : last] - span.start, axis=1)
                for part, block in zip(parts, noise.blocks[first:last], strict=True):
                    part[:] = solve_triangular(np.linalg.cholesky(block), part.T, lower=True).T
            elif noise.variances is not None:
                chunk /= np.sqrt(noise.variances[rows])
            return chunk

        packing, reduced, pooled, _ = pack(read, sizes, len(columns), q, _ROUNDING)
        pooled = pooled[:, pooled.any(axis=0)]
        tail = -(-pooled.shape[1] // WIDTH) * WIDTH
        packed = aligned(len(columns), packing.length + tail)
        packed[:, : packing.length], packed[:, packing.length :] = reduced, 0.0
        packed[q:, packing.length : packing.length + pooled.shape[1]] = pooled
        shape = data.nobs, len(data.fixed), noise.known, noise.log_det(), (q,), (len(sizes),)
        return cls(packed, packing, *shape)

    def _holding(self, packed: Array, q: int) -> Self:
        shape = self.nobs, len(packed) - q - 1, self.known, self.log_det_noise, (q,), self.n_levels
        return type(self)(packed, self.packing, *shape)

    def at(self, gamma: Array) -> "GroupedPoint":
        return (SmallPoint if self.packed.size <= SMALL else GroupedPoint)(self, gamma)

    def alone(self, factor: int) -> Self:
        return self

    def columns(self) -> Array:
        return self.packed[self.widths[0] :]

    def random_columns(self) -> list[Array]:
        return [self.packed[: self.widths[0]]]

    def restrict(self, fixed: Array, random: Array) -> Self:
        if len(fixed) == self.n_fixed and len(random) == self.widths[0]:
            return self
        rows = np.concatenate([random, fixed + self.widths[0], [-1]])
        return self._holding(self.packed.take(rows, axis=0), len(random))

    def transform(self, fixed: Any, random: Array) -> Self:
        old, q = random.shape
        packed = aligned(q + fixed.shape[1], self.packed.shape[1])
        packed[:q], packed[q:] = random.T @ self.packed[:old], fixed.T @ self.packed[old:]
        return self._holding(packed, q)

    def reduced_rows(self) -> tuple[Array, Array]:
        """[R U] group by group, then the pooled rows as group 0; and the group of each row."""
        depths = self.packing.depths
        owners, positions = np.repeat(np.arange(len(depths)), depths), self.packing.positions()
        needed = np.count_nonzero(self.packed, axis=0)[positions] > 0
        needed[np.cumsum(depths) - depths] = True
        tail = np.arange(self.packing.length, self.packed.shape[1])
        rows = self.packed.take(np.append(positions[needed], tail), axis=1)
        return rows, np.append(owners[needed], 0 * tail)

    def within(self) -> tuple[int, Array]:
        q, packing = self.widths[0], self.packing
        if not q:
            return self.nobs, self.packed
        rows, scratch = self.packed.take(packing.positions(), axis=1), np.empty_like(self.packed)
        bounds = np.append(0, np.cumsum(packing.depths))
        rank = kernels.project_out(rows, q, bounds, packing.slots(), _RANK_TOLERANCE, scratch)
        return self.nobs - rank, np.hstack([rows[q:], self.packed[q:, packing.length :]])

    def small_form(self) -> tuple[Array, Array, int] | None:
        small = self.packed.shape[1] <= SMALL // 16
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
    """L⁻¹[R U] at one Γ, where LLᵀ = I + RΓRᵀ; its inner products are those under Ω⁻¹.

    The work goes part by part, each small enough to stay in cache from one use to the next.
    """

    def __init__(self, likelihood: GroupedLikelihood, gamma: Array) -> None:
        packed, packing, q = likelihood.packed, likelihood.packing, len(gamma)
        self._packing, self._q, self._parts = packing, q, _split(packing.starts, packed.shape)
        white = self._white = aligned(*packed.shape)
        weakref.finalize(self, give_back, white)
        white[:, packing.length :] = packed[:, packing.length :]
        narrow = likelihood.n_fixed <= NARROW

        def factor(part: _Part) -> tuple[float, Any]:
            log_det, columns = (
                kernels.whiten(packed, part.starts, gamma, white),
                white[q:, part.span],
            )
            return log_det, columns @ columns.T if narrow else 0.0

        self.log_det, gram = self._total(factor)
        self._gram: Array | None = gram if narrow else None

    def _total(self, function: Callable[["_Part"], Sequence[Any]]) -> list[Any]:
        return [reduce(add, terms) for terms in zip(*spread(function, self._parts), strict=True)]

    def gram(self) -> Array:
        if self._gram is None:
            self._gram = self._white[self._q :] @ self._white[self._q :].T
        return self._gram

    def gram_rows(self, columns: Array) -> tuple[Array, Array]:
        if self._gram is not None:
            return self._gram[columns], self._gram.diagonal()
        white = self._white[self._q :]
        return white[columns] @ white.T, np.einsum("ij,ij->i", white, white)

    def weighted_rss(self, contrast: Array) -> float:
        residual = contrast.dot(self._white[self._q :])
        return float(residual.dot(residual))

    def moments(self, contrast: Array, pairs: Array) -> Moments:
        white, q, count = self._white, self._q, len(pairs)
        residual, directions = aligned(1, white.shape[1]), aligned(count, white.shape[1])
        directions[:, self._packing.length :] = 0.0

        def sums(part: _Part) -> tuple[Array, ...]:
            starts, span = part
            residuals = np.matmul(contrast, white[q:, span], out=residual[0, span])
            traces = kernels.variance_moments(white, residual, starts, q, pairs, directions)
            in_part = directions[:, span]
            products = in_part @ residuals, in_part @ in_part.T, in_part @ white[q:-1, span].T
            return traces[count], products[0], traces[:count], *products[1:]

        moments = Moments(*self._total(sums))
        give_back(directions)
        return moments

    def related_effects(self) -> dict[int, tuple[Array, Array]]:
        return {}

    def level_products(self) -> list[Array]:
        products = kernels.group_products(self._white, self._packing.starts, self._q)
        return [products.take(self._packing.lanes, axis=2)]

    def sum_over_levels(self, function: Callable[[int, Array], Sequence[Array]]) -> Sequence[Array]:
        return self._total(
            lambda part: function(0, kernels.group_products(self._white, part.starts, self._q))
        )


class SmallPoint(GroupedPoint):
    """A `GroupedPoint` without the threads and BLAS calls that only pay on large problems.

    `benchmarks/twins.py` measures what it saves.
    """

    def __init__(self, likelihood: GroupedLikelihood, gamma: Array) -> None:
        packing = self._packing = likelihood.packing
        self._q, self._parts, self._gram = len(gamma), [_Part(packing.starts, slice(None))], None
        self._white, self.log_det = kernels.whitened(likelihood.packed, packing.starts, gamma)

    def gram(self) -> Array:
        if self._gram is None:
            columns = self._white[self._q :]
            self._gram = kernels.products(columns, columns, True)
        return self._gram

    def moments(self, contrast: Array, pairs: Array) -> Moments:
        starts = self._packing.starts
        return Moments(*kernels.small_moments(self._white, starts, self._q, contrast, pairs))


class _Part(NamedTuple):
    """Some packs, and their span of the packed rows. The last part has the pooled rows too."""

    starts: Array
    span: slice


def _split(starts: Array, shape: tuple[int, ...]) -> list[_Part]:
    count = min(shape[0] * shape[1] // _PART, len(starts) - 1)
    if count < 2 or not starts[-1]:
        return [_Part(starts, slice(None))]
    cuts = np.unique(np.searchsorted(starts, np.linspace(0, starts[-1], count + 1)))
    edges = [*(starts[cuts[:-1]] * WIDTH), shape[1]]
    return [
        _Part(starts[first : last + 1], slice(*span))
        for (first, last), span in zip(pairwise(cuts), pairwise(edges), strict=True)
    ]
