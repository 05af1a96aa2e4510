"""Refitting supports by ML and scoring them, each at most once."""

from dataclasses import dataclass
from math import inf, nan

import numpy as np

from ..core import Array
from ..core.engines import Shape
from ..core.fitting import RUNAWAY
from ..core.likelihoods import Likelihood, fits_exactly
from ..criteria import (
    SIZE_PENALTIES,
    CandidateFit,
    CandidateModels,
    integrated_penalty,
)

# For `bayes`, about what a term and any further parameter add, and the least that a term does.
_TYPICAL_TERM, _TYPICAL_PARAMETER, _LEAST_TERM = 4.5, 2.5, 2.0
_MOST_SHORTFALL = 10.0  # In deviance, by which a stalled fit is taken to have missed its maximum.
_CLOSE = 1.0  # A rough fit whose score is this near the lowest is refined.


@dataclass(frozen=True, slots=True)
class ScoredModel:
    """A support's ML fit; `gamma` is a start for its neighbours.

    The score is infinite for a model that cannot be estimated or is not allowed. It is also
    infinite, with `abandoned` set, if the fit was given up as unable to reach that score.
    """

    support: int
    gamma: Array
    score: float = inf
    fit: CandidateFit | None = None
    abandoned: float = inf

    @property
    def deviance(self) -> float:
        return nan if self.fit is None else self.fit.deviance


