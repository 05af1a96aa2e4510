"""Laplace's approximation on one piece of the rows: the loop between a family and the kernels."""

from math import inf
from typing import NamedTuple

import numpy as np

from ..types import Array, Data, stack
from .clusters import Clusters, Piece
from .modes import LOG_DET, LOWEST, MODE, gradient, newton_step
from .quadrature import Rule, integrate

_MAX_STEPS = 400
_LEAST_CURVATURE = 0.2  # As a share of the prior's. With a concave density it is at least 1.
_NONE = np.zeros(0)


class Modes(NamedTuple):
    """The spherical effects of the largest factor, and the others."""

    u: Array
    v: Array


class RowTerms(NamedTuple):
    """Each row's terms at the modes. `bias` is the slope of ½ log|H| in its η."""

    eta: Array
    scores: Array
    weights: Array
    bias: Array


class Share(NamedTuple):
    """A piece's share of the negative log-likelihood, and of its gradients."""

    value: float
    by_beta: Array
    by_root: Array
    by_parameters: Array
    modes: Modes
    rows: tuple[Array, ...]  # η, the scores, weights, their derivatives, and the leverages.

    def row_terms(self) -> RowTerms:
        eta, scores, weights, weight_derivatives, leverages = self.rows
        return RowTerms(eta, scores, weights, 0.5 * weight_derivatives * leverages)


def _barrier(inverses: Array) -> tuple[float, Array] | None:
    """What keeps a fit away from a mode that is about to vanish, and its slopes in the blocks of H.

    Where the density is not concave, an eigenvalue λ of a level's block can fall to 0. Laplace's
    formula then rises without bound, though the integral does not. So below `_LEAST_CURVATURE`,
    c, log λ is raised by (c/λ − 1)². It returns None if no eigenvalue is so low.
    """
    (levels,) = np.nonzero(np.einsum("laa->l", inverses) * _LEAST_CURVATURE > 1)
    if not len(levels):
        return None
    variances, axes = np.linalg.eigh(inverses[levels])
    excess, slopes = np.maximum(_LEAST_CURVATURE * variances - 1, 0.0), np.zeros(inverses.shape)
    by_eigenvalue = -2 * _LEAST_CURVATURE * excess * variances**2
    slopes[levels] = (axes * by_eigenvalue[:, None]) @ axes.swapaxes(1, 2)
    return float(np.sum(excess**2)), slopes


class PieceProblem:
    """A piece's columns in the kernels' order, with room for their work."""

    def __init__(self, piece: Piece, clusters: Clusters, data: Data, rule: Rule | None) -> None:
        self._piece, self._rule, rows, q = piece, rule, piece.rows, clusters.width
        random = [column for grouping in data.groupings for column in grouping.columns]
        self.z = stack([random[j].take(rows) for j in clusters.columns], len(rows))
        self.x = stack([column.take(rows) for column in data.fixed], len(rows))
        n_levels, n_others, n_dense = piece.clusters[-1].tolist()
        self._u, self._v = np.zeros((3, n_levels, q)), np.zeros((3, n_others))
        self._inverses = np.empty((n_levels, q, q))
        self._progress = np.empty((len(piece.clusters) - 1, 5))
        indices = piece.clusters, piece.levels, piece.links, piece.places
        work = self._inverses, np.empty((2, len(piece.links), q)), np.empty(n_dense)
        self._state = *indices, self._u, self._v, *work

    def evaluate(
        self, beta: Array, root: Array, parameters: Array, start: Modes | None, tolerance: float
    ) -> Share | None:
        """The piece's share, or None if it is not finite. `root` is in the kernels' order."""
        outcome, progress = self._piece.outcome, self._progress
        self._u[MODE], self._v[MODE] = start or (0.0, 0.0)
        base, z = beta @ self.x + outcome.offset, self.z.T @ root
        eta = np.empty(len(base))
        search = base, eta, progress, tolerance, z, *self._state
        newton_step(_NONE, _NONE, _NONE, *search)
        for _ in range(_MAX_STEPS):
            values, scores, weights, weight_derivatives = outcome.derivatives(eta, parameters)
            if (moved := newton_step(values, scores, weights, *search)) <= 0:
                break
        if moved:
            return None

        modes = Modes(self._u[MODE].copy(), self._v[MODE].copy())
        value, log_det = progress[:, LOWEST].sum(), progress[:, LOG_DET].sum()
        results, by_z = np.empty((3, len(eta))), np.empty(z.shape)
        rows, integral = (scores, weights, weight_derivatives), None
        spread = self._inverses, modes.u[:0]
        if self._rule is not None:
            firsts = self._piece.levels[:-1, 0]
            at_modes = firsts, eta, z, modes.u, self._inverses, progress[:, LOWEST]
            integral = integrate(self._rule, outcome, parameters, *at_modes)
            value, spread = integral.value, (integral.covariances, integral.by_modes)
        if weights.min() < 0 and (barrier := _barrier(self._inverses)) is not None:
            log_det, spread = log_det + barrier[0], (spread[0] + barrier[1], spread[1])
        value += 0.5 * log_det + gradient(*rows, *spread, results, by_z, z, *self._state)
        if not abs(value) < inf:
            return None

        (leverages, drifts, by_eta), by_parameters = results, _NONE
        if integral is not None:
            by_eta, by_z = by_eta + integral.by_eta, by_z + integral.by_z
        if len(parameters):
            slopes = outcome.parameter_slopes(eta, parameters)
            direct = -slopes.value.sum(axis=1) if integral is None else integral.by_parameters
            by_parameters = direct + slopes.score @ drifts + 0.5 * (slopes.weight @ leverages)
        kept = eta, *rows, leverages
        return Share(value, self.x @ by_eta, self.z @ by_z, by_parameters, modes, kept)
