"""The likelihood of a model with several grouping factors, or with one whose levels are linked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Self

import numpy as np

from ..cholesky import crossing_of, lane_matrix
from ..types import Array, Data, Grouping, Noise
from .levels import write_directions
from .one_factor import NARROW, GroupedLikelihood
from .protocol import Moments, Point, paired_traces
from .random_design import RandomDesign
from .rank import Basis


def _likely_rank(columns: Sequence[Array]) -> int:
    """That of a few hundred of their rows."""
    some = [column[:: len(column) // 256 + 1] for column in columns]
    return Basis.of(np.array(some, dtype=float, ndmin=2)).rank


@dataclass
class MultiFactorLikelihood:
    """`rows` is the whitened [X y], one column of the model in each row, perhaps reduced."""

    rows: Array
    design: RandomDesign
    nobs: int
    known: bool
    log_det_noise: float
    exact_fisher: bool = False
    prior: Array | None = None

    def __post_init__(self) -> None:
        self.n_fixed = len(self.rows) - 1
        self.widths: Sequence[int] = self.design.widths
        self.n_levels = self.design.crossing.n_levels

    @classmethod
    def from_data(cls, data: Data) -> Self:
        """Rows that share all their levels are reduced as one group's are, if there are enough."""
        crossing, noise = crossing_of(data.groupings), data.noise
        random = [column for grouping in data.groupings for column in grouping.columns]
        count = int(crossing.cells.max()) + 1
        dense = {f: g.dense for f, g in enumerate(data.groupings) if g.dense is not None}
        if (
            not dense
            and 2 * count <= data.nobs
            and 0 < 2 * count * _likely_rank(random) <= data.nobs
        ):
            whole = replace(data, groupings=[Grouping(crossing.cells, count, random)])
            columns, cells = GroupedLikelihood.from_data(whole).reduced_rows()
            crossing = crossing.of_cells(cells)
        else:
            columns = data.matrix()
            columns /= np.sqrt(noise.diagonal(data.nobs))
        *parts, rows = np.split(columns, np.cumsum(data.widths))
        relations = {f: g.relation for f, g in enumerate(data.groupings) if g.relation is not None}
        for f in relations.keys() - dense.keys():
            own = replace(data.groupings[f], codes=crossing.codes[f], columns=list(parts[f]))
            dense[f] = own.expanded()
        design = RandomDesign(parts, crossing, dict(sorted(dense.items())), relations)
        return cls(rows, design, data.nobs, noise.known, noise.log_det())

    @cached_property
    def lanes(self) -> Array:
        """[X y] as a `lane_matrix`, in the layout's order of rows."""
        lanes = lane_matrix(self.rows.shape[1], len(self.rows))
        lanes[:, : len(self.rows)] = self.rows.take(self.design.layout.rows, axis=1).T
        return lanes

    def at(self, gamma: Array) -> "MultiFactorPoint":
        return MultiFactorPoint(self, gamma)

    def columns(self) -> Array:
        return self.rows

    def random_columns(self) -> list[Array]:
        return list(self.design.columns)

    def restrict(self, fixed: Array, random: Array) -> Self:
        rows = self.rows[np.append(fixed, -1)]
        return replace(self, rows=rows, design=self.design.restrict(random))

    def transform(self, fixed: Any, random: Array) -> Self:
        rows = np.ascontiguousarray(fixed.T @ self.rows)
        return replace(self, rows=rows, design=self.design.transform(random))

    def within(self) -> tuple[int, Array]:
        """It looks at the largest factor alone: what that can fit exactly, the whole model can."""
        return self.alone(int(np.argmax(np.multiply(self.n_levels, self.widths)))).within()

    def alone(self, factor: int) -> GroupedLikelihood:
        codes, columns = self.design.crossing.codes[factor], list(self.design.columns[factor])
        grouping = Grouping(codes, self.n_levels[factor], columns)
        data = Data(self.rows[-1], list(self.rows[:-1]), [grouping], Noise(self.known))
        return replace(GroupedLikelihood.from_data(data), nobs=self.nobs)

    def small_form(self) -> None:
        return None

    def working_memory(self) -> float:
        return self.design.layout.memory

    def convexity_bound(self) -> float:
        """½ Σ tr(Vₖ²), which bounds the trace of the Hessian's negative part."""
        design, total = self.design, 0.0
        for f, (codes, own) in enumerate(zip(design.crossing.codes, design.columns, strict=True)):
            if f in design.dense:
                total += sum(np.sum((block.T @ block) ** 2) for block in design.dense[f])
            else:
                total += sum(np.sum(np.bincount(codes, column**2) ** 2) for column in own)
        return 0.5 * float(total)


