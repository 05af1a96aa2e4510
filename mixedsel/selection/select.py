"""A selection from start to end: propose, score, polish, and state the winner."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from .. import capabilities
from ..core import Array
from ..core.compiled import computing
from ..core.relaxation import SolverOptions
from ..criteria import CandidateModels, ComparisonSet, ModelSpace, folds_of
from ..design import Design, Rounding
from ..design.formulas import term_name
from ..errors import ConvergenceWarning, ModelError, listing, warn
from ..estimation import FittedModel, FullRankModel
from .backward import PosteriorMode, eliminate
from .choice import Choice
from .inclusion import Posterior, within_fdr
from .options import SelectionOptions
from .path import COARSE, FINE, PenaltyPath, Step
from .resampling import partition, resampled_factor, rows_of
from .scoring import ScoredModel, Scorer
from .screening import screen
from .search import Search

_FOLDS = 5
_SAME_ERRORS = 5e-3
_PATH_TOLERANCE = 1e-3  # In standard errors; a path only proposes supports.


@dataclass(frozen=True)
class SearchResult:
    """All that a search saw; `ranked[0]` has the lowest criterion."""

    contest: "Contest"
    steps: Sequence[Step]
    ranked: Sequence[ScoredModel]
    weighed: Array | None  # The probabilities, if the search has worked them out.

    @property
    def scorer(self) -> Scorer:
        return self.contest.scorer

    @property
    def held_out(self) -> Sequence[Array]:
        """The rows of each fold, under cross-validation."""
        return self.contest.held_out

    @cached_property
    def probabilities(self) -> Array:
        """The probability of each of the space's entries, and then of each of its extras."""
        if self.weighed is not None:
            return self.weighed
        with computing("Inclusion probabilities"):
            return Posterior(Search(self.scorer)).probabilities()

    @cached_property
    def chosen(self) -> ScoredModel:
        if (fdr := self.contest.options.fdr) is None:
            return self.ranked[0]
        return within_fdr(self.scorer, self.probabilities, fdr, self.ranked[0])


class Contest:
    """One family's candidates on the rows that select, ready to be scored."""

    def __init__(
        self,
        full_rank: FullRankModel,
        options: SelectionOptions,
        rng: np.random.Generator,
        space: ModelSpace | None = None,
    ) -> None:
        design, self.options, self.held_out = full_rank.design, options, list[Array]()
        self.space = space or ModelSpace(design.spec, options.rules)
        self.models = CandidateModels(design, full_rank.likelihood, self.space)
        self.scorer = Scorer(self.models, options.criterion)
        if options.criterion == "cv":
            factor = resampled_factor(design, options.resample_by)
            parts = partition(design, factor, _FOLDS, rng)
            self.held_out = [rows_of(design, factor, parts == j) for j in range(parts.max() + 1)]
            self.models.folds = folds_of(self.models.engine, self.held_out)

    def translated(self, change: Array) -> Self:
        """A fresh contest, on data in which every estimate of β is larger by `change`."""
        contest = copy(self)
        contest.models = self.models.translated(change, self.held_out)
        contest.scorer = Scorer(contest.models, self.options.criterion)
        return contest


def run_search(contest: Contest) -> SearchResult:
    scorer, models, space, options = contest.scorer, contest.models, contest.space, contest.options
    base = scorer.score(space.kept, np.ones(len(models.random_owners)))
    if models.engine.rough:  # The paths run on the working model of a good fit.
        eliminate(scorer, PosteriorMode(scorer, screen(scorer, base), None, 40), False)
        if (ranked := scorer.ranked()) and ranked[0].fit:
            models.likelihood = models.likelihood_of(ranked[0].fit)
    pilot = PosteriorMode(scorer, screen(scorer, base), None, 40)
    steps, probabilities = _paths(scorer, pilot, options), None
    if options.polish:
        if models.overparameterised:
            shared = any(len(family) > 1 for family in space.families.values())
            for together in (False, True)[: 1 + shared]:
                eliminate(scorer, pilot, together)
        probabilities = _polish(scorer)
    elif scorer.ranked():
        Search(scorer).try_extras(descend=False)
    if not (ranked := scorer.ranked()):
        raise ModelError(
            "No candidate model can be estimated: even the terms that must stay fit the response "
            "exactly, leave too few rows, or do not converge. Keep fewer terms."
        )
    return SearchResult(contest, steps, ranked, probabilities)


