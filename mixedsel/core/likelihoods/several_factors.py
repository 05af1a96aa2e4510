"""The likelihood of a model with several grouping factors, crossed or nested.

With Γ = TTᵀ, the *spherical* effects T⁻¹b have the precision H = I + TᵀZᵀZT, which `cholesky`
factors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np

from ...errors import ModelError
from ..cholesky import Crossing, Factorisation, Layout, crossing_of, lane_matrix
from ..types import Array, Data, Grouping, Noise
from .levels import add_level_products, write_directions
from .one_factor import NARROW, GroupedLikelihood
from .protocol import Moments, Point, paired_traces
from .rank import Basis

# The least variance of the effects in any direction, for a column of length 1. It changes no sum,
# but it lets T be inverted. What is divided by so small a T is small in proportion, and as
# accurate.
_LEAST_VARIANCE = 1e-40
_SOLVED = 2**22  # Numbers in the vectors that are solved for at a time.


class _Sorted(NamedTuple):
    """The data in a layout's order of rows: Z by factor, and [X y] as a `lane_matrix`."""

    random: dict[int, Array]
    fixed: Array
    weights: Array


@dataclass
class MultiFactorLikelihood:
    """`rows` is the whitened [X y], perhaps reduced, and `random` has each factor's Z likewise.

    Both have one column of the model in each row.
    """

    rows: Array
    random: Sequence[Array]
    crossing: Crossing
    nobs: int
    known: bool
    log_det_noise: float
    exact_fisher: bool = False
    prior: Array | None = None

    def __post_init__(self) -> None:
        self.n_fixed = len(self.rows) - 1
        self.widths: Sequence[int] = [len(columns) for columns in self.random]
        self.n_levels = self.crossing.n_levels
        self.spans = [slice(*edges) for edges in pairwise(np.cumsum([0, *self.widths]).tolist())]

    @classmethod
    def from_data(cls, data: Data) -> Self:
        """Rows that share all their levels are reduced as one group's are, if there are enough."""
        crossing, noise = crossing_of(data.groupings), data.noise
        random = [column for grouping in data.groupings for column in grouping.columns]
        if 0 < 2 * (count := int(crossing.cells.max()) + 1) * len(random) <= data.nobs:
            whole = replace(data, groupings=[Grouping(crossing.cells, count, random)])
            columns, cells = GroupedLikelihood.from_data(whole).reduced_rows()
            crossing = crossing.of_cells(cells)
        else:
            columns = data.matrix()
            columns /= np.sqrt(noise.diagonal(data.nobs))
        *parts, rows = np.split(columns, np.cumsum(data.widths))
        return cls(rows, parts, crossing, data.nobs, noise.known, noise.log_det())

    @cached_property
    def bases(self) -> list[Basis]:
        return [Basis.of(columns) for columns in self.random]

    @cached_property
    def layout(self) -> Layout:
        return self.crossing.layout([basis.rank for basis in self.bases])

    @cached_property
    def sorted(self) -> _Sorted:
        order = self.layout.rows
        random = {f: self.random[f].take(order, axis=1).T.copy() for f in self.layout.factors}
        fixed = lane_matrix(len(order), len(self.rows))
        fixed[:, : len(self.rows)] = self.rows.take(order, axis=1).T
        return _Sorted(random, fixed, np.ones(len(order)))

    def at(self, gamma: Array) -> "MultiFactorPoint":
        return MultiFactorPoint(self, gamma)

    def columns(self) -> Array:
        return self.rows

    def random_columns(self) -> list[Array]:
        return list(self.random)

    def restrict(self, fixed: Array, random: Array) -> Self:
        columns = [
            own[random[(random >= span.start) & (random < span.stop)] - span.start]
            for own, span in zip(self.random, self.spans, strict=True)
        ]
        return replace(self, rows=self.rows[np.append(fixed, -1)], random=columns)

    def transform(self, fixed: Any, random: Array) -> Self:
        parts = zip(self.random, self.spans, strict=True)
        columns = [random[span, random[span].any(axis=0)].T @ own for own, span in parts]
        return replace(self, rows=np.ascontiguousarray(fixed.T @ self.rows), random=columns)

    def within(self) -> tuple[int, Array]:
        """It looks at the largest factor alone: what that can fit exactly, the whole model can."""
        return self.alone(int(np.argmax(np.multiply(self.n_levels, self.widths)))).within()

    def alone(self, factor: int) -> GroupedLikelihood:
        columns = list(self.random[factor])
        grouping = Grouping(self.crossing.codes[factor], self.n_levels[factor], columns)
        data = Data(self.rows[-1], list(self.rows[:-1]), [grouping], Noise(self.known))
        return replace(GroupedLikelihood.from_data(data), nobs=self.nobs)

    def small_form(self) -> None:
        return None

    def working_memory(self) -> float:
        return self.layout.memory

    def convexity_bound(self) -> float:
        """½ Σ tr(Vₖ²), which bounds the trace of the Hessian's negative part."""
        pairs = zip(self.crossing.codes, self.random, strict=True)
        squares = (np.bincount(codes, column**2) for codes, own in pairs for column in own)
        return 0.5 * float(sum(square @ square for square in squares))


