"""The columns of Z for several grouping factors, and all that depends on them and on Γ alone.

With Γ = TTᵀ, the *spherical* effects T⁻¹b have the precision H = I + TᵀZᵀZT, which `cholesky`
factors. A search fits many models that differ only in X, so the last few results are kept.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from ...errors import ModelError
from ...progress import tick
from ..cholesky import Bordered, Crossing, Layout, factorise, lane_matrix
from ..types import Array, Relation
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
    """`columns` has each factor's part of Z, whitened, with one column of the model in each row.

    Some factors are `dense`, as `Grouping.expanded` gives them. Their `columns` serve only to tell
    their rank and scale. Those with `relations` have their components in the place of levels.
    """

    def __init__(
        self,
        columns: Sequence[Array],
        crossing: Crossing,
        dense: Mapping[int, Array],
        relations: Mapping[int, Relation],
    ) -> None:
        self.columns, self.crossing, self.relations = columns, crossing, relations
        self.dense = {f: own for f, own in dense.items() if len(own)}
        self.widths = [len(own) for own in columns]
        self.spans = [slice(*edges) for edges in pairwise(np.cumsum([0, *self.widths]).tolist())]
        self._parts: dict[bytes, RandomDesign] = {}
        self._precisions: dict[bytes, Precision] = {}

    @cached_property
    def bases(self) -> list[Basis]:
        return [Basis.of(own) for own in self.columns]

    @cached_property
    def layout(self) -> Layout:
        ranks = [basis.rank * (f not in self.dense) for f, basis in enumerate(self.bases)]
        return self.crossing.layout(ranks)

    @cached_property
    def effects(self) -> dict[int, Array]:
        """Where the spherical effects lie, as levels × columns, for each factor that has any."""
        shapes = {f: (own.shape[2], self.bases[f].rank) for f, own in self.dense.items()}
        effects = self.layout.effects | self.layout.dense_effects(shapes)
        return {f: own for f, own in effects.items() if own.size}

    @cached_property
    def rows(self) -> dict[int, Array]:
        """Z in the layout's order of rows: as rows × columns, or else as in `dense`."""
        order = self.layout.rows
        return {
            f: self.dense[f][:, order] if f in self.dense else self.columns[f][:, order].T.copy()
            for f in self.effects
        }

    def _changed(self, change: Callable[[slice, Array], Array]) -> "RandomDesign":
        """`change` takes a factor's span among all columns, and its part of Z."""
        columns = [change(span, own) for span, own in zip(self.spans, self.columns, strict=True)]
        dense = {f: change(self.spans[f], own) for f, own in self.dense.items()}
        return RandomDesign(columns, self.crossing, dense, self.relations)

    def restrict(self, random: Array) -> "RandomDesign":
        def kept(span: slice, own: Array) -> Array:
            return own[random[(random >= span.start) & (random < span.stop)] - span.start]

        if len(random) == sum(self.widths):
            return self
        size = 16.0 * sum(own.size for own in (*self.columns, *self.dense.values()))
        return _remembered(self._parts, random, lambda: self._changed(kept), size)

    def transform(self, mixing: Array) -> "RandomDesign":
        def mixed(span: slice, own: Array) -> Array:
            return np.tensordot(mixing[span, mixing[span].any(axis=0)], own, (0, 0))

        return self._changed(mixed)

    def at(self, gamma: Array) -> "Precision":
        layout, dense = self.layout, sum(own.size for own in self.dense.values())
        size = 8.0 * (layout.panels + 2 * len(layout.rows) * layout.n_columns + 3 * dense)
        return _remembered(self._precisions, gamma, lambda: Precision(self, gamma), size)


