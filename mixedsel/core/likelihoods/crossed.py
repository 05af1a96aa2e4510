"""The system of `elimination` for crossed factors."""

import weakref
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cho_solve, lapack, solve_triangular

from ..compiled import aligned, give_back, spread, threaded_blas
from ..types import Array
from .elimination import GroupingDesign, eliminate_levels, transposed
from .scattered import level_forms, subtract_gram

_THREADED = 600  # The size of the remainder from which LAPACK gets all the cores.
_LARGE = 2000  # That from which a second matrix of its size is worth saving.
_SMALL = 2**16  # Entries below which a dense matrix is quicker, however empty.
_BATCH = 2**22  # Entries of the remainder that are copied at a time.
_FIRM = 1e-5  # A variance, over that of a level's mean noise, that may be divided by.


class CrossedSystem:
    """The largest factor, eliminated level by level, and one dense remainder."""

    def __init__(self, factors: Sequence[GroupingDesign]) -> None:
        self.first = max(range(len(factors)), key=lambda f: factors[f].size)
        self.rest = [f for f in range(len(factors)) if f != self.first]
        self.shapes = [(factor.n_levels, len(factor.columns)) for factor in factors]
        self.edges = np.cumsum([factors[f].size for f in self.rest])[:-1]
        largest = factors[self.first]
        others = sparse.hstack([factors[f].matrix() for f in self.rest], format="csr")
        self.diagonal = largest.level_grams(largest.columns)
        self.remainder = sparse.csr_array(others.T @ others)
        self.shared = sparse.csr_array(largest.matrix().T @ others)
        cells = np.prod(self.shared.shape, dtype=float)
        self.sparse = bool(cells > _SMALL and self.shared.nnz < 0.1 * cells)
        if not self.sparse:
            self.shared, self.remainder = self.shared.toarray(), self.remainder.toarray()

    def split(self, matrix: Array) -> list[Array]:
        """The remainder's rows, factor by factor, as (levels, q, columns)."""
        parts = zip(self.rest, np.split(matrix, self.edges), strict=True)
        return [part.reshape(*self.shapes[f], -1) for f, part in parts]

    def factor(self, roots: Sequence[Array]) -> "_Crossed":
        return _Crossed(self, roots)


