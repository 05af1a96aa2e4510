"""Solving with I + TᵀZᵀZT when Z has several grouping factors, where Γ = TTᵀ.

The nested system here and the crossed one both work on S = ZᵀZ rather than on Γ⁻¹ + S, so they hold
where Γ is singular. Eliminating a level with the block S₁₁ uses K = T(I + TᵀS₁₁T)⁻¹Tᵀ, the
covariance of its effects given all the others. Vectors come as one (levels, q, columns) array for
each factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..types import Array, parents
from .levels import add_to_levels, take_from_rows


@dataclass(frozen=True)
class GroupingDesign:
    """A grouping factor with its whitened columns, q × n."""

    codes: Array
    n_levels: int
    columns: Array

    def __post_init__(self) -> None:
        """The kernels take only these types."""
        object.__setattr__(self, "codes", np.require(self.codes, np.int64, ["C", "W"]))
        object.__setattr__(self, "columns", np.require(self.columns, float, ["C", "W"]))

    @property
    def size(self) -> int:
        return self.n_levels * len(self.columns)

    def matrix(self) -> Any:
        """Its part of Z, sparse, with each level's columns together."""
        q, n = self.columns.shape
        indices = (self.codes[:, None] * q + np.arange(q)).ravel()
        parts = self.columns.T.ravel(), indices, np.arange(n + 1) * q
        return sparse.csr_array(parts, shape=(n, self.size))

    def to_levels(self, rows: Array) -> Array:
        """Zᵀ times a matrix of n rows, as (levels, q, columns)."""
        sums = np.zeros((self.n_levels, len(self.columns), rows.shape[1]))
        add_to_levels(self.codes, self.columns, np.ascontiguousarray(rows), sums)
        return sums

    def take_from(self, rows: Array, effects: Array) -> None:
        """Take Z times the effects from a matrix of n rows."""
        take_from_rows(self.codes, self.columns, rows, np.ascontiguousarray(effects))

    def level_grams(self, columns: Array) -> Array:
        """The cross-products of `columns` within each level."""
        return replace(self, columns=columns).to_levels(columns.T)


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


def eliminate_levels(grams: Array, root: Array) -> tuple[Array, float]:
    """For each level, H with HᵀH = K; and Σ log|I + TᵀS₁₁T|."""
    if len(root) == 1:
        pivots = 1.0 + np.maximum(grams, 0.0) * root**2  # Only rounding makes them negative.
        return root / np.sqrt(pivots), float(np.log(pivots).sum())
    lower = np.linalg.cholesky(np.eye(len(root)) + root.T @ grams @ root)
    return np.linalg.inv(lower) @ root.T, 2.0 * float(np.log(np.einsum("mii->mi", lower)).sum())


def transposed(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


class NestedSystem:
    """A chain of factors, each within the next. Nothing fills in, so the cost is linear."""

    def __init__(
        self, factors: Sequence[GroupingDesign], order: list[int], links: list[Array]
    ) -> None:
        self.order = order
        self.links = [*links, np.zeros(factors[order[-1]].n_levels, np.int64)] if order else []
        self._parents = [
            GroupingDesign(link, int(link.max()) + 1, np.ones((1, len(link))))
            for link in self.links
        ]
        self.grams = np.zeros((1, 0, 0))
        if order:
            columns = np.vstack([factors[f].columns for f in order])
            self.grams = factors[order[0]].level_grams(columns)

    def lift(self, stage: int, values: Array) -> Array:
        """Add up the levels of one stage within their parents."""
        total = self._parents[stage].to_levels(values.reshape(len(values), -1))
        return total.reshape(len(total), *values.shape[1:])

    def factor(self, roots: Sequence[Array]) -> "_Nested":
        return _Nested(self, roots)


class _Nested:
    def __init__(self, system: NestedSystem, roots: Sequence[Array]) -> None:
        self._system, self._stages, self.log_det = system, [], 0.0
        grams = system.grams
        for stage, f in enumerate(system.order):
            q = len(roots[f])
            diagonal, shared = grams[:, :q, :q], grams[:, :q, q:]
            half, log_det = eliminate_levels(diagonal, roots[f])
            self.log_det += log_det
            spread = transposed(half) @ half
            self._stages.append((f, diagonal, shared, spread))
            grams = system.lift(stage, grams[:, q:, q:] - transposed(shared) @ spread @ shared)

    def solve(self, right: Sequence[Array]) -> list[Array]:
        if not right:
            return []
        result, carried = list(right), np.zeros((1, self._system.grams.shape[1], 1))
        for stage, (f, diagonal, shared, spread) in enumerate(self._stages):
            q = diagonal.shape[1]
            result[f] = spread @ (right[f] + carried[:, :q])
            carried = self._system.lift(stage, carried[:, q:] - transposed(shared) @ result[f])
        above = carried
        for (f, _, shared, spread), link in self._downwards():
            above = above[link]
            result[f] = result[f] - spread @ (shared @ above)
            above = np.concatenate([result[f], above], axis=1)
        return result

    def information(self) -> list[Array]:
        result, above = {}, np.zeros((1, 0, 0))
        for (f, diagonal, shared, spread), link in self._downwards():
            above = above[link]
            passed = spread @ shared
            left = shared - diagonal @ passed
            result[f] = diagonal - diagonal @ spread @ diagonal - left @ above @ transposed(left)
            edge = -passed @ above
            top = np.concatenate([spread - edge @ transposed(passed), edge], axis=2)
            above = np.concatenate([top, np.concatenate([transposed(edge), above], axis=2)], axis=1)
        return [result[f] for f in range(len(result))]

    def _downwards(self) -> Any:
        return zip(self._stages[::-1], self._system.links[::-1], strict=True)
