"""Solving with I + TᵀZᵀZT when Z has several grouping factors, where Γ = TTᵀ.

Both systems work on S = ZᵀZ rather than on Γ⁻¹ + S, so they hold where Γ is singular.
Eliminating a level with the block S₁₁ uses K = T(I + TᵀS₁₁T)⁻¹Tᵀ, the covariance of its effects
given all the others. Vectors come as one (levels, q, columns) array for each factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, solve_triangular

from ..types import Array, parents


@dataclass(frozen=True)
class GroupingDesign:
    """A grouping factor with its whitened columns, q × n."""

    codes: Array
    n_levels: int
    columns: Array

    @property
    def size(self) -> int:
        return self.n_levels * len(self.columns)

    def matrix(self) -> Any:
        """Its part of Z, sparse, with each level's columns together."""
        q, n = self.columns.shape
        indices = (self.codes[:, None] * q + np.arange(q)).ravel()
        parts = self.columns.T.ravel(), indices, np.arange(n + 1) * q
        return sparse.csr_array(parts, shape=(n, self.size))

    def level_grams(self, columns: Array) -> Array:
        """The cross-products of `columns` within each level."""
        grams = np.empty((self.n_levels, len(columns), len(columns)))
        for a, b in zip(*np.tril_indices(len(columns)), strict=True):
            grams[:, a, b] = np.bincount(self.codes, columns[a] * columns[b], self.n_levels)
            grams[:, b, a] = grams[:, a, b]
        return grams


class Factorisation(Protocol):
    log_det: float

    def solve(self, right: Sequence[Array]) -> list[Array]:
        """(Γ⁻¹ + ZᵀZ)⁻¹ times `right`."""

    def information(self) -> list[Array]:
        """Each level's diagonal block of ZᵀΩ⁻¹Z."""


def nesting_order(factors: Sequence[GroupingDesign]) -> tuple[list[int], list[Array]] | None:
    """If each factor lies within another, their order from the innermost and their `parents`."""
    order = sorted(range(len(factors)), key=lambda f: -factors[f].n_levels)
    links = [parents(factors[a].codes, factors[b].codes) for a, b in pairwise(order)]
    nested = [link for link in links if link is not None]
    return (order, nested) if len(nested) == len(links) else None


def _eliminate(grams: Array, root: Array) -> tuple[Array, float]:
    """For each level, H with HᵀH = K; and Σ log|I + TᵀS₁₁T|."""
    if len(root) == 1:
        pivots = 1.0 + np.maximum(grams, 0.0) * root**2  # Only rounding makes them negative.
        return root / np.sqrt(pivots), float(np.log(pivots).sum())
    lower = np.linalg.cholesky(np.eye(len(root)) + root.T @ grams @ root)
    return np.linalg.inv(lower) @ root.T, 2.0 * float(np.log(np.einsum("mii->mi", lower)).sum())


