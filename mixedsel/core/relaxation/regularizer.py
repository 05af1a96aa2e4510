"""A penalty applied to x = (β, γ): terms, signs, and the constraint γ ≥ 0."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiled import kernel, zeros
from ..types import Array
from .penalties import Penalty


class Part(NamedTuple):
    """A penalty, the terms that it acts on, and λ for each of them."""

    penalty: Penalty
    terms: Array
    lam: Array


def _run(terms: Array) -> Array | slice:
    """Ascending indices as a slice if they are consecutive, which is quicker to index with."""
    return slice(terms[0], terms[-1] + 1) if terms[-1] - terms[0] < len(terms) else terms


class Regularizer:
    """R(x) plus the indicator of γ ≥ 0.

    Parameters
    ----------
    owners
        The term of each coordinate of x, ascending from 0. Terms in no part are unpenalised.
    n_fixed
        The number of coordinates, at the front, that may be negative.
    """

    def __init__(self, owners: Array, n_fixed: int, parts: Sequence[Part]) -> None:
        self._owners = owners
        self._parts = [(penalty, _run(terms), lam) for penalty, terms, lam in parts if len(terms)]
        self._grouped = len(owners) > 0 and owners[-1] + 1 < len(owners)
        self._floor = np.where(np.arange(len(owners)) < n_fixed, -np.inf, 0.0)

    def sizes(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self._owners, x * x)) if self._grouped else np.abs(x)

    def _total(self, sizes: Array) -> float:
        total = 0.0
        for penalty, terms, lam in self._parts:
            total += np.add.reduce(penalty.value(sizes[terms], lam), None)
        return total

    def value(self, w: Array) -> float:
        return self._total(self.sizes(w))

    def _shrink(self, sizes: Array, step: float) -> Array:
        result = sizes.copy()
        for penalty, terms, lam in self._parts:
            result[terms] = penalty.prox(sizes[terms], lam, step)
        return result

    def _prox(self, x: Array, step: float) -> tuple[Array, Array]:
        x = np.maximum(x, self._floor)
        sizes = self.sizes(x)
        shrunk = self._shrink(sizes, step)
        if self._grouped:
            return x * (shrunk / np.maximum(sizes, 1e-300))[self._owners], shrunk
        return np.copysign(shrunk, x), shrunk

    def prox(self, x: Array, step: float) -> Array:
        return self._prox(x, step)[0]

    def envelope(self, x: Array, eta: float) -> tuple[Array, float]:
        """The w that minimises η/2 ‖x − w‖² + R(w), and that minimum."""
        w, sizes = self._prox(x, 1.0 / eta)
        gap = x - w
        return w, 0.5 * eta * gap.dot(gap) + self._total(sizes)

    def curvature(self, x: Array, w: Array, eta: float) -> Array:
        """η(I − ∂prox), the Hessian of `envelope`, from a difference in each term's size."""
        sizes = self.sizes(x)
        nudged = sizes * (1.0 + 1e-7) + 1e-100
        return _bend(
            self._owners, x, sizes, self.sizes(w), nudged, self._shrink(nudged, 1.0 / eta), eta
        )

    def alone(self) -> Array:
        """Which coordinates are penalised terms of one column."""
        penalised = np.zeros(len(self._owners), dtype=bool)
        for _, terms, _ in self._parts:
            penalised[terms] = True
        return penalised[self._owners] & (np.bincount(self._owners)[self._owners] == 1)


@kernel("f8[:, ::1](i8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8)")
def _bend(
    owners: Array, x: Array, sizes: Array, shrunk: Array, nudged: Array, moved: Array, eta: float
) -> Array:
    """The prox takes `sizes` to `shrunk` and `nudged` to `moved`, and keeps a term's direction."""
    result, first = zeros((len(x), len(x))), 0
    for i in range(len(x)):
        term = owners[i]
        first = first if owners[first] == term else i
        along = (moved[term] - shrunk[term]) / (nudged[term] - sizes[term])
        if along > 1e3:  # A jump, not a slope.
            along = 0.0
        elif abs(along - 1.0) < 1e-7:
            along = 1.0
        size = sizes[term]
        if size == 0.0 or size == abs(x[i]):  # The term lies along this coordinate.
            result[i, i] = eta * (1.0 - along)
            continue
        across = shrunk[term] / size
        for j in range(first, i + 1):
            result[i, j] = result[j, i] = eta * (across - along) * (x[i] / size) * (x[j] / size)
        result[i, i] += eta * (1.0 - across)
    return result
