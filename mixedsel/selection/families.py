"""Selecting the family together with the terms.

A whole search under every family would take too long. The families first meet on the largest
model, which hides no misfit: a Poisson's false slopes can mimic overdispersion, and real slopes
that are left out look like it. The leader gets a whole search. The others then meet it on the terms
that it chose, and any that wins there gets a whole search in its turn.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from math import inf, nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..criteria import ModelSpace
from ..design import Contender, Design
from ..design.formulas import INTERCEPT_NAME
from ..estimation import FullRankModel, Standing, family_table
from .choice import Choice
from .options import SelectionOptions
from .scoring import ScoredModel
from .screening import screen
from .search import Search
from .select import Contest, SearchResult, SelectedModel, Selector, run_search, selected

_REACH = 25.0  # A family this close to the leader, on the leader's terms, may do better on others.
_HEAD_START = 15.0  # For the first search, since a linear family's is many times as quick.


class FamilyChoice(NamedTuple):
    """The winner's selection, its design as the formula wrote it, and the table of all."""

    selector: Selector
    outcome: SelectedModel
    design: Design
    families: pd.DataFrame


class _Entrant:
    """One family's selection, as far as it has been taken."""

    def __init__(
        self,
        design: Design,
        contender: Contender,
        options: SelectionOptions,
        split: bool,
        rng: np.random.Generator,
    ) -> None:
        self.contender, self.design = contender, design.as_contender(contender)
        options = with_zero_part(options, contender)
        whole = FullRankModel.for_selection(self.design, options.rules)
        self.selector = Selector(whole, options, split, rng)
        self.contest, self.scorer = self.selector.contest, self.selector.contest.scorer
        self.searched: SearchResult | None = None

    def standing(self) -> Standing:
        if not (ranked := self.scorer.ranked()):
            return Standing(self.contender, self.design.spec.formula, nan, inf)
        formula = Choice(self.contest.models, ranked[0].support).formula()
        return Standing(self.contender, formula, ranked[0].deviance, ranked[0].score)


def with_zero_part(options: SelectionOptions, contender: Contender) -> SelectionOptions:
    """A contender keeps its zero part as a whole, since the family without it competes too."""
    kept = options.rules.keep_zero
    kept = (kept is True or (*kept, INTERCEPT_NAME)) if contender.zero else ()
    return replace(options, rules=replace(options.rules, keep_zero=kept))


def select_family(
    design: Design,
    contenders: Sequence[Contender],
    options: SelectionOptions,
    split: bool,
    rng: np.random.Generator,
) -> FamilyChoice:
    if options.rules.keep_zero:
        contenders = [contender for contender in contenders if contender.zero]
    # Each has its own copy of the generator, so all get the same halves and folds.
    entrants = [_Entrant(design, c, options, split, deepcopy(rng)) for c in contenders]
    pilots = [_largest_model(entrant.contest).score for entrant in entrants]
    starts = [_HEAD_START * entrant.design.spec.family.linear for entrant in entrants]
    leader = entrants[int(np.argmin(np.subtract(pilots, starts)))]
    while leader.searched is None:
        leader.searched = run_search(leader.contest)
        for entrant in (entrant for entrant in entrants if entrant.searched is None):
            model = scored_like(entrant.contest, leader.searched)
            if model.score < leader.scorer.lowest + _REACH:
                Search(entrant.scorer).improved(model)
        leader = min(entrants, key=lambda entrant: round(entrant.scorer.lowest, 6))
    outcome = selected(leader.selector, leader.searched)
    winner = outcome.selecting
    formula, score = winner.design.spec.formula, winner.criterion(options.criterion)
    standings = [Standing(leader.contender, formula, winner.deviance(), score)]
    standings += [entrant.standing() for entrant in entrants if entrant is not leader]
    table = family_table(standings, options.criterion)
    return FamilyChoice(leader.selector, outcome, leader.design, table)


def _largest_model(contest: Contest) -> ScoredModel:
    """Every term, with independent effects; or as many as the rows allow."""
    scorer, space = contest.scorer, contest.space
    start, support = np.full(len(contest.models.random_owners), 0.1), space.full
    if contest.models.overparameterised or 2 * scorer.likelihood.n_fixed > scorer.likelihood.nobs:
        support = without_slopes(space, screen(scorer, ScoredModel(space.kept, start)))
    return scorer.score(support | space.all_extras, start)


def without_slopes(space: ModelSpace, support: int) -> int:
    return space.without(support, sum(entry.bit for entry in space.random) & ~space.kept)


def scored_like(contest: Contest, searched: SearchResult) -> ScoredModel:
    """The model that another family's search found best, under this one.

    Its slopes may have stood in for this family's spread, so it is tried without them too.
    """
    scorer, known = contest.scorer, contest.scorer.ranked()
    support = contest.space.translated(searched.scorer.space, searched.ranked[0].support)
    start = known[0].gamma if known else np.full(len(contest.models.random_owners), 0.1)
    models = [scorer.score(s, start) for s in (support, without_slopes(contest.space, support))]
    return min(models, key=lambda model: model.score)
