"""Laplace's approximation for one grouping factor: the loop between a family and the kernels."""

from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np

from ..families import Outcome
from ..likelihoods import group_order
from ..types import Array, Data, Grouping, stack
from .modes import LOG_DET, LOWEST, MODE, gradient, newton_step
from .quadrature import Rule, integrate
from .share import MAX_STEPS, Share, barrier, parameter_slopes

_PART = 2**14  # Rows in the piece that one thread takes.
_NONE = np.zeros(0)


class Levels(NamedTuple):
    """Some whole levels: their rows of the data, and where each begins among those."""

    rows: Array
    outcome: Outcome
    bounds: Array


def split_levels(grouping: Grouping, outcome: Outcome) -> list[Levels]:
    codes, order = grouping.codes, group_order(grouping.codes)
    order = np.arange(len(codes)) if order is None else order
    bounds = np.append(0, np.cumsum(np.bincount(codes, minlength=grouping.n_levels)))
    cuts = np.unique([*np.searchsorted(bounds, range(0, len(codes), _PART)), grouping.n_levels])
    parts = [bounds[first : last + 1] for first, last in pairwise(cuts)]
    return [Levels(rows := order[b[0] : b[-1]], outcome.take(rows), b - b[0]) for b in parts]


class OneFactorPiece:
    """The columns of some levels in the kernels' order, with room for their work."""

    def __init__(self, levels: Levels, data: Data, rule: Rule | None) -> None:
        self._levels, self._rule, self.rows = levels, rule, levels.rows
        random = [column for grouping in data.groupings for column in grouping.columns]
        self.z = stack([column.take(self.rows) for column in random], len(self.rows))
        self.x = stack([column.take(self.rows) for column in data.fixed], len(self.rows))
        count, q = len(levels.bounds) - 1, len(random)
        self._u, self._inverses = np.zeros((3, count, q)), np.empty((count, q, q))
        self._progress = np.empty((count, 5))

    def evaluate(
        self, beta: Array, root: Array, parameters: Array, start: Share | None, tolerance: float
    ) -> Share | None:
        (_, outcome, bounds), progress = self._levels, self._progress
        self._u[MODE] = 0.0 if start is None else start.modes
        base, z = beta @ self.x + outcome.offset, self.z.T @ root
        eta, state = np.empty(len(base)), (z, bounds, self._u, self._inverses)
        search = base, eta, progress, tolerance, *state
        newton_step(_NONE, _NONE, _NONE, *search)
        for _ in range(MAX_STEPS):
            values, scores, weights, weight_derivatives = outcome.derivatives(eta, parameters)
            if (moved := newton_step(values, scores, weights, *search)) <= 0:
                break
        if moved:
            return None

        modes = self._u[MODE].copy()
        value, log_det = progress[:, LOWEST].sum(), progress[:, LOG_DET].sum()
        results, by_z = np.empty((3, len(eta))), np.empty(z.shape)
        rows, integral = (scores, weights, weight_derivatives), None
        spread = self._inverses, modes[:0]
        if self._rule is not None:
            at_modes = bounds[:-1], eta, z, modes, self._inverses, progress[:, LOWEST]
            integral = integrate(self._rule, outcome, parameters, *at_modes)
            value, spread = integral.value, (integral.covariances, integral.by_modes)
        if weights.min() < 0 and (added := barrier(self._inverses)) is not None:
            log_det, spread = log_det + added[0], (spread[0] + added[1], spread[1])
        value += 0.5 * log_det + gradient(*rows, *spread, results, by_z, *state)
        if not abs(value) < inf:
            return None

        (leverages, drifts, by_eta), direct = results, None
        if integral is not None:
            by_eta, by_z, direct = (
                by_eta + integral.by_eta,
                by_z + integral.by_z,
                integral.by_parameters,
            )
        by_parameters = parameter_slopes(outcome, parameters, (eta, drifts, leverages), direct)
        kept = eta, *rows, leverages
        return Share(value, self.x @ by_eta, self.z @ by_z, by_parameters, modes, kept)
