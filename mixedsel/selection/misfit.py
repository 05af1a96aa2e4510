"""Whether the data reject a named family, in a way that can change the choice of terms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf, log
from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.families import FAMILIES, Distribution
from ..core.likelihoods import less_random_fit
from ..criteria import CandidateFit
from ..design import Contender, Design, as_written, can_compete
from ..design.formulas import ZeroTerms
from ..errors import MixedSelError
from ..estimation import FullRankModel
from .families import scored_like, with_zero_part, without_slopes
from .options import SelectionOptions
from .scoring import ScoredModel, Scorer
from .search import Search
from .select import Contest, SearchResult

_MOST_ROWS = 5_000  # So many rows, in whole groups, show any misfit that matters.
_MARGIN = 4.0  # In BIC, by which another family must do better.
_IN_DOUBT = 6.0  # A term whose coming or going would cost less than this is in doubt.
_STRONG = 0.05  # A gain in deviance for each row, which a dispersion of about 1.35 gives.


class Misfit(NamedTuple):
    """`strong` says that the dispersion is so far off that the standard errors are wrong too."""

    note: str = ""
    strong: bool = False


@dataclass(frozen=True)
class _Fitted:
    """The chosen terms under one family. Its `bic` is the better of with and without slopes."""

    contender: Contender
    scorer: Scorer
    model: ScoredModel

    @property
    def bic(self) -> float:
        return min(_bic(self.scorer, model.fit) for model in (self.model, self._slopeless))

    @cached_property
    def _slopeless(self) -> ScoredModel:
        support = without_slopes(self.scorer.space, self.model.support)
        fit = self.scorer.models.fit(self.scorer.models.allowed(support), self.model.gamma)
        return ScoredModel(support, self.model.gamma, fit=fit if fit.refit.converged else None)

    def residuals(self) -> Array:
        """The working model's, whitened, from a fit without the slopes that can hide outliers."""
        fit = self._slopeless.fit or self.model.fit
        assert fit is not None
        solution = self.scorer.models.engine.solution(fit.shape, fit.refit, fit.state)
        rows, profile = solution.rows().whitened(), solution.profile
        return less_random_fit(rows, profile.conditional_effects(), profile.contrast[None])[0]


def _bic(scorer: Scorer, fit: CandidateFit | None) -> float:
    if fit is None:
        return inf
    design = scorer.models.design
    count = scorer.models.n_parameters(fit.support) + design.spec.has_scale
    return fit.deviance + count * log(design.nobs)


def has_fixed_dispersion(family: Distribution) -> bool:
    return not family.linear and not family.parameters


def misfit_of(searched: SearchResult, options: SelectionOptions) -> Misfit:
    """The chosen terms are fitted under each family that might mend the named one."""
    whole = searched.scorer.models.design
    if not whole.in_memory or not (remedies := list(_remedies(whole))):
        return Misfit()
    design = whole.some_groups(_MOST_ROWS, min(whole.codes, key=lambda g: whole.codes[g].max()))
    fit = partial(_fit, design, replace(options, criterion="bic"), searched)
    named = Contender(whole.spec.distribution, whole.spec.formula.zero.kind)
    best = own = (
        _Fitted(named, searched.scorer, searched.ranked[0]) if design is whole else fit(named)
    )
    if own is None or best is None or own.bic == inf:
        return Misfit()
    for contender in remedies:
        if contender.family.is_worth_trying(best.residuals) and (rival := fit(contender)):
            best = rival if rival.bic < min(best.bic, own.bic - _MARGIN) else best
    if best is own:
        return Misfit()
    gain = own.bic - best.bic
    strong = has_fixed_dispersion(whole.spec.family) and gain > max(_STRONG * design.nobs, 25.0)
    if strong or _terms_in_doubt(best, searched):
        return Misfit(_note(named, best.contender, strong), strong)
    return Misfit()


def _terms_in_doubt(rival: _Fitted, searched: SearchResult) -> bool:
    """Whether the rival has lost a slope already, or some term could come or go for little."""
    space = rival.scorer.space
    chosen = space.translated(searched.scorer.space, searched.ranked[0].support)
    if (chosen ^ rival.model.support) & space.full:
        return True
    return Search(rival.scorer).nearest_change(rival.model) < _IN_DOUBT


def _remedies(design: Design) -> Iterator[Contender]:
    family, zero = design.spec.distribution, design.spec.formula.zero.kind
    for other in (FAMILIES[name] for name in family.remedies):
        link = family.link.name if family.link.name in other.links else None
        if zero in (None, *other.zero_parts) and can_compete(design, Contender(other(link), zero)):
            yield Contender(other(link), zero)
    inflated = Contender(family, "inflated")
    if not zero and "inflated" in family.zero_parts and not design.response.all():
        yield from [inflated] * can_compete(design, inflated)


def _fit(
    design: Design, options: SelectionOptions, searched: SearchResult, contender: Contender
) -> _Fitted | None:
    spec = replace(as_written(design.spec), aliased=())
    if contender.zero and not spec.formula.zero:
        spec = spec.with_formula(replace(spec.formula, zero=ZeroTerms(contender.zero, ((),))))
        options = with_zero_part(options, contender)
    try:
        own = replace(design, spec=spec).as_contender(contender)
        full_rank = FullRankModel.for_selection(own, options.rules)
        contest = Contest(full_rank, options, np.random.default_rng(0))
        return _Fitted(contender, contest.scorer, scored_like(contest, searched))
    except MixedSelError:
        return None


def _note(named: Contender, better: Contender, strong: bool) -> str:
    symptom = (better.distribution if better.zero == named.zero else better.family).symptom
    harm = (
        "the standard errors are too small, and false terms are kept"
        if strong
        else "false terms may be kept, and real ones lost"
    )
    return (
        f"{symptom}. Under the {named.distribution.name} family {harm}. Select again with "
        f'{better.options}, or with family="auto".'
    )
