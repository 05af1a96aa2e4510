"""A correlation that falls geometrically with the time between two rows."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.linalg import solve_banded

from ..types import Array
from .correlation import Correlation, Places, Settings, delta_errors
from .steps import Gaps

_STARTS = (0.1, 0.4, 0.7, 0.9)  # Correlations at the median gap.


class Serial(Correlation):
    """ρ^|s − t|. The parameter is atanh of the correlation at a gap of `unit`.

    If the times lie on a grid, the unit is its step and the correlation may be negative, with a
    sign that alternates from step to step. Otherwise the unit is such that every gap's correlation
    is smooth in the parameter, and the likelihood is even in it. So neither the origin nor the unit
    of the times matters.
    """

    name = "ar1"
    size = 1

    @classmethod
    def parameter_names(cls, visits: Sequence[str], settings: Settings) -> list[str]:
        return ["rho"]

    @classmethod
    def of(cls, subjects: Array, places: Places, settings: Settings) -> Self:
        return cls(Gaps.of(subjects, places.values[0]))

    def __init__(self, between: Gaps) -> None:
        self.order, self.previous, gaps, self.places, grid = between
        self.gaps = gaps
        steps, length = grid or (np.zeros(len(gaps)), 0.0)
        self.signed, self.steps, self._odd = grid is not None, steps, abs(length % 2 - 1) < 1e-9
        self.unit = float(length or (gaps[0] if self.signed else gaps[0] / 2))
        self.powers = self.steps if length else gaps / self.unit
        self._usual = between.usual
        self._typical = float(self.powers[self._usual])

    def at(self, parameters: Array) -> "SerialRoot":
        return SerialRoot(self, float(parameters[0]))

    def at_distances(self, parameters: Array, distances: Array) -> Array:
        rho, steps = np.tanh(parameters[0]), distances / self.unit
        return abs(rho) ** steps * (np.cos(np.pi * steps) if self.signed and rho < 0 else 1.0)

    def starts(self) -> list[Array]:
        found = np.arctanh(np.array(_STARTS) ** (1 / self._typical))
        negative = [-found[1]] if self.signed else []
        return [np.array([start]) for start in (*found, *negative)]

    def at_bound(self, parameters: Array) -> Array:
        """Whether ρ has gone to zero where the likelihood is flat in the parameter."""
        return (self.powers[0] > 1) & (np.abs(np.tanh(parameters)) ** self._typical < 1e-3)

    def values(self, parameters: Array) -> Array:
        """ρ, for one unit of time.

        A negative correlation has only odd roots. Where the step is no odd number, one unit of
        time therefore has no such correlation, and that of the step stands in.
        """
        at_unit = np.tanh(parameters) if self.signed else np.abs(np.tanh(parameters))
        rho = np.copysign(np.abs(at_unit) ** (1 / self.unit), at_unit)
        return rho if self._odd else np.where(at_unit < 0, at_unit, rho)

    def at_usual_gap(self, parameters: Array, cov: Array) -> Array:

        def correlation(at: Array) -> Array:
            return np.sign(at) ** self.steps[self._usual] * np.abs(np.tanh(at)) ** self._typical

        error = (
            np.nan
            if self.at_bound(parameters)[0]
            else delta_errors(correlation, parameters, cov)[0]
        )
        return np.array([self._typical * self.unit, *correlation(parameters), error])

    def intervals(self, parameters: Array, cov: Array, critical: float) -> Array:
        half = np.array([-1.0, 1.0]) * critical * np.sqrt(cov[0, 0])
        ends = parameters + half if self.signed else np.maximum(np.abs(parameters) + half, 0.0)
        return self.values(ends)[None]

    def sizes(self, parameters: Array) -> Array:
        """How far from none, on the parameter's local scale, is atanh at the median gap."""
        rho = min(abs(np.tanh(parameters[0])) ** self._typical, 1 - 1e-12)
        stretch = np.arctanh(rho) * (1 - rho**2) / rho if rho > 1e-8 else 1.0
        return stretch * np.sinh(2 * parameters) / (2 * self._typical)


class SerialRoot:
    """Each row is `link` times the one before it, plus `rest` times a new draw."""

    def __init__(self, serial: Serial, parameter: float) -> None:
        self._serial, powers = serial, serial.powers
        log_size = -2 * np.arctanh(min(np.exp(-2 * abs(parameter)), 1 - 2e-16))  # Of its tanh.
        sign = -1.0 if parameter < 0 else 1.0
        links = np.exp(powers * log_size) * sign**serial.steps
        slopes = sign * powers * links * np.exp(-log_size) / np.cosh(parameter) ** 2
        rests = np.sqrt(-np.expm1(2 * powers * log_size))
        self._link, self._slope, self._rest = (
            np.append(by_gap, first)[serial.places]
            for by_gap, first in ((links, 0.0), (slopes, 0.0), (rests, 1.0))
        )
        self.log_det = 2 * float(np.log(self._rest).sum())

    def whiten(self, vectors: Array) -> Array:
        return (vectors - self._link * vectors.take(self._serial.previous, axis=1)) / self._rest

    def colour(self, vectors: Array) -> Array:
        order, result = self._serial.order, np.empty_like(vectors)
        bands = np.array([np.ones(len(order)), -np.roll(self._link[order], -1)])
        result[:, order] = solve_banded((1, 0), bands, (vectors * self._rest)[:, order].T).T
        return result

    def gradient(self, vectors: Array) -> tuple[Array, Array]:
        previous, white = self._serial.previous, self.whiten(vectors)
        squares = np.einsum("kn,kn->n", white, white)
        cross = np.einsum("kn,kn->n", white, vectors.take(previous, axis=1)) / self._rest
        by_link, passed = (squares - 1) * self._link / self._rest**2 - cross, self._link * cross
        shares = squares + passed - np.bincount(previous, passed, len(previous))
        return np.array([by_link @ self._slope]), shares