def _polish(scorer: Scorer) -> Array | None:
    """The local search, and the walk that gives the probabilities.

    That walk sees more models than the search did. If one of them is better, both go on from it,
    so the choice and the probabilities always come from the same models.
    """
    local = Search(scorer)
    while scorer.ranked():
        local.run()
        beaten = partial(scorer.has_below, scorer.lowest - 1e-7)
        probabilities = Posterior(local).probabilities(enough=beaten)
        if not beaten():
            return probabilities
    return None


def _paths(scorer: Scorer, pilot: PosteriorMode, options: SelectionOptions) -> list[Step]:
    # Where evaluations are expensive, the data are ample and the local search needs less help.
    resolution = COARSE if scorer.likelihood.small_form() is None else FINE
    limit = 200 if options.solver == "msr3-fast" else 2000
    settings = SolverOptions(options.solver, tol=_PATH_TOLERANCE, max_iter=limit)
    path = PenaltyPath(scorer, pilot, options.penalty, settings, resolution)
    return [
        step for eta in options.etas or resolution.etas for step in path.steps(eta, options.lams)
    ]


class SelectedModel(NamedTuple):
    """`split` is the grouping factor, and its numbers of levels for selecting and estimating."""

    searched: SearchResult
    choice: Choice
    selecting: FittedModel  # The choice on the rows that chose it,
    model: FittedModel  # and on those that estimate it.
    split: tuple[str, int, int] | None


def _stated(searched: SearchResult) -> tuple[Choice, FittedModel]:
    """The chosen model, with its centres rounded as far as changes nothing that matters.

    Its standard errors must stay as they are, and no rival may then beat it.
    """
    models, chosen, name = searched.scorer.models, searched.chosen, searched.scorer.name
    fit = chosen.fit
    assert fit is not None
    place = ComparisonSet(
        models.space,
        chosen.support,
        models.overparameterised,
        searched.held_out,
        lambda: models.bayes_penalty(fit),
    )
    plain, short, exact = (Choice(models, chosen.support, rounding) for rounding in Rounding)
    fitted = cache(lambda choice: FittedModel(choice.on(models.design), place))
    if plain.formula() == exact.formula():
        return plain, fitted(plain)
    # A centre that moves by less than this share of a deviation cannot move an error by more.
    harmless = plain.shift() <= _SAME_ERRORS or np.allclose(
        _errors(fitted(plain)), _errors(fitted(short)), _SAME_ERRORS, 0.0
    )
    rivals = [model.score for model in searched.ranked[:2] if model.score > chosen.score]
    for choice in (plain, short) if harmless else (short,):
        if fitted(choice).criterion(name) <= min([chosen.score + 2, *rivals]):
            return choice, fitted(choice)
    return exact, fitted(exact)


def _errors(model: FittedModel) -> Array:
    """The standard errors of the ML fit, but for the intercept's, which depends on the origin."""
    cov = model.orthonormal.unstandardise(model.solution().profile.cov())
    return np.sqrt(cov.diagonal()[[bool(column.term) for column in model.design.spec.fixed]])


