"""The local search: from the best models so far, move terms while the criterion falls."""

from collections.abc import Callable, Iterator
from math import inf

import numpy as np

from ..criteria import bits
from .forecast import Forecast, Forecaster
from .scoring import ScoredModel, Scorer

_STARTS, _CLOSE = 3, 2.0
_SLACK = 8.0  # A move is refitted unless it is forecast to lose more than this,
_REFITS = 25  # or this many with better forecasts have already failed.
_RIVALS = 6.0  # Fits this close to the current one are finished, to be listed as candidates.
_ADDITIONS = 30  # Of the terms that are out, how many are considered at each step.


class Search:
    def __init__(self, scorer: Scorer, tick: Callable[[], object]) -> None:
        self._scorer, self._space, self._tick = scorer, scorer.space, tick
        self._forecast = Forecaster(scorer)
        self._left: set[int] = set()  # The supports that some descent has been through.
        space = self._space
        self._families = [[entry.bit for entry in family] for family in space.families.values()]
        self._family_of = np.full(len(space.entries), len(self._families))
        for number, family in enumerate(self._families):
            self._family_of[[space.position[bit] for bit in family]] = number

    def run(self) -> None:
        """Descend from the best few models, and then from any close rival of the best."""
        starts = self._scorer.ranked()[:_STARTS]
        while starts:
            for start in starts:
                self._descend(start)
            best, *rivals = self._scorer.ranked()[:_STARTS]
            close = (model for model in [best, *rivals] if model.score <= best.score + _CLOSE)
            starts = [model for model in close if model.support not in self._left]

    def _descend(self, current: ScoredModel) -> None:
        while current.support not in self._left:
            self._left.add(current.support)
            self._tick()
            for forecast, support in self._ranked_moves(current)[:_REFITS]:
                if forecast > _SLACK:
                    break
                model = self._scorer.score(support, current.variances, current.score + _RIVALS)
                if model.score < current.score - 1e-7:
                    current = model
                    break

    def _ranked_moves(self, current: ScoredModel) -> list[tuple[float, int]]:
        """The neighbouring supports with their forecast change of the criterion, best first."""
        scorer, space, old = self._scorer, self._space, current.support
        forecast = self._forecast(current)
        toggles = forecast.toggles.tolist()
        best: dict[int, float] = {}
        for added, dropped, change in self._moves(old, forecast):
            new = space.close(space.without(old, dropped) | added)
            if new != old and space.within_caps(new):
                if change is None or new != old ^ added ^ dropped:
                    change = sum(toggles[space.position[bit]] for bit in bits(new ^ old))
                best[new] = min(change, best.get(new, inf))
        base = scorer.penalty(old)
        ranked = []
        for support, change in best.items():
            known = scorer.visited.get(support)
            if known is None or known.abandoned < current.score:
                ranked.append((change + scorer.penalty(support) - base, support))
            elif known.score < current.score:
                ranked.append((known.score - current.score, support))
        return sorted(ranked)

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
        for weak in inside[-3:]:
            for strong in outside[:3]:
                yield sum(strong), sum(weak) & support, None
