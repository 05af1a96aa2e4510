"""A selection from start to end: propose, score, polish, and settle the correlations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.solvers import Settings
from ..core.types import Array
from ..design.design import Design
from ..design.formula import term_name
from ..design.reduced import Reduced
from ..errors import ConvergenceWarning, ModelError, listing, warn
from .backward import Smoothed, eliminate
from .choice import Choice, settle
from .fitting import Assessed, Place
from .options import Options
from .path import COARSE, FINE, Path, Step
from .resampling import partition, resampled_factor, rows_of
from .scoring import Scored, Scorer
from .screening import screen
from .search import Search
from .space import Space

_FOLDS = 5
_PATH_TOLERANCE = 1e-3  # In standard errors; a path only proposes supports.


@dataclass(frozen=True)
class Searched:
    """All that a search saw; `ranked[0]` is its choice."""

    scorer: Scorer
    steps: Sequence[Step]
    ranked: Sequence[Scored]
    held_out: Sequence[Array]  # The rows of each fold, under cross-validation.


def search(
    reduced: Reduced,
    space: Space,
    options: Options,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Searched:
    design, scorer = reduced.design, Scorer(reduced, space, options.criterion)
    held_out = []
    if options.criterion == "cv":
        factor = resampled_factor(design, options.resample_by)
        parts = partition(design, factor, _FOLDS, rng)
        held_out = [rows_of(design, factor, parts == part) for part in range(parts.max() + 1)]
        scorer.folds = [
            (scorer.scaling.apply(train), scorer.scaling.apply(test))
            for train, test in Place.folds_of(design, held_out)
        ]

    base = scorer.score(space.kept, np.ones(len(space.random)))
    pilot = Smoothed(scorer, screen(scorer, base), None, 40)
    steps = _paths(scorer, pilot, options, tick)
    if options.polish:
        if scorer.crowded:
            shared = any(len(family) > 1 for family in space.families.values())
            for together in (False, True)[: 1 + shared]:
                eliminate(scorer, pilot, together, tick)
        Search(scorer, tick).run()
    if not (ranked := scorer.ranked()):
        raise ModelError(
            "No model on offer can be estimated: even the terms that must stay fit the response "
            "exactly, leave too few rows, or do not converge. Keep fewer terms."
        )
    return Searched(scorer, steps, ranked, held_out)


def _paths(
    scorer: Scorer, pilot: Smoothed, options: Options, tick: Callable[[], object]
) -> list[Step]:
    # Where evaluations are dear, the data are ample and the local search needs less help.
    pace = COARSE if scorer.likelihood.small_form() is None else FINE
    limit = 200 if options.solver == "msr3-fast" else 2000
    settings = Settings(options.solver, tol=_PATH_TOLERANCE, max_iter=limit)
    path = Path(scorer, pilot, options.penalty, settings, pace)
    return [
        step for eta in options.etas or pace.etas for step in path.steps(eta, options.lams, tick)
    ]


class Outcome(NamedTuple):
    """`split` is the grouping factor, and its numbers of levels for selecting and estimating."""

    searched: Searched
    choice: Choice
    model: Assessed
    split: tuple[str, int, int] | None


def select(
    whole: Reduced,
    options: Options,
    split: bool,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Outcome:
    """Choose a model, to be estimated on the same groups or on the other half of them."""
    design, selecting = whole.design, whole
    space = offered = _checked_space(design, options)
    if split:
        factor = resampled_factor(design, options.resample_by)
        first = partition(design, factor, 2, rng) == 0
        selecting = Reduced.of(design.take(rows_of(design, factor, first)))
        if lost := _newly_aliased(selecting, whole):
            warn(f"The selecting groups cannot estimate {listing(lost)}; keep= can hold them.")
        space = Space(selecting.design.spec, options.rules)
    searched = search(selecting, space, options, rng, tick)
    scorer, winner = searched.scorer, searched.ranked[0]
    if scorer.unsettled < winner.score - 1.0:
        warn(
            "A model that may beat the chosen one was passed over, because its fit did not "
            "converge. The noise may be too small beside the random effects to resolve.",
            ConvergenceWarning,
        )
    place = Place(scorer.space, winner.support, scorer.crowded, searched.held_out)
    choice, model = settle(selecting.design, place, winner.deviance, options.criterion)
    if not split:
        return Outcome(searched, choice, model, None)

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
    return Outcome(searched, choice, Assessed(estimating, replace(place, held_out=())), halves)


def _checked_space(design: Design, options: Options) -> Space:
    space = Space(design.spec, options.rules)
    if options.resample_by is not None:
        resampled_factor(design, options.resample_by)
    fixed = {frozenset(term) for term in design.spec.formula.fixed}
    alone = [term_name(e.term) for e in space.random if e.term and frozenset(e.term) not in fixed]
    if options.rules.random_needs_fixed and alone:
        warn(f"random_needs_fixed cannot apply to {listing(alone)}, which the fixed part lacks.")
    return space


def _newly_aliased(part: Reduced, whole: Reduced) -> list[str]:
    before = whole.design.spec.aliased_names()
    return [name for name in part.design.spec.aliased_names() if name not in before]


def resampled_terms(
    design: Design, options: Options, factor: str, seed: int
) -> tuple[list, dict[str, list]] | None:
    """The terms chosen on a random half of the factor's levels, or None if none can be fitted."""
    rng = np.random.default_rng(seed)
    half = design.take(rows_of(design, factor, partition(design, factor, 2, rng) == 0))
    try:
        reduced = Reduced.of(half)
        space = Space(reduced.design.spec, options.rules)
        searched = search(reduced, space, options, rng, lambda: None)
    except ModelError:
        return None
    return space.terms(searched.ranked[0].support)