class _Crossed:
    """The remainder's spherical effects have the precision M = I + Tᵀ(Schur complement)T."""

    def __init__(self, system: CrossedSystem, roots: Sequence[Array]) -> None:
        self._system, self._roots = system, [roots[f] for f in system.rest]
        self._half, self.log_det = eliminate_levels(system.diagonal, roots[system.first])
        self._spread = transposed(self._half) @ self._half
        if system.sparse:
            counts = (system.shapes[f][0] for f in system.rest)
            blocks = [
                sparse.kron(sparse.eye_array(m), factor_root)
                for m, factor_root in zip(counts, self._roots, strict=True)
            ]
            root = sparse.block_diag(blocks, format="csr")
            self._coupling, inner = system.shared @ root, aligned(*root.shape)
            weakref.finalize(self, give_back, inner)
            sparse.csr_array(root.T @ system.remainder @ root).toarray(out=inner)
            subtract_gram(*_parts(self._passed(self._coupling)), inner)
        else:
            self._coupling = self._apply(system.shared.T, transpose=True).T
            passed = self._passed(self._coupling)
            inner = self._apply(self._apply(system.remainder, True).T, True) - passed.T @ passed
        inner.flat[:: len(inner) + 1] += 1.0
        with threaded_blas(len(inner) >= _THREADED):
            self._lower, failed = lapack.dpotrf(inner.T, lower=True, clean=False, overwrite_a=True)
        self._inverted = False
        if failed:
            raise np.linalg.LinAlgError
        self.log_det += 2.0 * float(np.log(self._lower.diagonal()).sum())

    def _passed(self, shared: Any) -> Any:
        """What eliminating the largest factor takes off the remainder is this one's Gram matrix."""
        m, q = self._half.shape[:2]
        if not self._system.sparse:
            return (self._half @ shared.reshape(m, q, -1)).reshape(m * q, -1)
        return sparse.bsr_array((self._half, np.arange(m), np.arange(m + 1))).tocsr() @ shared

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
        if self._inverted:
            rest = self._apply(blas.dsymm(1.0, self._lower, rest, lower=True))
        else:
            rest = self._apply(cho_solve((self._lower, True), rest, check_finite=False))
        result = system.split(rest)
        correction = self._spread @ (system.shared @ rest).reshape(alone.shape)
        result.insert(system.first, alone - correction)
        return result

    def information(self) -> list[Array]:
        """It may overwrite the factor, so it must be called only once."""
        system, (m, q) = self._system, self._half.shape[:2]
        spans = [slice(*ends) for ends in pairwise([0, *system.edges, len(self._lower)])]
        factors = list(zip(self._roots, spans, strict=True))
        with threaded_blas(len(self._lower) >= _THREADED):
            frail = {
                f: self._by_solving(*factor)
                for f, factor in enumerate(factors)
                if not self._firm(*factor)
            }
            # M⁻¹ goes in a lower triangle. A large factor gives way to it.
            self._inverted = len(self._lower) >= _LARGE and system.sparse
            cov = lapack.dpotri(self._lower, lower=True, overwrite_c=self._inverted)[0]
        result = [
            frail[f] if f in frail else _by_inverse(cov, *factor)
            for f, factor in enumerate(factors)
        ]
        if system.sparse:
            through = np.empty((m, q, q))
            starts, *entries = _parts(self._coupling)

            def forms(span: tuple[int, int]) -> None:
                row_starts = starts[span[0] * q : span[1] * q + 1]
                level_forms(row_starts, *entries, cov.T, through[slice(*span)])

            spread(forms, list(pairwise(np.linspace(0, m, 5).astype(int))))
        else:
            half = solve_triangular(self._lower, self._coupling.T, lower=True, check_finite=False)
            half = half.T.reshape(m, q, -1)
            through = half @ transposed(half)
        kept = np.eye(q) - system.diagonal @ self._spread
        result.insert(system.first, kept @ system.diagonal - kept @ through @ transposed(kept))
        return result

    def _firm(self, root: Array, span: slice) -> bool:
        """Whether a factor's T is far enough from singular to be inverted."""
        sizes = self._system.remainder.diagonal()[span].reshape(-1, len(root)).mean(axis=0)
        values = np.linalg.svd(np.sqrt(sizes)[:, None] * root, compute_uv=False)
        return bool(values[-1] ** 2 > _FIRM * max(1.0, values[0]))

    def _by_solving(self, root: Array, span: slice) -> Array:
        """The information of one factor of the remainder, whatever its T."""
        system, q, result = self._system, len(root), []
        passed, stride = self._passed(system.shared), q * max(_BATCH // (q * len(self._lower)), 1)
        passed = sparse.csc_array(passed) if system.sparse else passed
        for first in range(span.start, span.stop, stride):
            batch = slice(first, min(first + stride, span.stop))
            schur = system.remainder[:, batch] - passed.T @ passed[:, batch]
            schur = schur.toarray() if system.sparse else schur
            half = solve_triangular(
                self._lower, self._apply(schur, True), lower=True, check_finite=False
            )
            half, places = half.T.reshape(-1, q, len(half)), _places(batch, q)
            result.append(schur[places, transposed(places) - first] - half @ transposed(half))
        return np.concatenate(result)


def _places(span: slice, q: int) -> Array:
    return np.arange(span.start, span.stop).reshape(-1, q, 1)


def _by_inverse(cov: Array, root: Array, span: slice) -> Array:
    """One factor's information as T⁻ᵀ(I − M⁻¹)T⁻¹, from the lower triangle of M⁻¹."""
    places, inverse = _places(span, len(root)), np.linalg.inv(root)
    blocks = cov[np.maximum(places, transposed(places)), np.minimum(places, transposed(places))]
    return inverse.T @ (np.eye(len(root)) - blocks) @ inverse


def _parts(matrix: Any) -> tuple[Array, Array, Array]:
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
