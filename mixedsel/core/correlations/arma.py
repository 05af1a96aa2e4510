"""An autoregressive moving average over whole steps of time, whitened by Kalman's filter.

The noise is the first entry of a state that follows x ← Tx + Rε, with the AR coefficients in the
first column of T and (1, θ₁, θ₂, …) in R (Jones, 1980). A gap of several steps takes a power of T.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ...errors import DataError, ModelError
from ..compiled import empty, kernel_on_demand, zeros
from ..types import Array
from .correlation import Correlation, Places, Settings, delta_errors
from .steps import Gaps

_SPACING = 1e-5  # Of the differences that give the gradient.


def _coefficients(partials: Array) -> Array:
    """Those of the stationary autoregression with these partial autocorrelations (Jones, 1980)."""
    result = partials.copy()
    for k in range(1, len(result)):
        result[:k] -= partials[k] * result[:k][::-1]
    return result


class Arma(Correlation):
    """εₜ = Σ φᵢ εₜ₋ᵢ + Σ θⱼ aₜ₋ⱼ + aₜ, as nlme's `corARMA`.

    The parameters are atanh of the partial autocorrelations of φ, and arcsin of those of θ. So the
    series is stationary, and the moving average can reach a unit root, as its estimate often does.
    """

    name = "arma"
    options = "time", "order"
    regular = False

    @classmethod
    def parameter_names(cls, visits: Sequence[str], settings: Settings) -> list[str]:
        p, q = settings.order or (0, 0)
        return [*(f"phi{j + 1}" for j in range(p)), *(f"theta{j + 1}" for j in range(q))]

    @classmethod
    def parts(cls, settings: Settings) -> set[str]:
        """Its first autoregressive term is AR(1)."""
        return {"ar1" if name == "phi1" else name for name in cls.parameter_names((), settings)}

    @classmethod
    def of(cls, subjects: Array, places: Places, settings: Settings) -> Self:
        gaps, order = Gaps.of(subjects, places.values[0]), settings.order or (0, 0)
        if gaps.grid is not None:
            steps = gaps.grid[0].astype(np.int64)
        elif (gaps.lengths % 1 == 0).all() and gaps.lengths[-1] < 2**53:
            steps = (whole := gaps.lengths.astype(np.int64)) // np.gcd.reduce(whole)
        else:
            raise DataError(
                f"correlation='arma' needs times that are whole steps apart, and "
                f"{places.columns[0]!r} is uneven. Number the steps, or use correlation='ar1', "
                "which takes any times."
            )
        reach = np.bincount(subjects, np.append(steps, 0)[gaps.places]).max()
        if reach < sum(order):
            raise ModelError(
                f"order={order} has {sum(order)} parameters, and no subject's times span more than "
                f"{reach:.0f} step{'s' * int(reach > 1)}. Choose a lower order."
            )
        return cls(gaps, steps, *order)

    def __init__(self, gaps: Gaps, steps: Array, p: int, q: int) -> None:
        self.order, self._p, self.size = gaps.order, p, p + q
        self._step = gaps.lengths[gaps.usual] / steps[gaps.usual]
        self.steps, which = np.unique(steps, return_inverse=True)
        self.places = np.append(which, len(self.steps))[gaps.places[gaps.order]]

    def values(self, parameters: Array) -> Array:
        phi = _coefficients(np.clip(np.tanh(parameters[: self._p]), -1 + 1e-9, 1 - 1e-9))
        return np.append(phi, -_coefficients(-np.sin(parameters[self._p :])))

    def state_space(self, parameters: Array) -> tuple[Array, Array]:
        """T, and the state's stationary covariance, scaled so that the noise has variance 1."""
        values, p = self.values(parameters), self._p
        size = max(p, self.size - p + 1)
        transition, loadings = np.eye(size, k=1), np.eye(size)[0]
        transition[:p, 0], loadings[1 : 1 + self.size - p] = values[:p], values[p:]
        pairs = (transition[:, None, :, None] * transition[:, None]).reshape(size**2, -1)
        cov = np.linalg.solve(np.eye(size**2) - pairs, np.outer(loadings, loadings).ravel())
        return transition, cov.reshape(size, size) / cov[0]

    def at(self, parameters: Array) -> "ArmaRoot":
        return ArmaRoot(self, parameters)

    def at_distances(self, parameters: Array, distances: Array) -> Array:
        (transition, cov), lags = self.state_space(parameters), distances / self._step
        whole = np.unique(np.append(np.floor(lags), np.ceil(lags))).astype(int)
        at_whole = [np.linalg.matrix_power(transition, lag)[0] @ cov[0] for lag in whole]
        return np.interp(lags, whole, at_whole)

    def starts(self) -> list[Array]:
        """The first partial autocorrelation of each part varies, and the others are 0."""
        p, starts = self._p, {}
        for of_phi, of_theta in (0.3, 0.0), (0.8, 0.3), (-0.5, -0.3), (1.3, -0.7), (0.2, 0.7):
            start = np.zeros(self.size)
            start[:p][:1], start[p:][:1] = of_phi, of_theta
            starts[start.tobytes()] = start
        return list(starts.values())

    def at_bound(self, parameters: Array) -> Array:
        """Whether its part has a unit root."""
        ends = np.abs(np.append(np.tanh(parameters[: self._p]), np.sin(parameters[self._p :])))
        parts = np.split(ends > 1 - 1e-6, [self._p])
        return np.repeat([part.any() for part in parts], list(map(len, parts)))

    def intervals(self, parameters: Array, cov: Array, critical: float) -> Array:
        """A part's only coefficient stays within ±1."""
        half = np.outer(delta_errors(self.values, parameters, cov), [-critical, critical])
        sizes = [self._p, self.size - self._p]
        limits = np.repeat(np.where(np.equal(sizes, 1), 1.0, np.inf), sizes)[:, None]
        return np.clip(self.values(parameters)[:, None] + half, -limits, limits)


