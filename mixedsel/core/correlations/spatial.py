"""What the correlations share that fall with the distance between two rows."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ...errors import DataError, TooLargeError, listing
from ...limits import check_memory
from ..compiled import threaded_blas
from ..types import Array
from .correlation import Correlation, Places, Settings

MOST_PLACES = 5000  # In one group. The work is cubic in them.
_LONGEST = 1e6  # The largest range, in units of the largest distance.
_SLIGHT = 1e-3  # A correlation, a nugget or a distance in ranges that counts as none.
_NEGLIGIBLE = 25.0  # A distance in ranges. Correlations that are far smaller slow the arithmetic.
_ONE_BY_ONE, _THREADED = 24, 600  # The sizes from which LAPACK takes each matrix, and all cores.


class Spatial(Correlation):
    """(1 − nugget) `decay`(d / range). The parameters are the range's log and the nugget's logit.

    The range is in units of the median distance to a row's nearest neighbour.
    """

    options = "coordinates", "nugget"
    regular, information = False, 0.15

    @staticmethod
    @abstractmethod
    def decay(ratios: Array) -> tuple[Array, Array]:
        """The correlations at these distances in ranges, and their logs' slopes in log range."""

    @classmethod
    def parameter_names(cls, visits: Sequence[str], settings: Settings) -> list[str]:
        return ["range", *["nugget"] * settings.nugget]

    @classmethod
    def of(cls, subjects: Array, places: Places, settings: Settings) -> Self:
        sizes = np.bincount(subjects)
        if sizes.max() > MOST_PLACES:
            raise TooLargeError(
                f"correlation={cls.name!r} takes at most {MOST_PLACES:,} rows in a group, and one "
                f"has {sizes.max():,}. Divide the area into blocks, and name those by within=."
            )
        check_memory(
            8.0 * 8 * float(sizes @ sizes),
            f"correlation={cls.name!r} needs a matrix for each group.",
        )
        order, batches = np.argsort(subjects, kind="stable"), []
        for size in np.unique(sizes):
            rows = order[np.repeat(sizes == size, sizes)].reshape(-1, size)
            squares = sum((own[:, :, None] - own[:, None]) ** 2 for own in places.values[:, rows])
            batches.append((rows, np.sqrt(squares)))
        if not any(distances.any() for _, distances in batches):
            raise DataError(
                f"No group has two rows at different {listing(places.columns)}, so there is no "
                "range to estimate."
            )
        return cls(batches, settings.nugget)

    def __init__(self, batches: Sequence[tuple[Array, Array]], nugget: bool) -> None:
        """Each batch has some groups of one size: their rows, and the distances among those."""
        self.batches, self.size = batches, 1 + nugget
        nearest = np.concatenate(
            [own.min(axis=2, where=own > 0, initial=np.inf).ravel() for _, own in batches]
        )
        self._unit, self._shortest = np.median(nearest[nearest < np.inf]), nearest.min()
        self._span = max(distances.max() for _, distances in batches)
        self._top = np.log(_LONGEST * self._span / self._unit)

    def without_nugget(self) -> Self:
        plain = copy(self)
        plain.size = 1
        return plain

    def _range(self, parameter: Array) -> Array:
        """It levels off at the longest, before the correlations become too near to 1."""
        return self._unit * np.exp(self._top - np.logaddexp(0.0, self._top - parameter))

    def values(self, parameters: Array) -> Array:
        return np.append(self._range(parameters[0]), special.expit(parameters[1:]))

    def matrix(self, parameters: Array, distances: Array) -> tuple[Array, Array]:
        """The correlations of different rows, and their logs' slopes in the first parameter."""
        ratios = np.minimum(distances * (1 / (self._range(parameters[0]) + 1e-300)), _NEGLIGIBLE)
        correlations, slopes = self.decay(ratios)
        correlations[correlations < np.exp(-0.999 * _NEGLIGIBLE)] = 0.0
        correlations *= special.expit(-parameters[1]) if self.size > 1 else 1.0
        return correlations, slopes * special.expit(self._top - parameters[0])

    def at(self, parameters: Array) -> "SpatialRoot":
        return SpatialRoot(self, parameters)

    def at_distances(self, parameters: Array, distances: Array) -> Array:
        return self.matrix(parameters, distances)[0]

    def starts(self) -> list[Array]:
        longest = np.log(self._span / self._unit)
        if self.size == 1:
            return [np.array([start]) for start in (-0.7, 0.0, 0.7, 0.6 * longest)]
        ranges, nuggets = np.array([0.15, 0.5, 0.5, 0.8]) * longest, (-1.0, -1.5, 0.7, -0.5)
        return list(np.column_stack([ranges, nuggets]))

    def at_bound(self, parameters: Array) -> Array:
        length, *nugget = self.values(parameters)
        none = self.at_distances(parameters, np.array([self._shortest]))[0] < _SLIGHT
        endless = _SLIGHT * length > self._span
        return np.array([False, *(share < 0.01 * _SLIGHT for share in nugget)]) | none | endless

    def intervals(self, parameters: Array, cov: Array, critical: float) -> Array:
        half = critical * np.sqrt(cov.diagonal())
        return np.column_stack([self.values(parameters - half), self.values(parameters + half)])


def _inverse_roots(matrices: Array) -> Array:
    """L⁻¹ for each, where LLᵀ is the matrix."""
    if (size := matrices.shape[1]) < _ONE_BY_ONE:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    result = matrices.copy()
    with threaded_blas(size >= _THREADED):
        for own in result:  # Fortran's upper triangle is the lower one here.
            if lapack.dpotrf(own.T, overwrite_a=True)[1]:
                raise np.linalg.LinAlgError
            lapack.dtrtri(own.T, overwrite_c=True)
    return result


class SpatialRoot:
    def __init__(self, spatial: Spatial, parameters: Array) -> None:
        self._nugget, self._parts, self.log_det = special.expit(parameters[1:]), [], 0.0
        for rows, distances in spatial.batches:
            matrices, slopes = spatial.matrix(parameters, distances)
            np.einsum("mii->mi", matrices)[:] = 1.0
            inverses = _inverse_roots(matrices)
            if not (pivots := np.einsum("mii->mi", inverses)).max() < 1e6:
                raise np.linalg.LinAlgError
            self.log_det -= 2 * float(np.log(pivots).sum())
            self._parts.append((rows, inverses, matrices, slopes))

    def whiten(self, vectors: Array) -> Array:
        result = np.empty(vectors.shape[::-1])
        for rows, inverses, _, _ in self._parts:
            result[rows] = inverses @ vectors.T[rows]
        return np.ascontiguousarray(result.T)

    def colour(self, vectors: Array) -> Array:
        result = np.empty(vectors.shape[::-1])
        for rows, inverses, matrices, _ in self._parts:
            result[rows] = matrices @ (inverses.swapaxes(1, 2) @ vectors.T[rows])
        return np.ascontiguousarray(result.T)

    def gradient(self, vectors: Array) -> tuple[Array, Array]:
        by_range, by_share, shares = 0.0, 0.0, np.empty(vectors.shape[1])
        for rows, inverses, matrices, slopes in self._parts:
            values, precisions = vectors.T[rows], inverses.swapaxes(1, 2) @ inverses
            solved = precisions @ values
            shares[rows] = (values * solved).sum(axis=2)
            precisions -= solved @ solved.swapaxes(1, 2)
            precisions *= matrices
            by_range += 0.5 * np.vdot(precisions, slopes)
            by_share += 0.5 * (precisions.sum() - np.einsum("mii->", precisions))
        return np.append(by_range, -self._nugget * by_share), shares
