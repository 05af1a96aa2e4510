"""H = I + ZᵀWZ in factored form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..compiled import WIDTH, aligned, interruptibly, threaded_blas
from ..types import Array
from . import fronts
from .layout import Layout

THREADED = 600  # The size of a front from which BLAS gets all the cores.
_LONG = 1e10  # Multiplications that take a good part of a second.


def lane_matrix(rows: int, columns: int) -> Array:
    """Zeros, with so many columns and the padding that `Factorisation.solve` needs."""
    matrix = aligned(rows, -(-columns // WIDTH) * WIDTH if columns > 1 else 1)
    matrix.fill(0.0)
    return matrix


def columns_of(vectors: Array) -> Array:
    """A single vector as a view with one column."""
    return vectors.reshape(len(vectors), 1) if vectors.ndim == 1 else vectors


class Factorisation:
    """`z` has the rows of Z, in the layout's order of rows and columns, and `weights` is W.

    It `exists` if H is positive definite.
    """

    def __init__(self, layout: Layout, z: Array, weights: Array) -> None:
        self.layout, self.z, q = layout, z, layout.width
        # For each level of the largest factor, L⁻¹, where LLᵀ is its block of H.
        self._halves = np.empty((layout.n_levels, q, q))
        arrays = z, weights, self._halves, np.empty((len(z), q)), np.empty(layout.panels)
        self._state = *arrays, *layout.by_row, *layout.by_front
        self.log_det: float = self._over_fronts(fronts.factor)
        self.exists = abs(self.log_det) < np.inf

    def _over_fronts(self, kernel: Callable[..., Any], *more: Array) -> Any:
        layout = self.layout
        arguments = *self._state, np.empty(layout.stack), layout.widest, *more
        with threaded_blas(layout.widest >= THREADED):
            return interruptibly(kernel, *arguments) if layout.work > _LONG else kernel(*arguments)

    def solve(self, vectors: Array, effects: Array) -> tuple[Array, Array]:
        """x = H⁻¹(Zᵀ `vectors` + `effects`), which overwrites the latter; and Zx.

        Each is a single vector or a `lane_matrix`.
        """
        rest = np.empty(vectors.shape)
        given, solved, out = (columns_of(own) for own in (vectors, effects, rest))
        fronts.solve(*self._state, given, solved, 0.0, out)
        return effects, np.negative(rest, out=rest)

    def whitened(self, vectors: Array) -> Array:
        """A `lane_matrix` less its fit Zx, above the effects x, where W is the identity.

        The result has the inner products of the vectors under (I + ZZᵀ)⁻¹, as sums of squares in
        which nothing cancels.
        """
        count = len(vectors)
        white = aligned(count + self.layout.size, vectors.shape[1])
        white[count:] = 0.0
        fronts.solve(*self._state, vectors, white[count:], 1.0, white[:count])
        return white

    def spread(self) -> tuple[Array, Array]:
        """H⁻¹z for each row z: on its own effects, in the shape of `z`; and on no dense ones."""
        spread = np.zeros(self.z.shape)
        self._over_fronts(fronts.spread_rows, spread)
        return spread, spread[:, :0]

    def level_inverses(self) -> Array:
        """For each level of the largest factor, in the rows' order, its block of H inverted."""
        halves = np.tril(self._halves)
        return halves.swapaxes(1, 2) @ halves
