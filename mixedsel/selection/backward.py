"""Fits under a weak prior, and backward elimination by them.

With more effects than rows, ML sets variances and σ² to zero almost at random, and ranks the terms
badly. A weak prior gives stable estimates of each term's share of the variance of y.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.compiled import descent_step
from ..core.fitting import diagonal_covariance
from ..core.relaxation import Objective
from ..criteria import columns_of
from .scoring import Scorer

_STEPS = 20  # About how many steps lead from the full model to the empty one.
_NOISE_FLOOR = 1e-3  # For σ², as a share of the variance of y.


class WorkingEstimates(NamedTuple):
    """Estimates for all terms in the search's coordinates.

    Each random term has one variance, which is not relative to σ².
    """

    beta: Array
    variances: Array
    scale: float


class PosteriorMode:
    """The posterior mode if the k effects have β ~ N(0, 1/k) and γ ~ Gamma(2, rate k)."""

    def __init__(
        self, scorer: Scorer, support: int, start: WorkingEstimates | None, steps: int
    ) -> None:
        self.support, self._scorer = support, scorer
        space, models = scorer.space, scorer.models
        fixed, self.places = space.members(support)
        self.columns = columns_of(space.fixed, fixed)
        (random,) = np.nonzero(np.isin(models.random_owners, self.places))
        likelihood = scorer.likelihood.restrict(self.columns, random)
        covariance = diagonal_covariance(tuple([models.widths[j] for j in self.places]))
        self.objective = objective = Objective(
            likelihood, covariance, _NOISE_FLOOR if models.overparameterised else None
        )
        p, k = objective.p, max(objective.p + objective.q, 1)
        if start is None:
            x = objective.pack(np.zeros(p), np.full(objective.q, 1.0 / k), 1.0 / k)
        else:
            x = objective.pack(start.beta[self.columns], start.variances[self.places], start.scale)
        rate, unbounded = objective.coupling(k)[p:], np.full(len(x), -np.inf)
        self.x, self.units = x, np.ones(len(x))
        for _ in range(steps):
            if (here := objective.at(x)).value == np.inf:
                return
            curvature = here.curvature()
            self.x, self.units = x, curvature.units
            gradient = curvature.gradient + np.concatenate([k * x[:p], rate - 1.0 / x[p:]])
            information = curvature.fisher()
            information.flat[:: len(x) + 1] += np.concatenate([np.full(p, k), x[p:] ** -2])
            move, gain = descent_step(gradient, None, information, unbounded)
            move[p:] = np.maximum(move[p:], -0.75 * x[p:])
            x = x + move
            if not gain > 0.1:
                break
        # The last step is not evaluated, which saves a third of the work. With several factors
        # such a point may not factor at all, so there the fit stays at the one before.
        if likelihood.exact_fisher:
            self.x = x

    def estimates(self, x: Array) -> WorkingEstimates:
        """A point of this sub-model's objective, spread over all terms."""
        objective, scorer = self.objective, self._scorer
        beta, variances = np.zeros(scorer.likelihood.n_fixed), np.zeros(len(scorer.space.random))
        beta[self.columns] = x[: objective.p]
        variances[self.places] = x[objective.p : objective.p + objective.q]
        return WorkingEstimates(beta, variances, objective.scale(x))


def eliminate(scorer: Scorer, fit: PosteriorMode, together: bool) -> None:
    """Drop the terms with the least share, a few at a time, and score each model on the way.

    If `together`, a term's fixed and random effects are ranked by their sum and leave as one.
    """
    space = scorer.space
    units = [[space.position[e.bit] for e in family] for family in space.families.values()]
    if not together:
        units = [[place] for unit in units for place in unit]
    units = [unit for unit in units if any(space.entries[j].bit & fit.support for j in unit)]
    masks = [sum(space.entries[j].bit for j in unit) for unit in units]
    stride = ceil(len(units) / _STEPS)
    while fit.support & space.full & ~space.kept:
        beta, variances, scale = estimates = fit.estimates(fit.x)
        scorer.proposed(
            fit.support,
            variances[scorer.models.random_owners] / scale,
            scorer.lowest,
        )
        shares = np.append(
            np.bincount(scorer.models.owners, beta**2) / np.bincount(scorer.models.owners),
            variances,
        ).tolist()
        ranked = sorted(
            (sum([shares[j] for j in unit]), mask)
            for unit, mask in zip(units, masks, strict=True)
            if mask & fit.support
        )
        support = fit.support
        for _ in range(stride):  # Only a term that nothing else needs can go.
            leaving = (
                mask
                for _, mask in ranked
                if mask & support and space.without(support, mask) == support & ~mask
            )
            support &= ~next(leaving, 0)
        fit = PosteriorMode(scorer, support, estimates, 2)
