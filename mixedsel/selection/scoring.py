"""Refitting supports by ML and scoring them, each at most once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, log

import numpy as np

from ..core import Array
from ..core.fitting import RUNAWAY, Covariance, Profile, diagonal_covariance, refit
from ..core.likelihoods import Likelihood, fits_exactly, overparameterised
from ..criteria import (
    SIZE_PENALTIES,
    CriterionInputs,
    Fold,
    ModelSpace,
    columns_of,
    criterion,
    effective_size,
    integrated_penalty,
    termwise_coordinates,
)
from ..estimation import FullRankModel


@dataclass(frozen=True, slots=True)
class ScoredModel:
    """A support's ML fit; `variances` has one for every random term, relative to σ².

    The score is infinite for a model that cannot be estimated or is not allowed. It is also
    infinite, with `abandoned` set, if the fit was given up as unable to reach that score.
    """

    support: int
    deviance: float
    variances: Array
    score: float
    abandoned: float = inf


class Scorer:
    """The likelihood in the search's coordinates, where a random term has one variance."""

    def __init__(self, full_rank: FullRankModel, space: ModelSpace, name: str) -> None:
        self.design, self.space, self.name = full_rank.design, space, name
        self.coordinates = termwise_coordinates(full_rank.likelihood, space, search=True)
        self.likelihood = self.coordinates.apply(full_rank.likelihood)
        self.covariance = diagonal_covariance(tuple(len(entry.columns) for entry in space.random))
        widths = [len(entry.columns) for entry in space.fixed]
        self.owners = np.repeat(np.arange(len(widths)), widths)  # The term of each column of X.
        self.overparameterised = overparameterised(full_rank.likelihood)
        self._integrated = self.overparameterised and name == "adaptive_bic"
        self.folds: Sequence[Fold] = ()
        self.visited: dict[int, ScoredModel] = {}
        self.lowest = inf
        self.unsettled = inf  # The lowest score that a fit had reached when it failed to converge.
        self._shift = 2 * self.likelihood.nobs * log(self.coordinates.y_unit)
        self._penalties: dict[int, float] = {}
        self._spare: dict[bytes, int] = {}
        self._levels = np.repeat(self.likelihood.n_levels, self.likelihood.widths)

    def penalty(self, support: int) -> float:
        """What the criterion adds to the deviance; AIC's stands in if that depends on the fit."""
        if support not in self._penalties:
            k = self.space.n_parameters(support) + (not self.likelihood.known)
            rule = SIZE_PENALTIES.get(self.name, SIZE_PENALTIES["aic"])
            self._penalties[support] = rule(k, self.likelihood.nobs, self.space, support)
        return self._penalties[support]

    def columns(self, support: int) -> tuple[Array, Array]:
        fixed, random = self.space.members(support)
        return columns_of(self.space.fixed, fixed), columns_of(self.space.random, random)

    def restricted(self, support: int) -> tuple[Array, list[int], Likelihood, Covariance]:
        """A support's columns of X, the places of its variances, its likelihood and its Γ."""
        space = self.space
        fixed, places = space.members(support)
        columns = columns_of(space.fixed, fixed)
        covariance = diagonal_covariance(tuple([len(space.random[j].columns) for j in places]))
        likelihood = self.likelihood.restrict(columns, columns_of(space.random, places))
        return columns, places, likelihood, covariance

    def score(self, support: int, start: Array, to_beat: float = inf) -> ScoredModel:
        """Fit and score a support, less any variances that come out as zero."""
        old = self.visited.get(support)
        if old is not None and to_beat <= old.abandoned:
            return old
        result = self._fit(support, start if old is None else old.variances, to_beat)
        known = self.visited.get(result.support)
        if known is None or result.score < known.score - 1e-6 or known.score == inf:
            self.visited[result.support] = known = result
        self.visited[support], self.lowest = known, min(self.lowest, known.score)
        return known

    def _fit(self, support: int, start: Array, to_beat: float) -> ScoredModel:
        space = self.space
        members, places = space.members(support)
        fixed, random = columns_of(space.fixed, members), columns_of(space.random, places)
        if self._unbounded(support, fixed, random):
            return ScoredModel(support, np.nan, start, inf)
        needed = inf
        if self.name in SIZE_PENALTIES:
            # An integrated penalty can give back some of what the deviance loses.
            reach = to_beat + len(fixed) * self._integrated
            needed = 0.5 * (reach - self.penalty(support) - self._shift)
        widths = tuple([len(space.random[j].columns) for j in places])
        fit = refit(self.likelihood, fixed, random, widths, start[places], needed)
        variances = np.zeros(len(start))
        variances[places] = fit.theta
        if not fit.converged:
            if fit.value - fit.residual > needed:
                return ScoredModel(support, np.nan, variances, inf, abandoned=to_beat)
            if fit.theta.max(initial=0.0) < RUNAWAY and space.within_caps(support):
                reached = 2 * fit.value + self._shift + self.penalty(support)
                self.unsettled = min(
                    self.unsettled, reached if self.name in SIZE_PENALTIES else inf
                )
            return ScoredModel(support, np.nan, start, inf)

        if zeros := sum(
            [
                space.random[j].bit
                for j, theta in zip(places, fit.theta.tolist(), strict=True)
                if not theta
            ]
        ):
            support = space.close(support & ~zeros | space.kept)
            if self._unbounded(support, *self.columns(support)):
                return ScoredModel(support, np.nan, start, inf)
        deviance = 2 * fit.value + self._shift
        if not space.within_caps(support):
            return ScoredModel(support, deviance, variances, inf)
        if self.name in SIZE_PENALTIES:
            score = deviance + self.penalty(support)
            if self._integrated:
                score += integrated_penalty(
                    fit.gram, space.n_parameters(support), self.likelihood.nobs
                )
            return ScoredModel(support, deviance, variances, score)
        model = ScoredModel(support, deviance, variances, inf)
        return replace(model, score=self.criteria(model, [self.name])[0])

    def _unbounded(self, support: int, fixed: Array, random: Array) -> bool:
        """Whether X has as many columns as Z leaves rows, so that y may be fitted exactly.

        The count errs on the safe side, so the smallest model is excluded only if it really is.
        """
        likelihood = self.likelihood
        if len(fixed) >= likelihood.nobs:
            return True
        if likelihood.known or likelihood.nobs - self._levels[random].sum() > len(fixed):
            return False
        if support == self.space.kept:
            return fits_exactly(likelihood.restrict(fixed, random))
        if (key := random.tobytes()) not in self._spare:
            self._spare[key] = likelihood.restrict(fixed[:0], random).within()[0]
        return 0 < self._spare[key] <= len(fixed)

    def criteria(self, model: ScoredModel, names: Sequence[str]) -> list[float]:
        if np.isnan(model.deviance):
            return [np.nan] * len(names)
        _, places, likelihood, covariance = self.restricted(model.support)
        profile = Profile(likelihood, covariance, False, model.variances[places])
        columns = self.columns(model.support)

        def jones_size() -> float:
            relative = (
                self.coordinates.random
                @ self.covariance.matrix(model.variances)
                @ self.coordinates.random.T
            )
            return effective_size(self.design.data, relative)

        def folds() -> list[Fold]:
            return [
                (train.restrict(*columns), test.restrict(*columns)) for train, test in self.folds
            ]

        def gram() -> Array:
            return profile.point.gram() / profile.scale

        inputs = CriterionInputs(
            self.space, model.support, jones_size, folds, gram if self.overparameterised else None
        )
        return [criterion(name, model.deviance, profile, inputs) for name in names]

    def ranked(self) -> list[ScoredModel]:
        """Every distinct model that has a score, best first."""
        models = [
            m for support, m in self.visited.items() if m.support == support and m.score < inf
        ]
        return sorted(models, key=lambda model: (round(model.score, 6), model.support.bit_count()))