class Scorer:
    def __init__(self, models: CandidateModels, name: str) -> None:
        self.models, self.name = models, name
        self.space = models.space
        self.visited: dict[int, ScoredModel] = {}  # What `score` gave, perhaps a smaller model.
        self._weighed: dict[int, ScoredModel] = {}  # What `exactly` gave.
        self.lowest = inf
        self.unsettled = inf  # The lowest score that a fit which did not converge might have.
        self._integrated = models.overparameterised and name == "adaptive_bic"
        self._penalties: dict[int, float] = {}
        self._spare: dict[bytes, int] = {}
        self._levels = np.repeat(self.likelihood.n_levels, self.likelihood.widths)

    @property
    def likelihood(self) -> Likelihood:
        return self.models.likelihood

    def penalty(self, support: int) -> float:
        """What the criterion adds to the deviance, or a guess at it if that depends on the fit."""
        if support not in self._penalties:
            space, k = self.space, self.models.n_parameters(support)
            if self.name == "bayes":
                terms = (support & space.full & ~space.kept).bit_count()
                size = _TYPICAL_TERM * terms + _TYPICAL_PARAMETER * (k - terms)
                self._penalties[support] = size - 2 * self.models.prior(support)
            else:
                rule, k = SIZE_PENALTIES.get(self.name, SIZE_PENALTIES["aic"]), k + 1
                k -= self.likelihood.known
                self._penalties[support] = rule(k, self.likelihood.nobs, space, support)
        return self._penalties[support]

    def _least_penalty(self, support: int, shape: Shape) -> float:
        if self.name == "bayes":
            terms = (support & self.space.full & ~self.space.kept).bit_count()
            more = sum([self.space.n_correlations(support, bar) for bar in self.space.bars])
            return _LEAST_TERM * terms + 0.5 * more - 2 * self.models.prior(support)
        if self.name not in SIZE_PENALTIES:
            return -inf
        # An integrated penalty can give back some of what the deviance loses.
        return self.penalty(support) - len(shape.fixed) * self._integrated

    def score(self, support: int, start: Array, to_beat: float = inf) -> ScoredModel:
        """Fit and score a support, less any variances that come out as zero."""
        old = self.visited.get(support)
        if old is not None and to_beat <= old.abandoned:
            return old
        if (allowed := self.models.allowed(support)) != support:
            self.visited[support] = self.score(allowed, start, to_beat)
            return self.visited[support]
        result = self.as_it_is(support, start if old is None else old.gamma, to_beat, smaller=True)
        known = self.visited.get(result.support)
        if known is None or result.score < known.score - 1e-6 or known.score == inf:
            self.visited[result.support] = known = result
        self._record(support, known)
        return known

    def _record(self, support: int, model: ScoredModel) -> None:
        self.visited[support], self.lowest = model, min(self.lowest, model.score)

    def proposed(self, support: int, start: Array, to_beat: float = inf) -> ScoredModel:
        """`score` for a step of a path, which passes over what is likely to separate binary data.

        That is half as many effects as rows. The local search may still go there.
        """
        space, design = self.space, self.models.design
        if design.spec.family.largest_variance < inf and support & space.full & ~space.kept:
            shape = self.models.shape(support & ~space.kept)
            if 2 * (len(shape.fixed) + self._levels[shape.random].sum()) >= design.trials.sum():
                return ScoredModel(support, start)
        return self.score(support | space.all_extras, start, to_beat)

    def exactly(self, support: int, start: Array, to_beat: float = inf) -> ScoredModel:
        """The score of this very support. It joins the ranking unless a variance of it is zero."""
        known = self.visited.get(support)
        if known is not None and known.support == support and known.abandoned == inf:
            return known
        if support not in self._weighed:
            model = self._weighed[support] = self.as_it_is(support, start, to_beat)
            if model.fit is not None and self.models.without_zeros(model.fit) == support:
                self._record(support, model)
        return self._weighed[support]

    def restart(self, model: ScoredModel) -> None:
        """Fit the model from other starts too, and keep any better optimum."""
        fit = self.models.thorough_fit(model.support, model.gamma)
        if fit.refit.converged and fit.deviance < model.deviance - 1e-4:
            better = ScoredModel(model.support, self.models.gamma(fit), self.judge(fit), fit)
            self._record(model.support, better)

    def as_it_is(
        self, support: int, start: Array, to_beat: float = inf, smaller: bool = False
    ) -> ScoredModel:
        """The score of this very support, unless a `smaller` one with the same fit may stand in."""
        space, models = self.space, self.models
        shape = models.shape(support)
        if self._unbounded(support, shape):
            return ScoredModel(support, start)
        needed = to_beat - self._least_penalty(support, shape)
        if self.name == "bayes" and support & space.correlations and to_beat < inf:
            needed = min(needed, models.needed_deviance(support, start, to_beat))
        fit = models.fit(support, start, needed if needed == needed else inf, shape)
        found, gamma = fit.refit, models.gamma(fit)
        if models.engine.separates(shape, found.theta):
            return ScoredModel(support, start)
        if not found.converged:
            if fit.deviance - 2 * found.residual > needed:
                return ScoredModel(support, gamma, abandoned=to_beat)
            if found.theta.max(initial=0.0) < RUNAWAY and space.within_caps(support):
                known = self.name in SIZE_PENALTIES or self.name == "bayes"
                self.unsettled = min(
                    self.unsettled, fit.deviance + self.penalty(support) if known else inf
                )
            return ScoredModel(support, start)
        if smaller and (less := self.models.without_zeros(fit)) != support:
            return self.score(less, gamma)
        score = self.judge(fit) if space.within_caps(support) else inf
        self.unsettled = min(self.unsettled, score - min(2 * found.residual, _MOST_SHORTFALL))
        if score < self.lowest + _CLOSE and (refined := models.refined(fit)) is not fit:
            return ScoredModel(support, models.gamma(refined), self.judge(refined), refined)
        return ScoredModel(support, gamma, score, fit)

    def judge(self, fit: CandidateFit) -> float:
        if self.name == "bayes":
            return fit.deviance + self.models.bayes_penalty(fit)
        if self.name not in SIZE_PENALTIES:
            return self.models.criteria(fit, [self.name])[0]
        score = fit.deviance + self.penalty(fit.support)
        if self._integrated:
            count = len(fit.shape.fixed) + min(len(fit.shape.random), fit.shape.covariance.size)
            score += integrated_penalty(fit.refit.gram, count, self.likelihood.nobs)
        return score

    def _unbounded(self, support: int, shape: Shape) -> bool:
        """Whether X has as many columns as Z leaves rows, so that y may be fitted exactly.

        The count errs on the safe side, so the smallest model is excluded only if it really is.
        """
        likelihood, fixed, random = self.likelihood, shape.fixed, shape.random
        if len(fixed) >= likelihood.nobs:
            return True
        if likelihood.known or likelihood.nobs - self._levels[random].sum() > len(fixed):
            return False
        if support == self.space.kept:
            return fits_exactly(likelihood.restrict(fixed, random))
        if (key := random.tobytes()) not in self._spare:
            self._spare[key] = likelihood.restrict(fixed[:0], random).within()[0]
        return 0 < self._spare[key] <= len(fixed)

    def has_below(self, score: float) -> bool:
        return self.lowest < score

    def weighed(self) -> list[ScoredModel]:
        """`ranked`, with the models that are not in it because a variance came out as zero."""
        models = self._weighed | {model.support: model for model in self.ranked()}
        return sorted((m for m in models.values() if m.score < inf), key=lambda m: m.score)

    def ranked(self) -> list[ScoredModel]:
        """Every distinct model that has a score, best first."""
        models = [
            m for support, m in self.visited.items() if m.support == support and m.score < inf
        ]
        return sorted(models, key=lambda model: (round(model.score, 6), model.support.bit_count()))
