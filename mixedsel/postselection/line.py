"""Where on a line through the data a term would not have been selected.

The line moves the term's estimate in the full model, and nothing that is independent of it. Models
without the term then fit about as well everywhere, and the gain of each model with it is about a
parabola. So the places where the term is left out form one interval, the *gap*.
"""

from collections.abc import Callable
from math import copysign, inf, sqrt

import numpy as np
from scipy import optimize

from ..core import Array
from ..selection import Contest, ScoredModel, Search, SearchResult, run_search

NO_GAP = 0.0, 0.0
_TOLERANCE = 0.01  # In standard errors, as all places are.
# A gap is followed no further than this, away from the estimate. With few degrees of freedom a
# longer one would stretch the interval to true values that the data all but rule out.
_FARTHEST = 10.0
_WIDE = 3.5  # A term that is left out beyond this may help only together with others.
_RIVALS = 2  # On each side, so many of the search's best models are refitted.
_SEARCHES = 8  # For each gap, at most.


class Line:
    """The selection run again from the start, wherever it is asked about.

    The data are at `observed`, and each unit beyond adds `direction` to the estimates of β.
    """

    def __init__(self, searched: SearchResult, bit: int, direction: Array, observed: float) -> None:
        self._contest, self._bit, self._direction = searched.contest, bit, direction
        self.observed, self._margins = observed, dict[float, float]()

    def _contest_at(self, place: float) -> Contest:
        return self._contest.translated((place - self.observed) * self._direction)

    def _margin(self, place: float) -> float:
        if place == self.observed:
            return 1.0
        searched = run_search(self._contest_at(place))
        return 1.0 if searched.chosen.support & self._bit else -1.0

    def margin(self, place: float) -> float:
        """A number that is positive where the term is selected."""
        if place not in self._margins:
            self._margins[place] = self._margin(place)
        return self._margins[place]

    def finds_rival(self, place: float) -> bool:
        """Look harder at this place, and say whether that has changed the margins."""
        return False


class RivalLine(Line):
    """The quick way, where the choice is the model with the lowest criterion.

    The margin is the lowest criterion without the term, less the lowest with it. Only the few best
    known models are refitted at each place, and `finds_rival` searches for better ones.
    """

    def __init__(self, searched: SearchResult, bit: int, direction: Array, observed: float) -> None:
        super().__init__(searched, bit, direction, observed)
        self._contests: dict[float, Contest] = {}
        self._rivals: dict[int, Array] = {}  # Each support, with a start for its Γ.
        for side in self._sides(searched.scorer.ranked()):
            self._enlist(side[:_RIVALS])

    def _enlist(self, models: list[ScoredModel]) -> None:
        """Each comes with its twin on the other side, which will beat it somewhere on the line."""
        for model in models:
            self._rivals[model.support] = model.gamma
            twin = self._contest.space.toggled(model.support, self._bit)
            self._rivals.setdefault(twin, model.gamma)

    def _sides(self, ranked: list[ScoredModel]) -> tuple[list[ScoredModel], list[ScoredModel]]:
        inside = [model for model in ranked if model.support & self._bit]
        outside = [model for model in ranked if not model.support & self._bit]
        return inside, outside

    def _margin(self, place: float) -> float:
        if place not in self._contests:
            self._contests = {place: self._contest_at(place)}
        scorer = self._contests[place].scorer
        for support, start in self._rivals.items():
            scorer.score(support, start)
        inside, outside = (side[0].score if side else inf for side in self._sides(scorer.ranked()))
        margin = float(np.clip(np.nan_to_num(outside - inside), -1e6, 1e6))
        return max(margin, 1e-9) if place == self.observed else margin

    def finds_rival(self, place: float) -> bool:
        before = self._margin(place)
        scorer = self._contests[place].scorer
        search = Search(scorer)
        if abs(place) > _WIDE and before < 1.0 and scorer.ranked():
            search.challenges.try_every_fixed_term(scorer.ranked()[0])
        for side in self._sides(scorer.ranked()):
            for model in side[:1]:
                search.descend(model, self._bit)
        for side in self._sides(scorer.ranked()):
            self._enlist(side[:1])
        if changed := abs((after := self._margin(place)) - before) > _TOLERANCE:
            self._margins = {}
        self._margins[place] = after
        return changed


def line_through(searched: SearchResult, bit: int, direction: Array, observed: float) -> Line:
    options = searched.contest.options
    quick = options.polish and options.fdr is None
    return (RivalLine if quick else Line)(searched, bit, direction, observed)


def selected_at(line: Line, place: float) -> bool:
    line.finds_rival(place)
    return line.margin(place) > 0


def gap_of(line: Line) -> tuple[float, float]:
    """Its ends are sought again for as long as a better rival turns up at one of them."""
    for _ in range(_SEARCHES):
        if (inside := _place_in_gap(line)) is None:
            return NO_GAP
        near = _edge(line, inside, line.observed)
        if line.finds_rival(near):
            far = 2 * inside - near
            continue
        beyond = copysign(min(1.1 * abs(near - inside) + 0.2, _FARTHEST), inside - line.observed)
        if not line.finds_rival(far := _edge(line, inside, inside + beyond)):
            break
    return min(near, far), max(near, far)


def _place_in_gap(line: Line) -> float | None:
    """Mostly the term goes where its estimate is zero. Otherwise look for the lowest margin."""
    z = line.observed
    if line.margin(0.0) < 0 or not selected_at(line, 0.0):
        return 0.0
    places = [0.0, z]
    for place in (z / 2, z - copysign(3.0, z), -z / 2 - copysign(1.0, z), z + copysign(3.0, z)):
        if line.margin(place) < 0:
            return place
        places.append(place)
    lowest = sorted(set(places), key=line.margin)[:3]
    curve = np.polyfit(lowest, [line.margin(place) for place in lowest], 2)
    vertex = -curve[1] / (2 * curve[0]) if curve[0] > 1e-6 else lowest[0]
    vertex = float(np.clip(vertex, min(places) - 3, max(places) + 3))
    return None if selected_at(line, vertex) else vertex


def _edge(line: Line, inside: float, outside: float) -> float:
    """The end of the gap between a place `inside` it and a guess at one `outside`."""
    while line.margin(outside) <= 0 and not selected_at(line, outside):
        if abs(outside - inside) > _FARTHEST - _TOLERANCE:
            return outside
        outside = inside + copysign(min(2 * abs(outside - inside), _FARTHEST), outside - inside)
    if (depth := -line.margin(inside)) <= 0:  # A new rival has closed the gap there.
        return inside
    return optimize.brentq(_straightened(line, depth), inside, outside, xtol=_TOLERANCE)


def _straightened(line: Line, depth: float) -> Callable[[float], float]:
    """The margin is about quadratic, so its root above the lowest value is about straight."""
    return lambda place: sqrt(max(line.margin(place) + depth, 0.0)) - sqrt(depth)