class ArmaRoot:
    """A whitened row is its standardised error, when predicted from the subject's earlier rows."""

    def __init__(self, arma: Arma, parameters: Array) -> None:
        self._arma, self._parameters = arma, parameters
        transition, cov = arma.state_space(parameters)
        powers = [np.linalg.matrix_power(transition, steps) for steps in arma.steps]
        moves, gains = np.array([*powers, 0 * transition]), np.empty((len(arma.order), len(cov)))
        self.log_det: float = _gains(moves, arma.places, cov, gains)
        if not abs(self.log_det) < np.inf:
            raise np.linalg.LinAlgError
        self._filter = moves, arma.places, arma.order, gains

    def whiten(self, vectors: Array) -> Array:
        return _forward(*self._filter, np.ascontiguousarray(vectors, float), False)

    def colour(self, vectors: Array) -> Array:
        return _forward(*self._filter, np.ascontiguousarray(vectors, float), True)

    def gradient(self, vectors: Array) -> tuple[Array, Array]:
        def value(step: Array) -> float:
            root = ArmaRoot(self._arma, self._parameters + step)
            return 0.5 * (root.log_det + np.vdot(white := root.whiten(vectors), white))

        changes = [value(step) - value(-step) for step in _SPACING * np.eye(self._arma.size)]
        solved = _backward(*self._filter, self.whiten(vectors))
        return np.array(changes) / (2 * _SPACING), np.einsum("kn,kn->n", vectors, solved)


_M, _T, _I = "f8[:, ::1]", "f8[:, :, ::1]", "i8[::1]"


@kernel_on_demand(f"f8({_T}, {_I}, {_M}, {_M})")
def _gains(moves: Array, places: Array, cov: Array, gains: Array) -> float:
    """Write what a row's whitened error adds to the state, and return the log determinant.

    A gain's first entry is the deviation of the prediction error. `explained` is the part of the
    state's covariance that the rows so far account for.
    """
    size, log_det = len(cov), 0.0
    explained, half = zeros((size, size)), empty((size, size))
    for i in range(len(places)):
        move = moves[places[i]]
        for a in range(size):
            for b in range(size):
                half[a, b] = 0.0
                for c in range(size):
                    half[a, b] += move[a, c] * explained[c, b]
        for a in range(size):
            for b in range(size):
                explained[a, b] = 0.0
                for c in range(size):
                    explained[a, b] += half[a, c] * move[b, c]
        variance = cov[0, 0] - explained[0, 0]
        log_det += np.log(variance)
        for a in range(size):
            gains[i, a] = (cov[a, 0] - explained[a, 0]) / np.sqrt(variance)
        for a in range(size):
            for b in range(size):
                explained[a, b] += gains[i, a] * gains[i, b]
    return log_det


@kernel_on_demand(f"{_M}({_T}, {_I}, {_I}, {_M}, {_M}, b1)")
def _forward(
    moves: Array, places: Array, order: Array, gains: Array, vectors: Array, colour: bool
) -> Array:
    """L⁻¹ times each vector, or else L."""
    size, result = gains.shape[1], empty(vectors.shape)
    state, predicted = zeros(size), empty(size)
    for k in range(len(vectors)):
        for i in range(len(order)):
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += moves[places[i], a, b] * state[b]
                predicted[a] = total
            given = vectors[k, order[i]]
            white = given if colour else (given - predicted[0]) / gains[i, 0]
            for a in range(size):
                state[a] = predicted[a] + gains[i, a] * white
            result[k, order[i]] = state[0] if colour else white
    return result


@kernel_on_demand(f"{_M}({_T}, {_I}, {_I}, {_M}, {_M})")
def _backward(moves: Array, places: Array, order: Array, gains: Array, vectors: Array) -> Array:
    """L⁻ᵀ times each vector, by the steps of `_forward` in reverse."""
    size, result = gains.shape[1], empty(vectors.shape)
    state, predicted = zeros(size), empty(size)
    for k in range(len(vectors)):
        for done in range(len(order)):
            i = len(order) - 1 - done
            total = vectors[k, order[i]]
            for a in range(size):
                total += gains[i, a] * state[a]
                predicted[a] = state[a]
            result[k, order[i]] = total / gains[i, 0]
            predicted[0] -= result[k, order[i]]
            for b in range(size):
                state[b] = 0.0
                for a in range(size):
                    state[b] += moves[places[i], a, b] * predicted[a]
    return result
