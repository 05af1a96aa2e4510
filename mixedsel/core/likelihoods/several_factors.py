"""The likelihood of a model with several grouping factors, crossed or nested."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import Any, Self

import numpy as np

from ...errors import ModelError
from ..types import Array, Data, Grouping, Noise, parents
from .crossed import CrossedSystem
from .elimination import Factorisation, GroupingDesign, NestedSystem, nesting_order
from .one_factor import GroupedLikelihood
from .protocol import Moments, Point, paired_traces


@dataclass
class MultiFactorLikelihood:
    """`rows` is the whitened [X y], one column of the model in each row, perhaps reduced."""

    rows: Array
    factors: Sequence[GroupingDesign]
    nobs: int
    known: bool
    log_det_noise: float
    exact_fisher: bool = False
    prior: Array | None = None

    def __post_init__(self) -> None:
        self.n_fixed = len(self.rows) - 1
        self.widths: Sequence[int] = [len(factor.columns) for factor in self.factors]
        self.n_levels: Sequence[int] = [factor.n_levels for factor in self.factors]
        self.spans = [slice(*edges) for edges in pairwise(np.cumsum([0, *self.widths]))]
        self.active = [f for f, width in enumerate(self.widths) if width]

    @classmethod
    def from_data(cls, data: Data) -> Self:
        """Rows that share all their levels are reduced as one group's are, if there are enough."""
        groupings, noise = data.groupings, data.noise
        random = [column for grouping in groupings for column in grouping.columns]
        cells, count = _cells(groupings)
        if 0 < 2 * count * len(random) <= data.nobs:
            whole = replace(data, groupings=[Grouping(cells, count, random)])
            columns, owners = GroupedLikelihood.from_data(whole).reduced_rows()
            sample = np.empty(count, dtype=np.int64)
            sample[cells] = np.arange(data.nobs)
            codes = [grouping.codes[sample[owners]] for grouping in groupings]
        else:
            columns = data.matrix()
            columns /= np.sqrt(noise.diagonal(data.nobs))
            codes = [grouping.codes for grouping in groupings]
        *parts, rows = np.split(columns, np.cumsum([len(g.columns) for g in groupings]))
        factors = [
            GroupingDesign(c, g.n_levels, z)
            for c, g, z in zip(codes, groupings, parts, strict=True)
        ]
        return cls(rows, factors, data.nobs, noise.known, noise.log_det())

    @cached_property
    def system(self) -> NestedSystem | CrossedSystem:
        factors = [self.factors[f] for f in self.active]
        nesting = nesting_order(factors)
        return NestedSystem(factors, *nesting) if nesting else CrossedSystem(factors)

    def to_levels(self, rows: Array) -> list[Array]:
        """Zᵀ times each of `rows`, as (levels, q, len(rows)) for each factor with columns."""
        columns = np.ascontiguousarray(rows.T)
        return [self.factors[f].to_levels(columns) for f in self.active]

    def less_effects(self, effects: Sequence[Array]) -> Array:
        """[X y] less Z times the effects."""
        columns = self.rows.T.copy()
        for f, effect in zip(self.active, effects, strict=True):
            self.factors[f].take_from(columns, effect)
        return columns.T

    @cached_property
    def level_sums(self) -> list[Array]:
        return self.to_levels(self.rows)

    def at(self, gamma: Array) -> "MultiFactorPoint":
        return MultiFactorPoint(self, gamma)

    def columns(self) -> Array:
        return self.rows

    def random_columns(self) -> list[Array]:
        return [factor.columns for factor in self.factors]

    def _holding(self, rows: Array, columns: Sequence[Array]) -> Self:
        factors = [replace(f, columns=new) for f, new in zip(self.factors, columns, strict=True)]
        return replace(self, rows=rows, factors=factors)

    def restrict(self, fixed: Array, random: Array) -> Self:
        columns = [
            factor.columns[random[(random >= span.start) & (random < span.stop)] - span.start]
            for factor, span in zip(self.factors, self.spans, strict=True)
        ]
        return self._holding(self.rows[np.append(fixed, -1)], columns)

    def transform(self, fixed: Any, random: Array) -> Self:
        parts = zip(self.factors, self.spans, strict=True)
        columns = [
            random[span, random[span].any(axis=0)].T @ factor.columns for factor, span in parts
        ]
        return self._holding(np.ascontiguousarray(fixed.T @ self.rows), columns)

    def within(self) -> tuple[int, Array]:
        """It looks at the largest factor alone: what that can fit exactly, the whole model can."""
        return self.alone(
            max(range(len(self.factors)), key=lambda f: self.factors[f].size)
        ).within()

    def alone(self, factor: int) -> GroupedLikelihood:
        design = self.factors[factor]
        grouping = Grouping(design.codes, design.n_levels, list(design.columns))
        data = Data(self.rows[-1], list(self.rows[:-1]), [grouping], Noise(self.known))
        return replace(GroupedLikelihood.from_data(data), nobs=self.nobs)

    def small_form(self) -> None:
        return None

    def working_memory(self) -> float:
        factors = [self.factors[f] for f in self.active]
        sizes = sorted(factor.size for factor in factors)
        return 0.0 if nesting_order(factors) else 8.0 * 4 * sum(sizes[:-1]) ** 2

    def convexity_bound(self) -> float:
        """½ Σ tr(Vₖ²), which bounds the trace of the Hessian's negative part."""
        squares = (np.bincount(f.codes, column**2) for f in self.factors for column in f.columns)
        return 0.5 * float(sum(square @ square for square in squares))


