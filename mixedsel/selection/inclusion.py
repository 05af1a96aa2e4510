"""Each term's probability of belonging, and the model that keeps a false discovery rate."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from math import exp, inf

import numpy as np
from scipy import special

from ..core import Array
from ..criteria import bits
from .scoring import ScoredModel, Scorer
from .search import Search

_UNEXPLORED = 0.01  # The share of the weight that may be left on models found but not expanded.
_SLIGHT = 5e-4  # A neighbour forecast to have less of the weight than this is not refitted.
_LEADING = 0.02  # From a model with this share, moves of several terms are tried too.
_DOUBTFUL, _FAR = 30, 25.0  # So many of the best model's are, if the forecast is near.
_SMALL_FITS, _OTHER_FITS = 600, 80  # Budgets of refits, for compiled ones and for the others.
_SLOW = 8  # In the first, a fit with correlations or noise terms counts for so many.


class Posterior:
    """Weighs models by exp(−criterion / 2), from the best outwards through their neighbours.

    A term's probability is the weighted mean, over the models expanded, of its probability given
    the rest of that model. That is exact once all are, and nearly so long before.
    """

    def __init__(self, search: Search) -> None:
        scorer, ranked = search.scorer, search.scorer.ranked()
        self._scorer, self._space, self._search = scorer, scorer.space, search
        self._known = {model.support: model for model in ranked}
        self._best = ranked[0].score
        quick = scorer.likelihood.small_form() is not None
        self._budget = (
            _SMALL_FITS if quick and scorer.name not in ("jones_bic", "caic", "cv") else _OTHER_FITS
        )
        self._slow = _SLOW if self._budget == _SMALL_FITS else 1
        self._errors: dict[tuple[int, int], float] = {}  # Of each move's first forecast.
        self._waiting = [(model.score, model.support) for model in ranked]
        self._found = sum(self._weight(model.score) for model in ranked)

    def _weight(self, score: float) -> float:
        return exp(min(0.5 * (self._best - score), 300.0))

    def _score(self, support: int, parent: ScoredModel) -> float:
        """For a model that proves to have no weight worth counting, this is a lower bound."""
        if support not in self._known:
            model = self._scorer.exactly(support, parent.gamma, parent.score + _FAR)
            self._known[support] = model
            slow, usual = support & ~self._space.full, self._scorer.models.engine.refit_cost
            self._budget -= self._slow if slow else usual
            if model.score < inf:
                heappush(self._waiting, (model.score, support))
                self._found += self._weight(model.score)
        return min(self._known[support].score, self._known[support].abandoned)

    def _conditionals(self, model: ScoredModel, mass: float) -> Array:
        """Each term's probability, given the others. `mass` is the weight expanded so far."""
        space, scorer, old = self._space, self._scorer, model.support
        leading = self._weight(model.score) > _LEADING * mass
        forecast, allowed = self._search.forecast(model, leading), scorer.models.allowed
        present = old & ~scorer.models.absorption.by_fixed(old)
        inside = np.array([bool(entry.bit & present) for entry in space.entries])
        changes, moves, base = np.full(len(inside), inf), {}, scorer.penalty(old)
        for place, (bit, *_) in enumerate(space.entries):
            new = space.toggled(old, bit)
            if not bit & space.kept and space.within_caps(new):
                moves[place] = new = allowed(new)
                changes[place] = (
                    self._search.change(forecast, old, new) + scorer.penalty(new) - base
                )
        nearest = set() if mass else set(np.argsort(np.abs(changes), kind="stable")[:_DOUBTFUL])
        for place, new in moves.items():
            bit, guess = space.entries[place].bit, changes[place]
            changes[place] += self._errors.get((bit, bit & old), 0.0)
            if (
                new in self._known
                or model.score + changes[place] < self._best
                or (place in nearest and abs(guess) < _FAR)
                or (mass and self._weight(model.score + changes[place]) > _SLIGHT * mass)
            ):
                changes[place] = self._score(new, model) - model.score
                if new ^ old == bit and changes[place] < inf:
                    self._errors.setdefault((bit, bit & old), changes[place] - guess)
            # A move that takes other terms along only leads on, and an absorbed term is never in.
            if new ^ old != bit or bit & old & ~present:
                changes[place] = inf
        if leading:
            for support in self._search.other_moves(model, forecast):
                self._score(support, model)
        for bit, *_ in space.extras:
            new = old if bit & space.kept else allowed(space.toggled(old, bit))
            change = self._score(new, model) - model.score
            changes = np.append(changes, change if new ^ old == bit else inf)
            inside = np.append(inside, bool(old & bit))
        moved = special.expit(-0.5 * changes)
        return np.where(inside, 1.0 - moved, moved)

    def probabilities(self, enough: Callable[[], bool] = lambda: False) -> Array:
        """The probability of each of the space's entries, and then of each of its extras.

        The walk ends early if the caller has seen `enough`.
        """
        heapify(self._waiting)
        total, mass = np.zeros(len(self._space.entries) + len(self._space.extras)), 0.0
        while self._waiting and (not mass or (self._budget > 0 and not enough())):
            if self._found - mass < _UNEXPLORED * mass:
                break
            score, support = heappop(self._waiting)
            self._budget -= 2 + len(total) // 20
            total += self._weight(score) * self._conditionals(self._known[support], mass)
            mass += self._weight(score)
        return total / mass


def within_fdr(scorer: Scorer, probabilities: Array, fdr: float, best: ScoredModel) -> ScoredModel:
    """The likeliest terms, for as long as their expected share of false ones is at most `fdr`.

    The extras are those of the best model.
    """
    space, models = scorer.space, scorer.models
    doubt = {
        entry.bit: 1.0 - probability
        for entry, probability in zip(space.entries, probabilities, strict=False)
    }
    support, within = space.kept, [space.kept]
    for bit in sorted(doubt, key=doubt.__getitem__):
        larger = space.close(support | bit)
        if (
            larger != support
            and space.within_caps(larger)
            and not (models.allowed(larger) ^ larger) & space.full
        ):
            support = larger
            if np.mean([doubt[member] for member in bits(support & ~space.kept)]) <= fdr:
                within.append(support)
            elif doubt[bit] > fdr:
                break
    for support in reversed(within):
        model = scorer.as_it_is(
            models.allowed(support | best.support & space.all_extras), best.gamma
        )
        for bar in space.bars:
            if (other := models.allowed(model.support | bar.bit)) != model.support:
                rival = scorer.as_it_is(other, model.gamma, model.score)
                model = min(model, rival, key=lambda candidate: candidate.score)
        if model.score < inf:
            return model
    return best
