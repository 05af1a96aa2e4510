"""The factorisation of H when Z also has some dense columns D, whose effects come last."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve, lapack

from ..compiled import threaded_blas
from ..types import Array
from .factorisation import THREADED, Factorisation, columns_of, lane_matrix
from .layout import Layout


class Bordered:
    """`inner` is the factorisation without D. The methods are its own, for all the effects.

    Eliminating the other effects leaves D less its fit by them, and one dense matrix.
    """

    def __init__(self, inner: Factorisation, dense: Array, weights: Array) -> None:
        self._inner, self._weights, (n, d) = inner, weights[:, None], dense.shape
        self.log_det, self.exists, self.z = inner.log_det, inner.exists, inner.z
        self._size, self._dense, self._threaded = inner.layout.size, dense, d >= THREADED
        if not inner.exists:
            return
        weighted = lane_matrix(n, d)
        np.multiply(dense, self._weights, out=weighted[:, :d])
        self._through, self._left = np.zeros((0, d)), dense
        if self._size:
            through, fit = inner.solve(weighted, lane_matrix(self._size, d))
            self._through, self._left = through[:, :d], dense - fit[:, :d]
        with threaded_blas(self._threaded):
            matrix = weighted[:, :d].T @ self._left
            matrix.flat[:: d + 1] += 1.0
            self.root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.log_det += np.nan if failed else 2 * float(np.log(self.root.diagonal()).sum())
        self.exists = abs(self.log_det) < np.inf

    def solve(self, vectors: Array, effects: Array) -> tuple[Array, Array]:
        given, both = columns_of(vectors), columns_of(effects)
        first, last = both[: self._size], both[self._size :]
        fit = self._inner.solve(given, first)[1]
        last += self._dense.T @ (given - self._weights * fit)
        last[:] = cho_solve((self.root, True), last, check_finite=False)
        first -= self._through @ last
        return effects, (fit + self._left @ last).reshape(vectors.shape)

    def whitened(self, vectors: Array) -> Array:
        zeros = np.zeros((self._size + len(self.root), vectors.shape[1]))
        effects, fit = self.solve(vectors, zeros)
        return np.vstack([vectors - fit, effects])

    def spread(self) -> tuple[Array, Array]:
        """H⁻¹z for each row z: on the row's own effects among the others, and on the dense ones."""
        with threaded_blas(self._threaded):
            inverse = lapack.dpotri(self.root, lower=True)[0]
            dense = self._left @ (inverse + np.tril(inverse, -1).T)
        spread = self._inner.spread()[0]
        for own, effects in zip(spread.T, self._inner.layout.row_effects.T, strict=True):
            own -= np.einsum("nd,nd->n", self._through[effects], dense)
        return spread, dense

    def level_inverses(self) -> Array:
        return self._inner.level_inverses()


def factorise(
    layout: Layout, z: Array, dense: Sequence[Array], weights: Array
) -> Factorisation | Bordered:
    """H for the rows `z` of the layout's factors, beside any `dense` blocks of columns."""
    inner = Factorisation(layout, z, weights)
    if not dense:
        return inner
    return Bordered(inner, dense[0] if len(dense) == 1 else np.hstack(dense), weights)