class MultiFactorPoint:
    """Holds [X y] as `Factorisation.whitened` gives it."""

    def __init__(self, likelihood: MultiFactorLikelihood, gamma: Array) -> None:
        self._likelihood, self.precision = likelihood, likelihood.design.at(gamma)
        factorisation, self.log_det, white = self.precision.factorisation, np.inf, likelihood.lanes
        if factorisation.exists:  # Otherwise Γ is so large that I is lost in rounding.
            self.log_det, white = factorisation.log_det, factorisation.whitened(white)
        self._white = white[:, : len(likelihood.rows)]
        self._effects = self._white[len(likelihood.lanes) :]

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
    def _products(self) -> list[Array]:
        """ZᵀΩ⁻¹v is T⁻ᵀ times the spherical effects of v."""
        likelihood, precision = self._likelihood, self.precision
        sizes = zip(likelihood.widths, likelihood.n_levels, strict=True)
        result = [np.zeros((q, q + len(likelihood.rows), count)) for q, count in sizes]
        for f, information in precision.information.items():
            effects = self._effects[precision.effects[f].T]
            sums = np.tensordot(precision.inverses[f], effects, (0, 0)).swapaxes(1, 2)
            result[f][:, : len(sums)], result[f][:, len(sums) :] = information, sums
        return result

    def related_effects(self) -> dict[int, tuple[Array, Array]]:
        precision, result = self.precision, {}
        for f, (root, _) in self._likelihood.design.relations.items():
            if f in precision.roots:
                fits = np.tensordot(precision.roots[f], self._effects[precision.effects[f].T], 1)
                result[f] = (root @ fits).swapaxes(1, 2), precision.related_cov(f)
        return result

    def level_products(self) -> list[Array]:
        return self._products

    def sum_over_levels(self, function: Callable[[int, Array], Sequence[Array]]) -> Sequence[Array]:
        parts = [function(f, products) for f, products in enumerate(self._products)]
        return [reduce(add, terms) for terms in zip(*parts, strict=True)]

    def moments(self, contrast: Array, pairs: Array) -> Moments:
        design, precision, count = self._likelihood.design, self.precision, len(pairs)
        trace, directions = np.zeros(count), lane_matrix(len(design.layout.rows), count)
        (fisher, within), effects = np.zeros((2, count, count)), self._effects @ contrast
        for f, information in precision.information.items():
            span = design.spans[f]
            (entries,) = np.nonzero((pairs[:, 0] >= span.start) & (pairs[:, 0] < span.stop))
            (a, b), block = (pairs[entries] - span.start).T, (entries[:, None], entries)
            scores = effects[design.effects[f]].dot(precision.inverses[f])
            trace[entries] = np.where(a == b, 1.0, 2.0) * information.sum(axis=2)[a, b]
            fisher[block] = paired_traces(information, information, a, b)
            within[block] = paired_traces(information, scores.T[:, None] * scores.T, a, b)
            if f in design.dense:
                fits = (design.rows[f] @ scores).transpose(1, 0, 2)
                directions[:, entries] = fits[:, a, b] + (a != b) * fits[:, b, a]
            else:
                own = design.layout.codes[f], design.rows[f], scores
                write_directions(*own, np.column_stack([entries, a, b]), directions)
        white = precision.factorisation.whitened(directions)[:, :count]
        average, cross = white.T @ white, white.T @ self._white
        with_fixed = cross[:, :-1].copy()
        return Moments(trace, cross @ contrast, fisher, average, with_fixed, average - within)


def effect_variances(point: Point, columns: Sequence[Array], levels: Sequence[Array]) -> Array:
    """The conditional variance, over σ², of the sum of each new row's random effects.

    For each factor, `columns` holds the rows' Z, and `levels` their level or −1 to leave it out.
    """
    assert isinstance(point, MultiFactorPoint)
    return point.precision.effect_variances(columns, levels)
