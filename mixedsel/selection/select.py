"""A selection from start to end: propose, score, polish, and settle the correlations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.solvers import Settings
from ..core.types import Array
from ..design.design import Design
from ..design.reduced import Reduced
from ..errors import ModelError
from .backward import Smoothed, eliminate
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
    reduced: Reduced, options: Options, rng: np.random.Generator, tick: Callable[[], object]
) -> Searched:
    design, space = reduced.design, Space(reduced.design.spec, options.rules)
    scorer = Scorer(reduced, space, options.criterion)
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
            "exactly, or leave too few rows. Keep fewer terms, or give known variances."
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


def chosen_model(searched: Searched, name: str) -> Assessed:
    """The winner, coded as its own formula codes it, with the correlations that pay their way."""
    scorer, support = searched.scorer, searched.ranked[0].support
    design = scorer.design.with_spec(scorer.design.spec.with_terms(*scorer.space.terms(support)))
    reduced, place = (
        Reduced.of(design),
        Place(scorer.space, support, scorer.crowded, searched.held_out),
    )
    spec = reduced.design.spec
    columns = [number for part in spec.random for number in part.bars]
    diagonal = {
        n for n, bar in enumerate(spec.formula.bars) if bar.correlated and columns.count(n) > 1
    }
    best = Assessed(reduced.with_correlations(diagonal), place)
    for number in sorted(diagonal):
        rival = Assessed(reduced.with_correlations(diagonal - {number}), place)
        if rival.beats(best, name):
            best, diagonal = rival, diagonal - {number}
    return best


def resampled_terms(
    design: Design, options: Options, factor: str, seed: int
) -> tuple[list, dict[str, list]] | None:
    """The terms chosen on a random half of the factor's levels, or None if none can be fitted."""
    rng = np.random.default_rng(seed)
    half = design.take(rows_of(design, factor, partition(design, factor, 2, rng) == 0))
    try:
        searched = search(Reduced.of(half), options, rng, lambda: None)
    except ModelError:
        return None
    return searched.scorer.space.terms(searched.ranked[0].support)