class Selector:
    """A selection under one family. The model is estimated on the same groups or on the others."""

    def __init__(
        self, whole: FullRankModel, options: SelectionOptions, split: bool, rng: np.random.Generator
    ) -> None:
        self.whole, self.selecting, design = whole, whole, whole.design
        self.halves: tuple[str, Array] | None = None  # A factor, and which of its levels select.
        self.candidates = _checked_space(design, options)
        if split:
            factor = resampled_factor(design, options.resample_by)
            self.halves = factor, partition(design, factor, 2, rng) == 0
            half = design.take(rows_of(design, *self.halves))
            self.selecting = FullRankModel.for_selection(half, options.rules)
        self.contest = Contest(self.selecting, options, rng, None if split else self.candidates)


def passed_over(searched: SearchResult) -> list[str]:
    if not searched.scorer.unsettled < searched.ranked[0].score - 1.0:
        return []
    return [
        "A model that may beat the chosen one was passed over, because its fit did not converge. "
        "So the choice and the probabilities may be wrong, for fixed terms too. Offer fewer random "
        "slopes, which may be fitting some rows exactly."
    ]


def selected(selector: Selector, searched: SearchResult) -> SelectedModel:
    """The search's choice as a model, with any warning that it calls for."""
    design, space, candidates = selector.whole.design, selector.contest.space, selector.candidates
    if selector.halves and (lost := _newly_aliased(selector.selecting, selector.whole)):
        warn(f"The selecting groups cannot estimate {listing(lost)}; keep= can hold them.")
    fixed = {frozenset(term) for term in design.spec.formula.fixed}
    alone = [term_name(e.term) for e in space.random if e.term and frozenset(e.term) not in fixed]
    if space.rules.random_needs_fixed and alone:
        warn(f"random_needs_fixed cannot apply to {listing(alone)}, which the fixed part lacks.")
    for doubt in passed_over(searched):
        warn(doubt, ConvergenceWarning)
    choice, model = _stated(searched)
    if selector.halves is None:
        return SelectedModel(searched, choice, model, model, None)

    factor, first = selector.halves
    present = {(entry.side, entry.term) for entry in space.entries}
    more = [
        e for e in candidates.entries if e.bit & candidates.kept and (e.side, e.term) not in present
    ]
    choice = replace(choice, more=more)
    estimating = choice.on(design.take(rows_of(design, factor, ~first)))
    if lost := _newly_aliased(estimating, choice.on(design)):
        raise ModelError(
            f"The groups left for estimation cannot estimate {listing(lost)}: a level or a value "
            "occurs in too few groups. Merge rare levels, or leave the term out."
        )
    halves = factor, int(first.sum()), int((~first).sum())
    estimated = FittedModel(estimating, model.place.on_other_rows())
    return SelectedModel(searched, choice, model, estimated, halves)


def _checked_space(design: Design, options: SelectionOptions) -> ModelSpace:
    space = ModelSpace(design.spec, options.rules)
    if not space.entries:
        raise ModelError(
            "The formula has no fixed or random term, not even an intercept, so there is nothing "
            "to select. Offer some terms, or use fit()."
        )
    if asked := capabilities.given(options.criterion):
        capabilities.check(design.features | asked)
    if options.resample_by is not None:
        resampled_factor(design, options.resample_by)
    return space


def _newly_aliased(part: FullRankModel, whole: FullRankModel) -> list[str]:
    before = whole.design.spec.aliased_names()
    return [name for name in part.design.spec.aliased_names() if name not in before]


def resampled_terms(
    design: Design, options: SelectionOptions, factor: str, seed: int
) -> tuple[list, dict[str, list], list[str]] | None:
    """The terms chosen on a random half of the factor's levels, or None if none can be fitted."""
    rng = np.random.default_rng(seed)
    half = design.take(rows_of(design, factor, partition(design, factor, 2, rng) == 0))
    try:
        full_rank = FullRankModel.for_selection(half, options.rules)
        searched = run_search(Contest(full_rank, options, rng))
    except ModelError:
        return None
    space, support = searched.scorer.space, searched.chosen.support
    support &= ~searched.scorer.models.absorption.by_fixed(support)
    return *space.terms(support), space.extra_names(support)
