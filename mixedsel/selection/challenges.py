"""The rivals that a reviewer would think of, and that moves of single terms may never reach."""

from collections.abc import Callable
from math import inf

from ..core.fitting import scant
from .scoring import ScoredModel, Scorer
from .together import best_by_elimination, best_pair, best_slope_pairs

_NEAR = 6.0  # A rival this close to the best is fitted to the end, and may lead somewhere else.
_LEADERS = 20
_MOST_CORRELATED = 30  # Columns of a bar, beyond which its fit as offered would take minutes.


class Challenges:
    """`descend` runs the local search from a model."""

    def __init__(self, scorer: Scorer, descend: Callable[[ScoredModel], None]) -> None:
        self._scorer, self._space, self._descend = scorer, scorer.space, descend
        self._tried_as_offered, self._restarted = False, set[int]()

    def run(self, best: ScoredModel) -> None:
        """Score the rivals of this model, which leaves any better one first in the ranking."""
        assert best.fit is not None
        scorer = self._scorer
        pairs = list(best_slope_pairs(scorer, best.fit))
        if not self.try_every_fixed_term(best):
            pairs.append(best_pair(scorer, best.fit))
        for support, change in pairs:
            if change + scorer.penalty(support) - scorer.penalty(best.support) < 0:
                self._try(support, best, best)
        if not self._tried_as_offered:  # Once is enough, since the best only gets better.
            self._tried_as_offered = True
            self._try_as_offered(best)
        self._restart_leaders()

    def _try(self, support: int, near: ScoredModel, best: ScoredModel) -> None:
        if self._space.within_caps(support):
            model = self._scorer.score(support, near.gamma, best.score + _NEAR)
            if model.score < best.score + _NEAR:
                self._descend(model)

    def try_every_fixed_term(self, best: ScoredModel) -> bool:
        """Try all fixed terms with the best model's random part, and then their best subset.

        It returns whether the rows were ample for that.
        """
        scorer, space = self._scorer, self._space
        support = space.close(best.support | sum(entry.bit for entry in space.fixed))
        ample = 2 * scorer.likelihood.n_fixed < scorer.likelihood.nobs
        whole = scorer.score(support, best.gamma, inf if ample else best.score + _NEAR)
        if whole.fit is not None:
            self._try(best_by_elimination(scorer, whole.fit), whole, best)
        return ample and whole.fit is not None

    def _try_as_offered(self, best: ScoredModel) -> None:
        scorer, space = self._scorer, self._space
        support = scorer.models.allowed(space.as_written)
        widest = max([space.n_columns(bar.terms) for bar in space.bars], default=0)
        if widest <= _MOST_CORRELATED and space.within_caps(support):
            scorer.score(support, best.gamma, best.score + _NEAR)

    def _restart_leaders(self) -> None:
        """Refit the best models from other starts: with few groups there may be several optima."""
        scorer = self._scorer
        leaders = scorer.ranked()[:_LEADERS]
        for model in leaders:
            assert model.fit is not None
            correlated = model.support & self._space.correlations
            near = model.score < leaders[0].score + _NEAR
            if correlated and near and model.support not in self._restarted:
                self._restarted.add(model.support)
                if scant(scorer.likelihood.restrict(model.fit.shape.fixed, model.fit.shape.random)):
                    scorer.restart(model)
