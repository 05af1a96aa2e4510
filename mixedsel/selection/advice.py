"""Notes on a choice that another option of the selection would improve."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.fitting import NoiseProblem, descend
from ..design import Design
from ..design.formulas import NoiseTerms, Term, term_name
from ..errors import MixedSelError
from ..estimation import FittedModel, FullRankModel
from .choice import Choice
from .select import SelectedModel

_MARGIN = 4.0  # In deviance, for a model with no more parameters.
_TOSS_UP = 2.0  # A slope that gains no more than this beyond its price is still in doubt.
_MOST_ROWS = 20_000
_MOST_SLOPES = 6


def unpolished_advice(outcome: SelectedModel) -> list[str]:
    """Without the local search the choice stays on the path, though the probabilities leave it."""
    searched = outcome.searched
    _ = searched.probabilities
    if searched.scorer.ranked()[0].score >= searched.ranked[0].score - 1e-6:
        return []
    return [
        "A model off the path has a lower criterion, and counts in the probabilities; "
        "polish=True would choose it."
    ]


def noise_advice(outcome: SelectedModel) -> list[str]:
    """Each slope in turn gives way to a correlation over its variable, or a variance in it.

    The slope is in doubt if that model beats the chosen one, and the slope would then not clearly
    earn its place beside the noise model.
    """
    searched, choice = outcome.searched, replace(outcome.choice, more=())
    scorer = searched.scorer
    space, design = scorer.space, scorer.models.design
    slopes = [e for e in space.random if e.term and e.bit & choice.support & ~space.kept]
    if space.extras or not design.spec.has_scale or not 0 < len(slopes) <= _MOST_SLOPES:
        return []
    if not design.in_memory:
        return []
    nobs = design.nobs
    design = design.some_groups(_MOST_ROWS, min(design.codes, key=lambda g: design.codes[g].max()))

    def deviance(model: Choice, noise: NoiseTerms, needed: float = np.inf) -> float:
        return _deviance(model.design(replace(model.formula(), noise=noise), design), needed)

    chosen, notes = deviance(choice, NoiseTerms()), []
    for entry in slopes:
        smaller = replace(choice, support=space.canonical(space.without(choice.support, entry.bit)))
        price = scorer.penalty(choice.support) - scorer.penalty(smaller.support)
        alternatives = dict(_alternatives(design, entry.term))
        without = {
            option: deviance(smaller, noise, chosen - _MARGIN)
            for option, noise in alternatives.items()
        }
        best = min(without, key=without.__getitem__)
        if not chosen - without[best] > _MARGIN:
            continue
        # A useless slope gains about 1. What it gains beyond that grows with the rows.
        gain = without[best] - deviance(choice, alternatives[best])
        if 1 + (gain - 1) * nobs / design.nobs < price + _TOSS_UP:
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
        yield f'correlation="ar1", time="{factor.text}"', NoiseTerms("ar1", (factor,))


def _deviance(design: Design, needed: float) -> float:
    """The rough ML deviance, which is infinite if these rows rule the noise model out.

    The fit is given up if the deviance `needed` is out of reach.
    """
    try:
        model = FittedModel(FullRankModel.of(design))
        if not design.spec.formula.noise:
            return model.deviance()
        covariance = model.orthonormal.covariance
        problem = NoiseProblem(model.engine.data, model.design.noise_model, covariance, False)
    except MixedSelError:
        return np.inf
    theta, starts = covariance.parameters(np.eye(covariance.q)), problem.model.starts()
    start = problem.at(starts[len(starts) // 3], theta)  # A moderate correlation.
    return 2 * descend(start, problem.rough_hessian(), 1e-2, needed / 2).point.value
