"""Asking whether a noise model that nobody offered would explain a chosen slope better."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.fitting import descend
from ..design import Design, PartitionedDesign
from ..design.formulas import NoiseTerms, Term, term_name
from ..errors import MixedSelError
from ..estimation import FittedModel, FullRankModel
from .select import SelectedModel

_MARGIN = 4.0  # In deviance, for a model with no more parameters.
_MOST_ROWS = 20_000
_MOST_SLOPES = 6


def noise_advice(outcome: SelectedModel) -> list[str]:
    """Each slope in turn gives way to a correlation over its variable, or a variance in it."""
    searched, choice = outcome.searched, replace(outcome.choice, more=())
    space, design = searched.scorer.space, searched.scorer.models.design
    slopes = [e for e in space.random if e.term and e.bit & choice.support & ~space.kept]
    if space.noise or not design.spec.has_scale or not 0 < len(slopes) <= _MOST_SLOPES:
        return []
    if isinstance(design, PartitionedDesign):
        return []
    design = _sample(design)
    chosen, notes = _deviance(choice.design(choice.formula(), design)), []
    for entry in slopes:
        smaller = replace(choice, support=space.canonical(space.without(choice.support, entry.bit)))
        formula = smaller.formula()
        gains = {
            option: chosen - _deviance(smaller.design(replace(formula, noise=noise), design))
            for option, noise in _alternatives(design, entry.term)
        }
        if gains[best := max(gains, key=gains.__getitem__)] > _MARGIN:
            notes.append(
                f"The random slope of {term_name(entry.term)} may be noise: a model with {best} "
                "in its place fits better. Select again with that option."
            )
    return notes


def _alternatives(design: Design, term: Term) -> Iterator[tuple[str, NoiseTerms]]:
    variance = NoiseTerms(terms=(term,))
    yield f'noise_formula="{variance.formula()}"', variance
    factor, variable = term[0], design.spec.variables[term[0]]
    if len(term) == 1 and not factor.computed and variable.levels is None:
        yield f'correlation="ar1", time="{factor.text}"', NoiseTerms("ar1", factor)


def _sample(design: Design) -> Design:
    """Whole groups, evenly spread, if the rows are many."""
    codes = min(design.codes.values(), key=np.max)
    stride = min(len(codes) // _MOST_ROWS, (int(codes.max()) + 1) // 30)
    return design if stride < 2 else design.take(np.flatnonzero(codes % stride == 0))


def _deviance(design: Design) -> float:
    """By ML, roughly; infinite if these rows rule the noise model out."""
    try:
        model = FittedModel(FullRankModel.of(design))
        if not design.spec.formula.noise:
            return model.deviance()
        problem = model.noise_problem(False)
    except MixedSelError:
        return np.inf
    theta = problem.covariance.parameters(np.eye(problem.covariance.q))
    return 2 * descend(problem.best_start(theta), problem.rough_hessian(), 1e-2).point.value
