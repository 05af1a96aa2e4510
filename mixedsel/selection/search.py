"""The local search: from the best models so far, move terms while the criterion falls."""

from collections.abc import Iterator
from itertools import product
from math import inf

import numpy as np

from ..criteria import bits
from .challenges import Challenges
from .forecast import Forecast, Forecaster
from .scoring import ScoredModel, Scorer

_STARTS, _CLOSE = 3, 2.0
_SLACK = 8.0  # A move is refitted unless it is forecast to lose more than this,
_REFITS = 25  # or this many with better forecasts have already failed.
_RIVALS = 6.0  # Fits this close to the current one are finished, to be listed as candidates.
_OTHERS = 6
_FEW_CORRELATIONS = 10  # So few are tried on the best model, whatever their forecast.
_ADDITIONS = 30  # Of the terms that are out, how many are considered at each step.


class Search:
    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self._space = scorer, scorer.space
        self.forecast = Forecaster(scorer)
        self._left: set[int] = set()  # The supports that some descent has been through.
        self.challenges, space = Challenges(scorer, self.descend), self._space
        self._random = sum(entry.bit for entry in space.random) | space.correlations
        self._families = [[entry.bit for entry in family] for family in space.families.values()]
        self._family_of = np.full(len(space.entries), len(self._families))
        for number, family in enumerate(self._families):
            self._family_of[[space.position[bit] for bit in family]] = number

    def run(self) -> None:
        """Descend from the best few models and their close rivals, until no challenge succeeds."""
        starts, challenged = self.scorer.ranked()[:_STARTS], None
        while True:
            for start in starts:
                self.descend(start)
            self._try_correlations()
            self.try_extras(descend=True)
            if starts := self._close_rivals():
                continue
            if (best := self.scorer.ranked()[0]) is challenged:
                return
            self.challenges.run(challenged := best)
            starts = self._close_rivals()

    def _close_rivals(self) -> list[ScoredModel]:
        """The best model and those near it, unless a descent has been through them."""
        leading = self.scorer.ranked()[:_STARTS]
        close = (model for model in leading if model.score <= leading[0].score + _CLOSE)
        return [model for model in close if model.support not in self._left]

    def try_extras(self, descend: bool) -> None:
        """Switch each extra; a slope may have to come or go with it."""
        scorer, space, tried = self.scorer, self._space, None
        while space.all_extras & ~space.kept and (best := scorer.ranked()[0]) is not tried:
            for bit in bits(space.all_extras & ~space.kept):
                other = scorer.score(space.toggled(best.support, bit), best.gamma)
                spare = any(entry.bit & ~other.support for entry in space.random)
                if descend and other.score < (inf if spare else best.score + _SLACK):
                    self.descend(other)
            tried = best

    def _try_correlations(self) -> None:
        """A score test sees too little of a large correlation, or of a factor's covariances."""
        space, scorer = self._space, self.scorer
        best = scorer.ranked()[0]
        others = [best.support ^ bar.bit for bar in space.bars]
        for bar, entry in product(space.bars, space.random):
            if entry.bit & bar.terms & ~best.support and (
                len(entry.columns) > 1 or best.support & bar.bit
            ):
                others.append(space.close(best.support | entry.bit) | bar.bit)
        for support in map(scorer.models.allowed, others):
            count = sum(space.n_correlations(support, bar) for bar in space.bars)
            if count <= _FEW_CORRELATIONS and space.within_caps(support):
                scorer.score(support, best.gamma, best.score + _CLOSE)

    def descend(self, current: ScoredModel, held: int = 0) -> None:
        """Move while the criterion falls. The terms in `held` stay in, or stay out."""
        while current.support not in self._left:
            self._left.add(old := current.support)
            moves = [move for move in self._ranked_moves(current) if not (move[1] ^ old) & held]
            for forecast, support in moves[:_REFITS]:
                if forecast > _SLACK:
                    break
                model = self.scorer.score(support, current.gamma, current.score + _RIVALS)
                if model.score < current.score - 1e-7 and not (model.support ^ old) & held:
                    current = model
                    break

    def improved(self, current: ScoredModel) -> ScoredModel:
        """A quick descent, which refits only the move that is forecast to gain most."""
        while current.fit is not None and (moves := self._ranked_moves(current)):
            forecast, support = moves[0]
            if forecast > 0:
                break
            model = self.scorer.score(support, current.gamma, current.score)
            if not model.score < current.score - 1e-7:
                break
            current = model
        return current

    def nearest_change(self, current: ScoredModel) -> float:
        """The least that the criterion is forecast to rise if any term comes or goes."""
        changes = self._ranked_moves(current)
        terms = self._space.full
        return min((rise for rise, new in changes if (new ^ current.support) & terms), default=inf)

    def _ranked_moves(self, current: ScoredModel) -> list[tuple[float, int]]:
        """The neighbouring supports with their forecast change of the criterion, best first."""
        scorer, old = self.scorer, current.support
        best = self._neighbours(current, self.forecast(current))
        base = scorer.penalty(old)
        ranked = []
        for support, change in best.items():
            known = scorer.visited.get(support)
            if known is None or known.abandoned < current.score:
                ranked.append((change + scorer.penalty(support) - base, support))
            elif known.score < current.score:
                ranked.append((known.score - current.score, support))
        return sorted(ranked)

    def _neighbours(self, current: ScoredModel, forecast: Forecast) -> dict[int, float]:
        """Each with its forecast change in deviance."""
        space, old, best = self._space, current.support, dict[int, float]()
        for added, dropped, change in self._moves(old, forecast):
            new = space.close(space.without(old, dropped) | added)
            if space.within_caps(new):
                if change is None or (new != old ^ added ^ dropped and change > -inf):
                    change = self.change(forecast, old, new)
                best[new] = min(change, best.get(new, inf))
        return self._with_correlations(current, best, forecast)

    def other_moves(self, current: ScoredModel, forecast: Forecast) -> list[int]:
        """The few most promising neighbours that are more than one term away."""
        old, penalty = current.support, self.scorer.penalty
        changes = [
            (change + penalty(new) - penalty(old), new)
            for new, change in self._neighbours(current, forecast).items()
            if new ^ old not in self._space.position
        ]
        return [new for change, new in sorted(changes)[:_OTHERS] if change < _SLACK]

    def change(self, forecast: Forecast, old: int, new: int) -> float:
        """The forecast change in the deviance of independent effects, summed term by term."""
        position = self._space.position
        if (place := position.get(new ^ old)) is not None:
            return forecast.toggles[place]
        return sum(
            [forecast.toggles[position[bit]] for bit in bits((new ^ old) & self._space.full)]
        )

    def _with_correlations(
        self, current: ScoredModel, changes: dict[int, float], forecast: Forecast
    ) -> dict[int, float]:
        """Also switch a bar's correlations: alone, or with any move of that bar's terms."""
        space, models, old = self._space, self.scorer.models, current.support
        assert current.fit is not None
        known = {0: 0.0}

        def gain(terms: int) -> float:
            if terms not in known:
                places = space.members(terms)[1]
                known[terms] = 0.5 * forecast.pairs[places][:, places].sum()
            return known[terms]

        def correlated(support: int) -> float:
            return sum([gain(support & b.terms) for b in space.bars if support & b.bit])

        options = dict(changes)
        for bar in space.bars:
            # Most bars are so far from gaining by their correlations that no move will change it.
            inside = space.members(old & bar.terms)[1]
            most = gain(old & bar.terms) + forecast.pairs[inside].sum(axis=0).max()
            cost = self.scorer.penalty(space.canonical(old | bar.bit)) - self.scorer.penalty(old)
            if old & bar.bit or most + _SLACK > cost:
                moved = {new: change for new, change in changes.items() if (new ^ old) & bar.terms}
                options |= {new ^ bar.bit: change for new, change in {**moved, old: 0.0}.items()}
        result, now = dict[int, float](), correlated(old)
        actual = models.independent_fit(current.fit).deviance - current.deviance
        for support, change in options.items():
            if (new := models.allowed(support)) != old:
                if (new ^ old) & self._random:
                    change += (
                        min(now, actual) - correlated(new) if new & space.correlations else actual
                    )
                # Where terms overlap the forecast is of another move, so it is simply tried.
                change = change if not (new ^ support) & space.full else -inf
                result[new] = min(change, result.get(new, inf))
        return result

    def _moves(self, support: int, forecast: Forecast) -> Iterator[tuple[int, int, float | None]]:
        """The bits to add, the bits to drop, and the change in deviance if it is not their sum."""
        entries = self._space.entries
        worth = np.bincount(self._family_of, np.abs(forecast.toggles), len(self._families) + 1)
        inside: list[list[int]] = []
        outside: list[list[int]] = []
        for number in np.argsort(-worth[:-1], kind="stable").tolist():
            family = self._families[number]
            if support & sum(family):
                inside.append(family)
            elif len(outside) < _ADDITIONS:
                outside.append(family)
        for family in inside + outside:
            whole = sum(family)
            for flips in {*family, whole & support, whole & ~support, whole} - {0}:
                yield flips & ~support, flips & support, None
        # The prior likes terms to share a state, which walls off optima from single moves.
        for flips in self._space.mass_moves(support, _ADDITIONS):
            yield flips & ~support, flips & support, None
        for change, leaving, coming in forecast.swaps:
            yield entries[coming].bit, entries[leaving].bit, change
        overlapping = self.scorer.models.overlaps.mask & ~self._space.kept
        for added, dropped in product(bits(overlapping & ~support), bits(overlapping & support)):
            yield added, dropped, -inf
        for weak in inside[-3:]:
            for strong in outside[:3]:
                yield sum(strong), sum(weak) & support, None