class MultiFactorPoint:
    """Holds Ω⁻¹[X y], which is [X y] less its fit by the random effects."""

    def __init__(self, likelihood: MultiFactorLikelihood, gamma: Array) -> None:
        self._likelihood = likelihood
        spans = [likelihood.spans[f] for f in likelihood.active]
        roots = [_roots(gamma[span, span]) for span in spans]
        try:
            self._factorisation: Factorisation = likelihood.system.factor([r for r, _ in roots])
        except np.linalg.LinAlgError:  # Γ is so large that I is lost in rounding.
            self.log_det, self._white = np.inf, likelihood.rows
            return
        self.log_det = self._factorisation.log_det
        effects = self._factorisation.solve(likelihood.level_sums)
        self._solved = likelihood.less_effects(effects)
        # vᵀΩ⁻¹v = ‖v − Zb‖² + ‖T⁻¹b‖², a sum of squares in which nothing cancels.
        spherical = [
            (inverse @ effect).reshape(-1, len(self._solved)).T
            for (_, inverse), effect in zip(roots, effects, strict=True)
        ]
        self._white = np.hstack([self._solved, *spherical])

    def gram(self) -> Array:
        return self._white @ self._white.T

    def gram_rows(self, columns: Array) -> tuple[Array, Array]:
        white = self._white
        return white[columns] @ white.T, np.einsum("ij,ij->i", white, white)

    def weighted_rss(self, contrast: Array) -> float:
        residual = contrast @ self._white
        return float(residual @ residual)

    @cached_property
    def _products(self) -> list[Array]:
        likelihood = self._likelihood
        if self.log_det == np.inf:
            raise ModelError(
                "The noise is too small beside the random effects of several grouping factors to "
                "be resolved in double precision. Is the response a function of the groups?"
            )
        result = [np.zeros((0, len(likelihood.rows), m)) for m in likelihood.n_levels]
        parts = self._factorisation.information(), likelihood.to_levels(self._solved)
        for f, information, shared in zip(likelihood.active, *parts, strict=True):
            result[f] = np.concatenate([information, shared], axis=2).transpose(1, 2, 0).copy()
        return result

    def level_products(self) -> list[Array]:
        return self._products

    def sum_over_levels(self, function: Callable[[int, Array], Sequence[Array]]) -> Sequence[Array]:
        parts = [function(f, products) for f, products in enumerate(self._products)]
        return [reduce(add, terms) for terms in zip(*parts, strict=True)]

    def moments(self, contrast: Array, pairs: Array) -> Moments:
        likelihood, count = self._likelihood, len(pairs)
        trace, fisher = np.empty(count), np.zeros((count, count))
        directions = np.empty((count, likelihood.rows.shape[1]))
        for f in likelihood.active:
            factor, span, q = likelihood.factors[f], likelihood.spans[f], likelihood.widths[f]
            (entries,) = np.nonzero((pairs[:, 0] >= span.start) & (pairs[:, 0] < span.stop))
            a, b = (pairs[entries] - span.start).T
            information = self._products[f][:, :q]
            trace[entries] = np.where(a == b, 1.0, 2.0) * information.sum(axis=2)[a, b]
            fisher[np.ix_(entries, entries)] = paired_traces(information, information, a, b)
            score = (contrast @ self._products[f][:, q:]).take(factor.codes, axis=1)
            for k, i, j in zip(entries, a, b, strict=True):
                directions[k] = factor.columns[i] * score[j]
                if i != j:
                    directions[k] += factor.columns[j] * score[i]
        sums = likelihood.to_levels(directions)
        average = directions @ directions.T
        for total, effect in zip(sums, self._factorisation.solve(sums), strict=True):
            average -= total.reshape(-1, count).T @ effect.reshape(-1, count)
        cross = directions @ self._solved.T
        return Moments(trace, cross @ contrast, fisher, average, cross[:, :-1].copy())


def _cells(groupings: Sequence[Grouping]) -> tuple[Array, int]:
    """Each row's combination of levels, and how many combinations there are."""
    first, *others = sorted(groupings, key=lambda grouping: -grouping.n_levels)
    cells = first.codes
    for other in others:
        if parents(cells, other.codes) is None:
            cells = np.unique(cells * other.n_levels + other.codes, return_inverse=True)[1]
    return cells, int(cells.max()) + 1


def _roots(gamma: Array) -> tuple[Array, Array]:
    """T with TTᵀ = Γ, diagonal if Γ is, and its pseudo-inverse."""
    values, vectors = gamma.diagonal(), np.eye(len(gamma))
    if np.count_nonzero(gamma) > np.count_nonzero(values):
        values, vectors = np.linalg.eigh(gamma)
        values = np.where(values > 1e-15 * values[-1], values, 0.0)
    lengths = np.sqrt(values)
    inverses = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    return vectors * lengths, (vectors * inverses).T


def effect_variances(point: Point, columns: Sequence[Array], levels: Sequence[Array]) -> Array:
    """The conditional variance, over σ², of the sum of each new row's random effects.

    For each factor, `columns` holds the rows' Z, and `levels` their level or −1 to leave it out.
    """
    assert isinstance(point, MultiFactorPoint)
    likelihood, solve, count = point._likelihood, point._factorisation.solve, len(levels[0])
    result = np.zeros(count)
    stride = max(1, 2**22 // sum(factor.size for factor in likelihood.factors))
    for start in range(0, count, stride):
        rows, right = np.arange(start, min(start + stride, count)), []
        for f in likelihood.active:
            right.append(np.zeros((likelihood.n_levels[f], likelihood.widths[f], len(rows))))
            right[-1][levels[f][rows], :, rows - start] = (
                columns[f][:, rows] * (levels[f][rows] >= 0)
            ).T
        result[rows] = sum(
            (z * solved).sum(axis=(0, 1)) for z, solved in zip(right, solve(right), strict=True)
        )
    return result