def _t(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


class NestedSystem:
    """A chain of factors, each within the next. Nothing fills in, so the cost is linear."""

    def __init__(
        self, factors: Sequence[GroupingDesign], order: list[int], links: list[Array]
    ) -> None:
        self.order = order
        self.links = [*links, np.zeros(factors[order[-1]].n_levels, np.int64)] if order else []
        self.sums = [
            sparse.csr_array((np.ones(len(link)), (link, np.arange(len(link)))))
            for link in self.links
        ]
        self.grams = np.zeros((1, 0, 0))
        if order:
            columns = np.vstack([factors[f].columns for f in order])
            self.grams = factors[order[0]].level_grams(columns)

    def lift(self, stage: int, values: Array) -> Array:
        """Add up the levels of one stage within their parents."""
        total = self.sums[stage] @ values.reshape(len(values), -1)
        return total.reshape(len(total), *values.shape[1:])

    def factor(self, roots: Sequence[Array]) -> "_Nested":
        return _Nested(self, roots)


class _Nested:
    def __init__(self, system: NestedSystem, roots: Sequence[Array]) -> None:
        self._system, self._stages, self.log_det = system, [], 0.0
        grams = system.grams
        for stage, f in enumerate(system.order):
            q = len(roots[f])
            own, shared = grams[:, :q, :q], grams[:, :q, q:]
            half, log_det = _eliminate(own, roots[f])
            self.log_det += log_det
            spread = _t(half) @ half
            self._stages.append((f, own, shared, spread))
            grams = system.lift(stage, grams[:, q:, q:] - _t(shared) @ spread @ shared)

    def solve(self, right: Sequence[Array]) -> list[Array]:
        if not right:
            return []
        result, carried = list(right), np.zeros((1, self._system.grams.shape[1], 1))
        for stage, (f, own, shared, spread) in enumerate(self._stages):
            q = own.shape[1]
            result[f] = spread @ (right[f] + carried[:, :q])
            carried = self._system.lift(stage, carried[:, q:] - _t(shared) @ result[f])
        above = carried
        for (f, _, shared, spread), link in self._downwards():
            above = above[link]
            result[f] = result[f] - spread @ (shared @ above)
            above = np.concatenate([result[f], above], axis=1)
        return result

    def information(self) -> list[Array]:
        result, above = {}, np.zeros((1, 0, 0))
        for (f, own, shared, spread), link in self._downwards():
            above = above[link]
            passed = spread @ shared
            left = shared - own @ passed
            result[f] = own - own @ spread @ own - left @ above @ _t(left)
            edge = -passed @ above
            top = np.concatenate([spread - edge @ _t(passed), edge], axis=2)
            above = np.concatenate([top, np.concatenate([_t(edge), above], axis=2)], axis=1)
        return [result[f] for f in range(len(result))]

    def _downwards(self) -> Any:
        return zip(self._stages[::-1], self._system.links[::-1], strict=True)


class CrossedSystem:
    """The largest factor, eliminated level by level, and one dense remainder."""

    def __init__(self, factors: Sequence[GroupingDesign]) -> None:
        self.first = max(range(len(factors)), key=lambda f: factors[f].size)
        self.rest = [f for f in range(len(factors)) if f != self.first]
        self.shapes = [(factor.n_levels, len(factor.columns)) for factor in factors]
        self.edges = np.cumsum([factors[f].size for f in self.rest])[:-1]
        largest = factors[self.first]
        others = sparse.hstack([factors[f].matrix() for f in self.rest], format="csr")
        self.own = largest.level_grams(largest.columns)
        self.remainder = (others.T @ others).toarray()
        self.shared = sparse.csr_array(largest.matrix().T @ others)
        if self.shared.nnz > 0.1 * np.prod(self.shared.shape, dtype=float):
            self.shared = self.shared.toarray()

    def split(self, matrix: Array) -> list[Array]:
        """The remainder's rows, factor by factor, as (levels, q, columns)."""
        parts = zip(self.rest, np.split(matrix, self.edges), strict=True)
        return [part.reshape(*self.shapes[f], -1) for f, part in parts]

    def factor(self, roots: Sequence[Array]) -> "_Crossed":
        return _Crossed(self, roots)


class _Crossed:
    def __init__(self, system: CrossedSystem, roots: Sequence[Array]) -> None:
        self._system, self._roots = system, [roots[f] for f in system.rest]
        half, self.log_det = _eliminate(system.own, roots[system.first])
        self._spread = _t(half) @ half
        m, q = system.shapes[system.first]
        if sparse.issparse(system.shared):
            blocks = sparse.bsr_array((half, np.arange(m), np.arange(m + 1)))
            passed = blocks.tocsr() @ system.shared
            self._schur = system.remainder - (passed.T @ passed).toarray()
        else:
            passed = (half @ system.shared.reshape(m, q, -1)).reshape(m * q, -1)
            self._schur = system.remainder - passed.T @ passed
        self._scaled = self._apply(self._schur, transpose=True)
        inner = self._apply(self._scaled.T, transpose=True)
        inner.flat[:: len(inner) + 1] += 1.0
        self._lower, failed = lapack.dpotrf(inner.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        self.log_det += 2.0 * float(np.log(self._lower.diagonal()).sum())

    def _apply(self, matrix: Array, transpose: bool = False) -> Array:
        """The remainder's T, or Tᵀ, times `matrix`."""
        result = np.empty(matrix.shape)
        parts = zip(self._roots, *map(self._system.split, (matrix, result)), strict=True)
        for root, part, out in parts:
            if np.count_nonzero(root) == np.count_nonzero(root.diagonal()):
                np.multiply(root.diagonal()[:, None], part, out=out)
            else:
                np.matmul(root.T if transpose else root, part, out=out)
        return result

    def solve(self, right: Sequence[Array]) -> list[Array]:
        system, width = self._system, right[0].shape[2]
        alone = self._spread @ right[system.first]
        rest = np.vstack([right[f].reshape(-1, width) for f in system.rest])
        rest = self._apply(rest - system.shared.T @ alone.reshape(-1, width), transpose=True)
        rest = self._apply(cho_solve((self._lower, True), rest, check_finite=False))
        result = system.split(rest)
        correction = self._spread @ (system.shared @ rest).reshape(alone.shape)
        result.insert(system.first, alone - correction)
        return result

    def information(self) -> list[Array]:
        system = self._system
        # The remainder's effects have the conditional covariance root @ root.T.
        root = self._apply(lapack.dtrtri(self._lower, lower=True)[0].T)
        explained = solve_triangular(self._lower, self._scaled, lower=True, check_finite=False).T
        result, start = [], 0
        for part in system.split(explained):
            m, q = part.shape[:2]
            own = self._schur[start : start + m * q, start : start + m * q].reshape(m, q, m, q)
            result.append(np.einsum("lalb->lab", own) - part @ _t(part))
            start += m * q

        m, q = system.shapes[system.first]
        through, stride = np.empty((m, q, q)), max(1, 2**22 // (q * len(root)))
        for first in range(0, m, stride):
            part = (system.shared[first * q : (first + stride) * q] @ root).reshape(
                -1, q, len(root)
            )
            through[first : first + stride] = part @ _t(part)
        kept = np.eye(q) - system.own @ self._spread
        result.insert(system.first, kept @ system.own - kept @ through @ _t(kept))
        return result
