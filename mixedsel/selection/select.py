"""A selection from start to end: propose, score, polish, and settle the correlations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.relaxation import SolverOptions
from ..criteria import ModelSpace
from ..design import Design
from ..design.formulas import term_name
from ..errors import ConvergenceWarning, ModelError, listing, warn
from ..estimation import ComparisonSet, FittedModel, FullRankModel
from .backward import PosteriorMode, eliminate
from .choice import Choice, settle
from .options import SelectionOptions
from .path import COARSE, FINE, PenaltyPath, Step
from .resampling import partition, resampled_factor, rows_of
from .scoring import ScoredModel, Scorer
from .screening import screen
from .search import Search

_FOLDS = 5
_PATH_TOLERANCE = 1e-3  # In standard errors; a path only proposes supports.


@dataclass(frozen=True)
class SearchResult:
    """All that a search saw; `ranked[0]` is its choice."""

    scorer: Scorer
    steps: Sequence[Step]
    ranked: Sequence[ScoredModel]
    held_out: Sequence[Array]  # The rows of each fold, under cross-validation.


def search(
    full_rank: FullRankModel,
    space: ModelSpace,
    options: SelectionOptions,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> SearchResult:
    design, scorer = full_rank.design, Scorer(full_rank, space, options.criterion)
    held_out = []
    if options.criterion == "cv":
        factor = resampled_factor(design, options.resample_by)
        parts = partition(design, factor, _FOLDS, rng)
        held_out = [rows_of(design, factor, parts == part) for part in range(parts.max() + 1)]
        scorer.folds = [
            (scorer.coordinates.apply(train), scorer.coordinates.apply(test))
            for train, test in ComparisonSet.folds_of(design, held_out)
        ]

    base = scorer.score(space.kept, np.ones(len(space.random)))
    pilot = PosteriorMode(scorer, screen(scorer, base), None, 40)
    steps = _paths(scorer, pilot, options, tick)
    if options.polish:
        if scorer.overparameterised:
            shared = any(len(family) > 1 for family in space.families.values())
            for together in (False, True)[: 1 + shared]:
                eliminate(scorer, pilot, together, tick)
        Search(scorer, tick).run()
    if not (ranked := scorer.ranked()):
        raise ModelError(
            "No candidate model can be estimated: even the terms that must stay fit the response "
            "exactly, leave too few rows, or do not converge. Keep fewer terms."
        )
    return SearchResult(scorer, steps, ranked, held_out)


def _paths(
    scorer: Scorer, pilot: PosteriorMode, options: SelectionOptions, tick: Callable[[], object]
) -> list[Step]:
    # Where evaluations are expensive, the data are ample and the local search needs less help.
    resolution = COARSE if scorer.likelihood.small_form() is None else FINE
    limit = 200 if options.solver == "msr3-fast" else 2000
    settings = SolverOptions(options.solver, tol=_PATH_TOLERANCE, max_iter=limit)
    path = PenaltyPath(scorer, pilot, options.penalty, settings, resolution)
    return [
        step
        for eta in options.etas or resolution.etas
        for step in path.steps(eta, options.lams, tick)
    ]


class SelectedModel(NamedTuple):
    """`split` is the grouping factor, and its numbers of levels for selecting and estimating."""

    searched: SearchResult
    choice: Choice
    model: FittedModel
    split: tuple[str, int, int] | None


def select(
    whole: FullRankModel,
    options: SelectionOptions,
    split: bool,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> SelectedModel:
    """Choose a model, to be estimated on the same groups or on the other half of them."""
    design, selecting = whole.design, whole
    space = offered = _checked_space(design, options)
    if split:
        factor = resampled_factor(design, options.resample_by)
        first = partition(design, factor, 2, rng) == 0
        selecting = FullRankModel.of(design.take(rows_of(design, factor, first)))
        if lost := _newly_aliased(selecting, whole):
            warn(f"The selecting groups cannot estimate {listing(lost)}; keep= can hold them.")
        space = ModelSpace(selecting.design.spec, options.rules)
    searched = search(selecting, space, options, rng, tick)
    scorer, winner = searched.scorer, searched.ranked[0]
    if scorer.unsettled < winner.score - 1.0:
        warn(
            "A model that may beat the chosen one was passed over, because its fit did not "
            "converge. The noise may be too small beside the random effects to resolve.",
            ConvergenceWarning,
        )
    place = ComparisonSet(scorer.space, winner.support, scorer.overparameterised, searched.held_out)
    choice, model = settle(selecting.design, place, winner.deviance, options.criterion)
    if not split:
        return SelectedModel(searched, choice, model, None)

    kept = offered.terms(offered.kept)
    random = {group: [*terms, *kept[1][group]] for group, terms in choice.random.items()}
    choice = replace(choice, fixed=[*choice.fixed, *kept[0]], random=random)
    estimating = choice.on(design.take(rows_of(design, factor, ~first)))
    if lost := _newly_aliased(estimating, choice.on(design)):
        raise ModelError(
            f"The groups left for estimation cannot estimate {listing(lost)}: a level or a value "
            "occurs in too few groups. Merge rare levels, or leave the term out."
        )
    halves = factor, int(first.sum()), int((~first).sum())
    return SelectedModel(
        searched, choice, FittedModel(estimating, replace(place, held_out=())), halves
    )


def _checked_space(design: Design, options: SelectionOptions) -> ModelSpace:
    space = ModelSpace(design.spec, options.rules)
    if options.resample_by is not None:
        resampled_factor(design, options.resample_by)
    fixed = {frozenset(term) for term in design.spec.formula.fixed}
    alone = [term_name(e.term) for e in space.random if e.term and frozenset(e.term) not in fixed]
    if options.rules.random_needs_fixed and alone:
        warn(f"random_needs_fixed cannot apply to {listing(alone)}, which the fixed part lacks.")
    return space


def _newly_aliased(part: FullRankModel, whole: FullRankModel) -> list[str]:
    before = whole.design.spec.aliased_names()
    return [name for name in part.design.spec.aliased_names() if name not in before]


def resampled_terms(
    design: Design, options: SelectionOptions, factor: str, seed: int
) -> tuple[list, dict[str, list]] | None:
    """The terms chosen on a random half of the factor's levels, or None if none can be fitted."""
    rng = np.random.default_rng(seed)
    half = design.take(rows_of(design, factor, partition(design, factor, 2, rng) == 0))
    try:
        full_rank = FullRankModel.of(half)
        space = ModelSpace(full_rank.design.spec, options.rules)
        searched = search(full_rank, space, options, rng, lambda: None)
    except ModelError:
        return None
    return space.terms(searched.ranked[0].support)
