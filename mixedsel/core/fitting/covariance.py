"""The shape of Γ, and the Newton steps that keep it semi-definite."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...errors import ModelError
from ..compiled import descent_step
from ..likelihoods import Moments
from ..types import Array

# In one step σ² may fall to this share of itself. It cannot reach 0, since Γ is relative to it.
NOISE_LIMIT = -0.99


class Derivatives(NamedTuple):
    """The derivatives of the negative log-likelihood in θ, and then in σ² if that is estimated.

    σ² is in units of itself.
    """

    gradient: Array
    fisher: Array
    hessian: Array


class NewtonStep(NamedTuple):
    """A proposed move: `to(t)` is θ after a share t of it."""

    to: Callable[[float], Array]
    decrease: float
    reaches_boundary: bool


class Covariance:
    """Γ as a linear function of its free entries θ.

    Parameters
    ----------
    blocks
        The sizes of the blocks along the diagonal.
    shared
        For each block, whether it is one variance times the identity; by default none is, and
        all are unstructured.
    """

    def __init__(self, blocks: Sequence[int], shared: Sequence[bool] | None = None) -> None:
        edges, shared = np.cumsum([0, *blocks]), shared or [False] * len(blocks)
        self.q, self.firsts = int(edges[-1]), edges[:-1].astype(np.int64)
        self.blocks = [slice(a, a + size) for a, size in zip(edges, blocks, strict=False)]
        entries, owners = [], list[int]()
        for block, alike in zip(self.blocks, shared, strict=True):
            cells = [(i, j) for j in range(block.start, block.stop) for i in range(j, block.stop)]
            cells, first = [(i, j) for i, j in cells if i == j or not alike], len(set(owners))
            entries += cells
            owners += [first] * len(cells) if alike else range(first, first + len(cells))
        self.pairs = np.array(entries, dtype=np.int64).reshape(-1, 2)
        self.diagonal, self.size = len(entries) == self.q, len(set(owners))
        self._rows, self._columns = self.pairs.T.copy()
        # The same parameters with each shared block as a single column, for the cone's geometry.
        self.sharing, self.compact = None, self
        if self.size < len(entries):
            self.sharing = np.equal.outer(range(self.size), owners).astype(float)
            sizes = [1 if alike else size for size, alike in zip(blocks, shared, strict=True)]
            self.compact = Covariance(sizes)

    def matrix(self, theta: Array) -> Array:
        entries = theta if self.sharing is None else theta @ self.sharing
        gamma = np.zeros(self.q * self.q)
        if self.diagonal:
            gamma[:: self.q + 1] = entries
        else:
            gamma[self._rows * self.q + self._columns] = entries
            gamma[self._columns * self.q + self._rows] = entries
        return gamma.reshape(self.q, self.q)

    def parameters(self, gamma: Array) -> Array:
        entries = gamma[self._rows, self._columns]
        return entries if self.sharing is None else self.sharing @ entries / self.sharing.sum(1)

    def triangle(self, entries: Array) -> Array:
        """The lower-triangular matrix that has these numbers in the places of θ."""
        root = np.zeros((self.q, self.q))
        root[self._rows, self._columns] = (
            entries if self.sharing is None else entries @ self.sharing
        )
        return root

    def summed(self, slopes: Array) -> Array:
        """A gradient in the entries of `triangle`, as one in its argument."""
        entries = slopes[self._rows, self._columns]
        return entries if self.sharing is None else self.sharing @ entries

    def pool(self, moments: Moments) -> Moments:
        """Turn moments for the entries of Γ into moments for θ."""
        if (s := self.sharing) is None:
            return moments
        trace, quadratic, fisher, average, cross, between = moments
        between = None if between is None else s @ between @ s.T
        return Moments(
            s @ trace, s @ quadratic, s @ fisher @ s.T, s @ average @ s.T, s @ cross, between
        )

    @cached_property
    def halves(self) -> Array:
        """½ for variances and 1 for covariances, which stand twice in Γ."""
        return np.where(self._rows == self._columns, 0.5, 1.0)

    def fisher_by_differences(
        self, theta: Array, rough: Array, trace: Array, trace_at: Callable[[Array], Array]
    ) -> Array:
        """`Moments.fisher` as minus the derivative of `Moments.trace`.

        `rough` is the approximate Fisher information, which sets the steps.
        """
        spacing = 1e-5 / np.sqrt(np.maximum(rough.diagonal()[: self.size], 1e-300))
        moves = np.diag(spacing)
        if not self.diagonal:  # Move only along directions that stay in the cone.
            compact = self.compact
            units = np.sqrt(compact.matrix(spacing).diagonal())
            for k, pair in enumerate(compact.pairs):
                direction = np.zeros(compact.q)
                direction[pair] = units[pair]
                moves[k] = compact.parameters(np.outer(direction, direction))
        try:
            changes = np.array([trace - trace_at(theta + move) for move in moves])
        except ModelError:  # At the edge of what can be factored, the rough matrix must do.
            return 2.0 * rough[: self.size, : self.size]
        fisher = np.linalg.solve(moves, changes.reshape(moves.shape))
        return 0.5 * (fisher + fisher.T)

    def step(self, theta: Array, derivatives: Derivatives, newton: bool) -> NewtonStep:
        """A Newton step if asked for and the Hessian allows it, or else one of Fisher scoring."""
        gradient, fisher, hessian = derivatives
        size = self.size
        limits = np.empty(len(gradient))
        limits[size:] = NOISE_LIMIT
        limits[:size] = 0.0 - theta if self.diagonal else -np.inf
        move, decrease = descent_step(gradient, hessian if newton else None, fisher, limits)
        noise = move[size] if len(move) > size else 0.0

        def to(share: float) -> Array:
            return (theta + share * move[:size]) / (1.0 + share * noise)

        if self.diagonal:
            return NewtonStep(to, decrease, False)
        if self.interior(theta) and self.interior(to(1.0)):
            return NewtonStep(to, decrease, False)
        return Chart(self.compact, theta, derivatives).step(newton)

    def interior(self, theta: Array) -> bool:
        """Whether Γ has full rank."""
        if self.diagonal:
            return bool(theta.all())
        gamma = self.matrix(theta)
        spectra = (lapack.dsyev(gamma[b, b], compute_v=False)[0] for b in self.blocks)
        return not any(_null(values)[0] for values in spectra)


@lru_cache(maxsize=4096)
def diagonal_covariance(widths: tuple[int, ...]) -> Covariance:
    """A diagonal Γ with one variance for each run of columns."""
    return Covariance(widths, [True] * len(widths))


def _null(eigenvalues: Array) -> Array:
    """Which of these count as zero. They must ascend."""
    return eigenvalues <= 1e-14 * max(eigenvalues[-1], 1.0)


class Chart:
    """Coordinates around Γ in which the semi-definite cone is a set of simple bounds.

    In each block's eigenbasis Γ = LDLᵀ, with L = I now. The coordinates are the changes in
    D ≥ 0 and, for dⱼ > 0, the entries dⱼLᵢⱼ. The basis of the null space diagonalises the
    gradient, so these bounds carry the whole optimality condition on the cone's boundary.
    """

    def __init__(self, covariance: Covariance, theta: Array, derivatives: Derivatives) -> None:
        self._covariance = covariance
        gradient, fisher, hessian = derivatives
        size, gamma = covariance.size, covariance.matrix(theta)
        slope = covariance.matrix(gradient[:size] / (2.0 * covariance.halves))
        self._basis, self._values = np.zeros_like(gamma), np.zeros(covariance.q)
        for block in covariance.blocks:
            values, vectors = np.linalg.eigh(gamma[block, block])
            null = _null(values)
            kernel = vectors[:, null]
            vectors[:, null] = kernel @ np.linalg.eigh(kernel.T @ slope[block, block] @ kernel)[1]
            self._values[block] = np.where(null, 0.0, values)[::-1]
            self._basis[block, block] = vectors[:, ::-1]
        slope = self._basis.T @ slope @ self._basis

        a, b = covariance.pairs.T
        kept = (a == b) | (self._values[b] > 0)
        i, j = self._rows, self._columns = a[kept], b[kept]
        count, extra = len(i), len(gradient) - size
        left, right = self._basis[a], self._basis[b]
        self.jacobian = np.zeros((size + extra, count + extra))
        self.jacobian[:size, :count] = left[:, i] * right[:, j] + left[:, j] * right[:, i]
        self.jacobian[:size, :count] *= covariance.halves[kept]
        self.jacobian[size:, count:] = 1.0
        self.free = np.append(self._values[j] > 0, [True] * extra).astype(bool)
        self._limits = np.append(
            np.where(i == j, 0.0 - self._values[j], -np.inf), [NOISE_LIMIT] * extra
        )

        # Γ is curved in these coordinates, which adds the gradient's share to the Hessian. For
        # scoring, that share is made semi-definite.
        from_gradient, from_gradient_definite = np.zeros((2, count + extra, count + extra))
        for column in np.flatnonzero(self._values):
            (at,) = np.nonzero(j == column)
            local = 2.0 * slope[np.ix_(i[at], i[at])] / self._values[column]
            local[0, 0] = 0.0
            from_gradient[np.ix_(at, at)] = local
            values, vectors = np.linalg.eigh(local[1:, 1:])
            from_gradient_definite[np.ix_(at[1:], at[1:])] = (vectors * np.abs(values)) @ vectors.T
        self.gradient = gradient @ self.jacobian
        self.fisher = self.jacobian.T @ fisher @ self.jacobian + from_gradient_definite
        self.hessian = self.jacobian.T @ hessian @ self.jacobian + from_gradient

    def step(self, newton: bool) -> NewtonStep:
        hessian = self.hessian if newton else None
        move, decrease = descent_step(self.gradient, hessian, self.fisher, self._limits)
        i, j = self._rows, self._columns
        count, off = len(i), i != j
        noise = move[count:].sum()

        def to(share: float) -> Array:
            change = share * move[:count]
            lower = np.eye(len(self._values))
            lower[i[off], j[off]] = change[off] / self._values[j[off]]
            factor = self._basis @ lower
            gamma = (factor * np.maximum(self._values + change[~off], 0.0)) @ factor.T
            return self._covariance.parameters(gamma) / (1.0 + share * noise)

        reaches = (move[:count] == self._limits[:count]) & self.free[:count]
        return NewtonStep(to, decrease, bool(reaches.any()))