class MultiFactorPoint:
    """Holds [X y] less its fit by the random effects, above the spherical effects of that fit.

    Their inner products are those under Ω⁻¹, as sums of squares in which nothing cancels.
    """

    def __init__(self, likelihood: MultiFactorLikelihood, gamma: Array) -> None:
        self._likelihood, layout, data = likelihood, likelihood.layout, likelihood.sorted
        self._roots, self._inverses = dict[int, Array](), dict[int, Array]()  # T, and T⁻¹.
        z = np.empty((len(layout.rows), layout.n_columns))
        for f, span in layout.spans.items():
            basis, own = likelihood.bases[f], likelihood.spans[f]
            values, axes = np.linalg.eigh(basis.loadings.T @ gamma[own, own] @ basis.loadings)
            lengths = np.sqrt(np.maximum(values, _LEAST_VARIANCE))
            self._roots[f] = basis.mixing @ axes * lengths
            self._inverses[f] = (basis.loadings @ axes / lengths).T
            z[:, span] = data.random[f].dot(self._roots[f])
        self._factorisation = Factorisation(layout, z, data.weights)
        if not self._factorisation.exists:  # Γ is so large that I is lost.
            self.log_det, self._white = np.inf, data.fixed[:, : len(likelihood.rows)]
            return
        self.log_det = self._factorisation.log_det
        self._white = self._whitened(data.fixed)[:, : len(likelihood.rows)]

    def _whitened(self, vectors: Array) -> Array:
        count = len(vectors)
        white = lane_matrix(count + self._likelihood.layout.size, vectors.shape[1])
        self._factorisation.solve(vectors, white[count:], white[:count])
        white[:count] += vectors
        return white

    def gram(self) -> Array:
        return self._gram

    @cached_property
    def _gram(self) -> Array:
        return self._white.T @ self._white

    def gram_rows(self, columns: Array) -> tuple[Array, Array]:
        white = self._white
        if white.shape[1] <= NARROW:
            return self._gram[columns], self._gram.diagonal()
        return white[:, columns].T @ white, np.einsum("ij,ij->j", white, white)

    def weighted_rss(self, contrast: Array) -> float:
        residual = self._white @ contrast
        return float(residual @ residual)

    @cached_property
    def _information(self) -> dict[int, Array]:
        """Each level's block of ZᵀΩ⁻¹Z, with the levels last. Between Tᵀ and T it is TᵀZᵀZT H⁻¹."""
        if self.log_det == np.inf:
            raise ModelError(
                "The noise is too small beside the random effects of several grouping factors to "
                "be resolved in double precision. Is the response a function of the groups?"
            )
        layout, result = self._likelihood.layout, {}
        z, spread = self._factorisation.z, self._factorisation.spread()
        for f, inverse in self._inverses.items():
            (rank, q), count = inverse.shape, self._likelihood.n_levels[f]
            sums = np.zeros((count, rank, rank))
            add_level_products(layout.codes[f], z, spread, layout.spans[f].start, sums)
            half = (inverse.T @ sums.reshape(count * rank, rank).T).reshape(q, count, rank)
            result[f] = inverse.T @ half.swapaxes(1, 2)
        return result

    def _level_sums(self, factor: int, effects: Array) -> Array:
        """ZᵀΩ⁻¹v as columns of Z × levels × vectors, from the vectors' spherical effects."""
        own = effects.take(self._likelihood.layout.effects[factor].T, axis=0)
        return np.tensordot(self._inverses[factor], own, (0, 0))

    @cached_property
    def _products(self) -> list[Array]:
        likelihood, effects = self._likelihood, self._white[len(self._factorisation.z) :]
        sizes = zip(likelihood.widths, likelihood.n_levels, strict=True)
        result = [np.zeros((q, q + len(likelihood.rows), count)) for q, count in sizes]
        for f, information in self._information.items():
            q = len(information)
            result[f][:, :q], result[f][:, q:] = (
                information,
                self._level_sums(f, effects).swapaxes(1, 2),
            )
        return result

    def level_products(self) -> list[Array]:
        return self._products

    def sum_over_levels(self, function: Callable[[int, Array], Sequence[Array]]) -> Sequence[Array]:
        parts = [function(f, products) for f, products in enumerate(self._products)]
        return [reduce(add, terms) for terms in zip(*parts, strict=True)]

    def moments(self, contrast: Array, pairs: Array) -> Moments:
        likelihood, count, n = self._likelihood, len(pairs), len(self._factorisation.z)
        trace, fisher, directions = np.zeros(count), np.zeros((count, count)), lane_matrix(n, count)
        effects = self._white[n:] @ contrast
        for f, information in self._information.items():
            span = likelihood.spans[f]
            (entries,) = np.nonzero((pairs[:, 0] >= span.start) & (pairs[:, 0] < span.stop))
            a, b = (pairs[entries] - span.start).T
            trace[entries] = np.where(a == b, 1.0, 2.0) * information.sum(axis=2)[a, b]
            fisher[entries[:, None], entries] = paired_traces(information, information, a, b)
            scores = effects[likelihood.layout.effects[f]].dot(self._inverses[f])
            own = likelihood.layout.codes[f], likelihood.sorted.random[f], scores
            write_directions(*own, np.column_stack([entries, a, b]), directions)
        white = self._whitened(directions)[:, :count]
        cross = white.T @ self._white
        return Moments(trace, cross @ contrast, fisher, white.T @ white, cross[:, :-1].copy())

    def effect_variances(self, columns: Sequence[Array], levels: Sequence[Array]) -> Array:
        layout, count, n = self._likelihood.layout, len(levels[0]), len(self._factorisation.z)
        result, stride = np.zeros(count), max(8, _SOLVED // (layout.size + n))
        for start in range(0, count, stride):
            rows = np.arange(start, min(start + stride, count))
            right = lane_matrix(layout.size, len(rows))
            for f, root in self._roots.items():
                spherical = (columns[f][:, rows] * (levels[f][rows] >= 0)).T @ root
                right[layout.effects[f][levels[f][rows]], rows[:, None] - start] = spherical
            solved = right.copy()
            self._factorisation.solve(lane_matrix(n, len(rows)), solved, lane_matrix(n, len(rows)))
            result[rows] = np.einsum("ij,ij->j", right, solved)[: len(rows)]
        return result


def effect_variances(point: Point, columns: Sequence[Array], levels: Sequence[Array]) -> Array:
    """The conditional variance, over σ², of the sum of each new row's random effects.

    For each factor, `columns` holds the rows' Z, and `levels` their level or −1 to leave it out.
    """
    assert isinstance(point, MultiFactorPoint)
    return point.effect_variances(columns, levels)
