"""Proposing supports: penalised fits along a path of λ, each started from the one before.

The path runs in units of a typical standard error, one for the coefficients and one for the
variances. So η = 1 matches the likelihood's own curvature whatever the size of the data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.relaxation import Objective, Penalty, SolverOptions, solve
from ..estimation import TermPenalty
from .backward import PosteriorMode, WorkingEstimates
from .scoring import ScoredModel, Scorer

_LADDER = np.geomspace(1.0, 1e12, 160)


class Resolution(NamedTuple):
    """A step aims to drop one in `steps` of the terms, and raises λ by at most `stride` times."""

    etas: tuple[float, ...]
    steps: int
    stride: float


FINE, COARSE = Resolution((0.1, 1.0), 16, 3.0), Resolution((1.0,), 8, 30.0)


class Step(NamedTuple):
    """One penalised fit, and the ML refit of its support."""

    eta: float
    lam: float
    estimates: WorkingEstimates
    converged: bool
    iterations: int
    refit: ScoredModel


class PenaltyPath:
    """The penalised problem on the terms of a pilot fit."""

    def __init__(
        self,
        scorer: Scorer,
        pilot: PosteriorMode,
        penalty: Penalty,
        settings: SolverOptions,
        resolution: Resolution,
    ) -> None:
        self._scorer, self._pilot, self._settings = scorer, pilot, settings
        self._resolution = resolution
        self._entries = [entry for entry in scorer.space.entries if entry.bit & pilot.support]
        objective, information = pilot.objective, pilot.units
        p, q, covariance = objective.p, objective.q, objective.covariance
        widths = [1 if entry.side else len(entry.columns) for entry in self._entries]
        # Sums of squares over a term's columns do not depend on how the term is coded.
        per_term = np.bincount(
            np.repeat(range(len(widths)), widths), information[: p + q] ** 2
        ) / np.maximum(widths, 1)
        fixed, random = (
            float(np.sqrt(np.median(part))) if len(part) else 1.0
            for part in np.split(per_term, [len(widths) - q])
        )
        self._units = np.repeat([fixed, random, 1.0], [p, q, objective.size - p - q])
        rescaled = objective.likelihood.transform(
            np.diag(np.append(np.full(p, 1.0 / fixed), 1.0)), np.eye(covariance.q) / np.sqrt(random)
        )
        self._objective = Objective(rescaled, covariance, objective.floor)
        self._penalised = TermPenalty(penalty, scorer.space, self._entries, widths, self._objective)
        self._penalised.adapt(pilot.x * self._units)

    def _next_lam(self, x: Array, lam: float, eta: float) -> float | None:
        """The λ at which the prox of x would drop the next few terms; None if none is left."""
        penalised = self._penalised
        sizes, ladder = penalised.sizes(x), lam * _LADDER
        lams = np.outer(ladder, penalised.weights)
        shrunk = penalised.penalty.prox(np.tile(sizes, len(ladder)), lams.ravel(), 1.0 / eta)
        left = np.count_nonzero(np.reshape(shrunk, lams.shape), axis=1)
        wanted = max(left[0] - ceil(len(sizes) / self._resolution.steps), left[-1])
        return None if left[0] <= wanted else float(ladder[np.argmax(left <= wanted)])

    def steps(self, eta: float, lams: Sequence[float] | None) -> Iterator[Step]:
        """The path's steps, from the pilot fit to the smallest model."""
        scorer, penalised, units = self._scorer, self._penalised, self._units
        settings = replace(self._settings, eta=eta, allow_floor=True)
        here, given = self._objective.at(self._pilot.x * units), iter(sorted(lams or ()))
        lam = next(given) if lams else (self._next_lam(here.x, 1e-4 * eta, eta) or 0.0) / 3
        for number in range(len(lams) if lams else 4 * self._resolution.steps):
            solution = solve(here, penalised.regularizer(lam, lam), settings, warm=number > 0)
            here, w = solution.last.at, solution.last.w
            present = zip(self._entries, np.bincount(penalised.owners, w != 0), strict=False)
            support = sum(entry.bit for entry, there in present if there) | scorer.space.kept
            _, variances, scale = self._pilot.estimates(here.x / units)
            refit = scorer.proposed(
                scorer.space.close(support),
                variances[scorer.models.random_owners] / scale,
            )
            sparse = self._pilot.estimates(w / units)
            yield Step(eta, lam, sparse, solution.converged, len(solution.history), refit)
            following = next(given, None) if lams else self._next_lam(here.x, lam, eta)
            if following is None:
                return
            lam = following if lams else min(following, self._resolution.stride * lam)