class Precision:
    """H at one Γ. `roots` has T, and `inverses` T⁻¹, for each factor that has effects."""

    def __init__(self, design: RandomDesign, gamma: Array) -> None:
        self.layout, self.effects, self._relations = design.layout, design.effects, design.relations
        self.roots, self.inverses = dict[int, Array](), dict[int, Array]()
        self._dense: dict[int, Array] = {}  # ZT, as columns × rows × levels.
        z = np.empty((len(self.layout.rows), self.layout.n_columns))
        for f in sorted(design.effects):
            basis, own = design.bases[f], design.spans[f]
            values, axes = np.linalg.eigh(basis.loadings.T @ gamma[own, own] @ basis.loadings)
            lengths = np.sqrt(np.maximum(values, _LEAST_VARIANCE))
            self.roots[f] = basis.mixing @ axes * lengths
            self.inverses[f] = (basis.loadings @ axes / lengths).T
            if f in design.dense:
                self._dense[f] = np.tensordot(self.roots[f], design.rows[f], (0, 0))
            else:
                z[:, self.layout.spans[f]] = design.rows[f].dot(self.roots[f])
        blocks = [block for own in self._dense.values() for block in own]
        self.factorisation = factorise(self.layout, z, blocks, np.ones(len(z)))

    @cached_property
    def information(self) -> dict[int, Array]:
        """Each level's block of ZᵀΩ⁻¹Z, with the levels last. TᵀZᵀΩ⁻¹ZT is TᵀZᵀZT H⁻¹."""
        if not self.factorisation.exists:
            raise ModelError(
                "The noise is too small beside the random effects of several grouping factors to "
                "be resolved in double precision. Is the response a function of the groups?"
            )
        layout, result = self.layout, {}
        z, (spread, on_dense) = self.factorisation.z, self.factorisation.spread()
        for f, inverse in self.inverses.items():
            (rank, q), count = inverse.shape, len(self.effects[f])
            if f in self._dense:
                first = self.effects[f][0, 0] - layout.size
                own = on_dense[:, first : first + rank * count].reshape(-1, rank, count)
                sums = np.einsum("anl,nbl->lab", self._dense[f], own)
            else:
                sums = np.zeros((count, rank, rank))
                add_level_products(layout.codes[f], z, spread, layout.spans[f].start, sums)
            half = (inverse.T @ sums.reshape(count * rank, rank).T).reshape(q, count, rank)
            result[f] = inverse.T @ half.swapaxes(1, 2)
        return result

    def related_cov(self, factor: int) -> Array:
        """The conditional covariance of each related level's effects, as levels × q × q."""
        assert isinstance(self.factorisation, Bordered)
        (root, leftover), effects = self._relations[factor], self.effects[factor]
        lower, own = self.factorisation.root, self.roots[factor]
        right = np.zeros((len(lower), effects.shape[1], len(root)))
        for a, places in enumerate(effects.T - self.layout.size):
            right[places, a] = root.T
        half = solve_triangular(
            lower, right.reshape(len(lower), -1), lower=True, check_finite=False
        )
        spherical = np.einsum("kal,kbl->lab", *[half.reshape(right.shape)] * 2)
        return own @ (spherical + leftover[:, None, None] * np.eye(own.shape[1])) @ own.T

    def effect_variances(self, columns: Sequence[Array], levels: Sequence[Array]) -> Array:
        """See `several_factors.effect_variances`."""
        size, count = sum(own.size for own in self.effects.values()), len(levels[0])
        n, result = len(self.layout.rows), np.zeros(count)
        for start in range(0, count, stride := max(8, _SOLVED // (size + n))):
            tick()
            rows = np.arange(start, min(start + stride, count))
            right = lane_matrix(size, len(rows))
            for f, root in self.roots.items():
                codes = levels[f][rows]
                spherical = (columns[f][:, rows] * (codes >= 0)).T @ root
                if (relation := self._relations.get(f)) is None:
                    right[self.effects[f][codes], rows[:, None] - start] = spherical
                else:
                    right[self.effects[f], : len(rows)] = (
                        relation.root[codes].T[:, None] * spherical.T
                    )
                    result[rows] += relation.leftover[codes] * np.sum(spherical**2, axis=1)
            solved = self.factorisation.solve(lane_matrix(n, len(rows)), right.copy())[0]
            result[rows] += np.einsum("ij,ij->j", right, solved)[: len(rows)]
        return result
