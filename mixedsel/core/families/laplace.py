"""The marginal likelihood of a generalised model, by Laplace's formula or by quadrature.

Its parameters x are β, then the entries t of a triangular T with Γ = TTᵀ, then √α if the family has
one. So none has a bound, and a variance of zero is an ordinary stationary point.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from math import inf
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..compiled import compile_kernels, spread
from ..fitting import Covariance, Optimum, Profile, Refit
from ..likelihoods import build_likelihood
from ..types import Array, Data, Noise, stack
from .clusters import Clusters, Piece
from .family import Outcome

_LEAST_WEIGHT = 1e-10
_LONGEST_STEP = 4.0  # A root mean square on the scale of η.

Modes = list[tuple[Array, Array]]


class Evaluation(NamedTuple):
    """The negative log-likelihood, with its gradients in β, T and α."""

    value: float
    by_beta: Array
    by_root: Array
    by_alpha: float
    modes: Modes


class _Rows:
    """A piece's data, in the kernel's order, with room for its results."""

    def __init__(
        self, piece: Piece, data: Data, outcome: Array, offset: Array, columns: Array
    ) -> None:
        self.piece, rows = piece, piece.rows
        z = [column for grouping in data.groupings for column in grouping.columns]
        self.z = stack([z[j][rows] for j in columns], len(rows))
        self.x = stack([column[rows] for column in data.fixed], len(rows))
        self.outcome, self.offset = outcome[rows], offset[rows]
        self.results, self.slopes = np.empty((len(rows), 6)), np.empty((len(rows), len(columns)))
        self.dense = np.empty(np.diff(piece.clusters[:, 1]).max() ** 2)


class LaplaceProblem:
    def __init__(
        self,
        data: Data,
        outcome: Outcome,
        covariance: Covariance,
        quadrature: int = 1,
        clusters: Clusters | None = None,
    ) -> None:
        from . import modes  # Only now does its kernel join those to be compiled.

        compile_kernels()
        self._modes = modes
        self.data, self.outcome, self.covariance, self.family = (
            data,
            outcome,
            covariance,
            outcome.family,
        )
        self.clusters = clusters = clusters or Clusters.of(data.groupings)
        self.p, self._order = len(data.fixed), np.ix_(clusters.columns, clusters.columns)
        pairs = np.column_stack([outcome.y, self.family.companion(outcome.y, outcome.trials)])
        self._parts = [
            _Rows(own, data, pairs, outcome.offset, clusters.columns) for own in clusters.pieces
        ]
        self._nodes = _nodes(quadrature, clusters.width)
        self._last: Modes | None = None
        self.rounding = 1e-9 + 1e-15 * outcome.y.sum()  # The weights grow with the counts.
        # The constant is summed over the distinct responses.
        distinct, self._counts = np.unique(outcome.y + 1j * outcome.trials, return_counts=True)
        self._distinct, self._constants = (distinct.real, distinct.imag), (np.nan, 0.0, 0.0)
        squares = np.zeros(self.p + covariance.q)
        for part in self._parts:
            squares[: self.p] += np.einsum("pn,pn->p", part.x, part.x)
            squares[self.p + clusters.columns] += np.einsum("qn,qn->q", part.z, part.z)
        sizes = np.sqrt(squares / data.nobs)
        self.z_sizes = sizes[self.p :]
        by_entry = covariance.parameters(np.outer(self.z_sizes, np.ones(covariance.q)))
        self.sizes = np.concatenate([sizes[: self.p], by_entry, [4.0] * self.family.dispersed])

    def _constant(self, alpha: float) -> tuple[float, float]:
        if alpha != self._constants[0]:
            value, slope = self.family.constant(*self._distinct, alpha)
            self._constants = alpha, float(self._counts @ value), (self._counts * slope).sum()
        return self._constants[1:]

    def evaluate(self, beta: Array, root: Array, alpha: float, start: Modes | None) -> Evaluation:
        """At Γ = `root` `root`ᵀ, for any root that keeps the factors apart."""
        ordered, width, kernel = root[self._order], self.clusters.width, self._modes

        def work(number: int) -> tuple[Any, ...]:
            part, clusters = self._parts[number], self._parts[number].piece.clusters
            if start is None:
                u, v = np.zeros((clusters[-1, 0], width)), np.zeros(clusters[-1, 1])
            else:
                u, v = (own.copy() for own in start[number])
            data = part.outcome, beta @ part.x + part.offset, part.z.T @ ordered
            out = part.results, part.slopes, part.dense
            value, code, tree = inf, self.family.code, part.piece.tree
            with suppress(np.linalg.LinAlgError):  # Γ is so large that I is lost in rounding.
                value, by_alpha = kernel.laplace(
                    code, alpha, data, tree, clusters, u, v, self._nodes, *out
                )
            if not value < inf:
                return inf, 0 * beta, 0 * root, 0.0, (u, v)
            return (
                value,
                part.x @ part.results[:, kernel.SLOPE],
                part.z @ part.slopes,
                by_alpha,
                (u, v),
            )

        *sums, modes = zip(*spread(work, range(len(self._parts))), strict=True)
        value, by_beta, slopes, by_alpha = (reduce(add, own) for own in sums)
        (constant, change), by_root = self._constant(alpha), np.empty_like(root)
        by_root[self._order], self._last = slopes, list(modes)
        return Evaluation(value - constant, by_beta, by_root, by_alpha - change, self._last)

    def root(self, x: Array) -> Array:
        return np.tril(self.covariance.matrix(x[self.p : self.p + self.covariance.size]))

    def alpha(self, x: Array) -> float:
        return max(float(x[-1]) ** 2, 1e-100) if self.family.dispersed else 0.0

    def pack(self, beta: Array, theta: Array, alpha: float) -> Array:
        """Γ must be diagonal or have full rank."""
        covariance = self.covariance
        t = (
            np.sqrt(theta)
            if covariance.diagonal
            else covariance.parameters(np.linalg.cholesky(covariance.matrix(theta)))
        )
        return np.concatenate([beta, t, [np.sqrt(alpha)] * self.family.dispersed])

    def at(self, x: Array, start: Modes | None = None) -> "LaplacePoint":
        found = self.evaluate(x[: self.p], self.root(x), self.alpha(x), start)
        by_t = found.by_root[tuple(self.covariance.pairs.T)]
        by_t = by_t if self.covariance.sharing is None else self.covariance.sharing @ by_t
        by_size = [2 * x[-1] * found.by_alpha] if self.family.dispersed else []
        return LaplacePoint(
            self, x, found.value, np.concatenate([found.by_beta, by_t, by_size]), found.modes
        )

    def by_row(self, point: "LaplacePoint") -> Array:
        """The kernel's `rows` at the point, transposed and in the data's order."""
        if self._last is not point.modes:
            self.at(point.x, point.modes)
        result = np.empty((self.data.nobs, 6))
        for part in self._parts:
            result[part.piece.rows] = part.results
        return result.T


def _nodes(count: int, width: int) -> Array:
    if count == 1 or not width:
        return np.zeros((0, width + 1))
    nodes, weights = special.roots_hermitenorm(count)
    costs = -np.log(weights / weights.sum()) - 0.5 * nodes**2
    choices = np.array(list(product(range(count), repeat=width)))
    return np.column_stack([nodes[choices], costs[choices].sum(axis=1)])


class Working(NamedTuple):
    """The linear model at the modes, less the offset. `bias` is what log|H| adds to its scores."""

    eta: Array
    scores: Array
    weights: Array
    bias: Array

    def applied(self, data: Data, adjusted: bool = True) -> Data:
        """If `adjusted`, the gradient in β is the Laplace objective's, and that in Γ nearly so.

        If not, the conditional means are the modes.
        """
        response = self.eta + (self.scores - adjusted * self.bias) / self.weights
        return replace(data, response=response, noise=Noise(True, 1 / self.weights))


@dataclass(frozen=True)
class LaplacePoint:
    problem: LaplaceProblem
    x: Array
    value: float
    gradient: Array
    modes: Modes

    @property
    def rounding(self) -> float:
        return 1e-13 * (self.problem.data.nobs + abs(self.value)) + self.problem.rounding

    def moved(self, step: Array) -> "LaplacePoint":
        return self.problem.at(self.x + step, self.modes)

    def length(self, step: Array) -> float:
        """A step may also double what is there."""
        sizes = self.problem.sizes
        return float(np.abs(step * sizes / (_LONGEST_STEP + np.abs(self.x * sizes))).max())

    @property
    def beta(self) -> Array:
        return self.x[: self.problem.p]

    @property
    def alpha(self) -> float:
        return self.problem.alpha(self.x)

    @cached_property
    def theta(self) -> Array:
        root = self.problem.root(self.x)
        return self.problem.covariance.parameters(root @ root.T)

    @cached_property
    def working(self) -> Working:
        eta, scores, weights, _, bias, _ = self.problem.by_row(self)
        offset = self.problem.outcome.offset
        return Working(eta - offset, scores.copy(), np.maximum(weights, _LEAST_WEIGHT), bias.copy())

    @cached_property
    def profile(self) -> Profile:
        """Of the adjusted working model, at this Γ."""
        likelihood = build_likelihood(self.working.applied(self.problem.data))
        return Profile(likelihood, self.problem.covariance, False, self.theta)

    @cached_property
    def linearised(self) -> Refit:
        return Refit.of(Optimum(self.profile, True, 0, 0.0))
