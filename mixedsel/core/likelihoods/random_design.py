"""The columns of Z for several grouping factors, and all that depends on them and on Γ alone.

With Γ = TTᵀ, the *spherical* effects T⁻¹b have the precision H = I + TᵀZᵀZT, which `cholesky`
factors. A search fits many models that differ only in X, so the last few results are kept.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from ...errors import ModelError
from ...progress import tick
from ..cholesky import Crossing, Factorisation, Layout, lane_matrix
from ..types import Array
from .levels import add_level_products
from .rank import Basis

T = TypeVar("T")

# The least variance of the effects in any direction, for a column of length 1. It changes no sum,
# but it lets T be inverted. What is divided by so small a T is as small, and keeps its digits.
_LEAST_VARIANCE = 1e-40
_KEPT, _KEPT_BYTES = 6, 4e7  # The most results of one kind to keep, and their memory.
_SOLVED = 2**22  # Numbers in the vectors that are solved for at a time.


def _remembered(known: dict[bytes, T], key: Array, make: Callable[[], T], size: float) -> T:
    """`known` holds the values that were used last. Each takes `size` bytes."""
    value = known.pop(key.tobytes(), None) or make()
    known[key.tobytes()] = value
    for old in list(known)[: max(len(known) - min(_KEPT, int(_KEPT_BYTES // (size + 1))), 0)]:
        known.pop(old, None)
    return value


class RandomDesign:
    """`columns` has each factor's part of Z, whitened, with one column of the model in each row."""

    def __init__(self, columns: Sequence[Array], crossing: Crossing) -> None:
        self.columns, self.crossing = columns, crossing
        self.widths = [len(own) for own in columns]
        self.spans = [slice(*edges) for edges in pairwise(np.cumsum([0, *self.widths]).tolist())]
        self._parts: dict[bytes, RandomDesign] = {}
        self._precisions: dict[bytes, Precision] = {}

    @cached_property
    def bases(self) -> list[Basis]:
        return [Basis.of(own) for own in self.columns]

    @cached_property
    def layout(self) -> Layout:
        return self.crossing.layout([basis.rank for basis in self.bases])

    @cached_property
    def rows(self) -> dict[int, Array]:
        """The rows of Z in the layout's order, for each factor that has effects."""
        order = self.layout.rows
        return {f: self.columns[f].take(order, axis=1).T.copy() for f in self.layout.factors}

    def restrict(self, random: Array) -> "RandomDesign":
        def make() -> "RandomDesign":
            columns = [
                own[random[(random >= span.start) & (random < span.stop)] - span.start]
                for own, span in zip(self.columns, self.spans, strict=True)
            ]
            return RandomDesign(columns, self.crossing)

        if len(random) == sum(self.widths):
            return self
        return _remembered(self._parts, random, make, 16.0 * len(random) * self.columns[0].shape[1])

    def transform(self, mixing: Array) -> "RandomDesign":
        parts = zip(self.columns, self.spans, strict=True)
        columns = [mixing[span, mixing[span].any(axis=0)].T @ own for own, span in parts]
        return RandomDesign(columns, self.crossing)

    def at(self, gamma: Array) -> "Precision":
        size = 8.0 * (self.layout.panels + 2 * len(self.layout.rows) * self.layout.n_columns)
        return _remembered(self._precisions, gamma, lambda: Precision(self, gamma), size)


class Precision:
    """H at one Γ. `inverses` has T⁻¹ for each factor that has effects."""

    def __init__(self, design: RandomDesign, gamma: Array) -> None:
        self._roots, self.inverses, layout = dict[int, Array](), dict[int, Array](), design.layout
        z = np.empty((len(layout.rows), layout.n_columns))
        for f, span in layout.spans.items():
            basis, own = design.bases[f], design.spans[f]
            values, axes = np.linalg.eigh(basis.loadings.T @ gamma[own, own] @ basis.loadings)
            lengths = np.sqrt(np.maximum(values, _LEAST_VARIANCE))
            self._roots[f] = basis.mixing @ axes * lengths
            self.inverses[f] = (basis.loadings @ axes / lengths).T
            z[:, span] = design.rows[f].dot(self._roots[f])
        self.layout, self.factorisation = layout, Factorisation(layout, z, np.ones(len(z)))

    @cached_property
    def information(self) -> dict[int, Array]:
        """Each level's block of ZᵀΩ⁻¹Z, with the levels last. TᵀZᵀΩ⁻¹ZT is TᵀZᵀZT H⁻¹."""
        if not self.factorisation.exists:
            raise ModelError(
                "The noise is too small beside the random effects of several grouping factors to "
                "be resolved in double precision. Is the response a function of the groups?"
            )
        layout, result = self.layout, {}
        z, spread = self.factorisation.z, self.factorisation.spread()
        for f, inverse in self.inverses.items():
            (rank, q), count = inverse.shape, len(layout.effects[f])
            sums = np.zeros((count, rank, rank))
            add_level_products(layout.codes[f], z, spread, layout.spans[f].start, sums)
            half = (inverse.T @ sums.reshape(count * rank, rank).T).reshape(q, count, rank)
            result[f] = inverse.T @ half.swapaxes(1, 2)
        return result

    def effect_variances(self, columns: Sequence[Array], levels: Sequence[Array]) -> Array:
        """See `several_factors.effect_variances`."""
        layout, count, n = self.layout, len(levels[0]), len(self.layout.rows)
        result, stride = np.zeros(count), max(8, _SOLVED // (layout.size + n))
        for start in range(0, count, stride):
            tick()
            rows = np.arange(start, min(start + stride, count))
            right = lane_matrix(layout.size, len(rows))
            for f, root in self._roots.items():
                spherical = (columns[f][:, rows] * (levels[f][rows] >= 0)).T @ root
                right[layout.effects[f][levels[f][rows]], rows[:, None] - start] = spherical
            solved = self.factorisation.solve(lane_matrix(n, len(rows)), right.copy())[0]
            result[rows] = np.einsum("ij,ij->j", right, solved)[: len(rows)]
        return result
