"""From a support to a model that a formula states, with the search's centres written into it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..criteria import Candidate, CandidateModels
from ..design import Centres, Design, IndependentForms, Rounding, centres_of
from ..design.formulas import Bar, Formula, Term
from ..estimation import FullRankModel


@dataclass(frozen=True, eq=False)
class Choice:
    """A support, and how the centres of its independent slopes are written."""

    models: CandidateModels
    support: int
    rounding: Rounding = Rounding.PLAIN
    more: Sequence[Candidate] = ()  # Terms to keep that the search's rows could not estimate.

    def terms(self, side: int) -> list[Term]:
        """One side's chosen terms as they were offered, however the formula states them."""
        return [entry.term for entry in self._inside if entry.side == side]

    @cached_property
    def _inside(self) -> list[Candidate]:
        return [e for e in self.models.space.entries if e.bit & self.stated] + list(self.more)

    @cached_property
    def stated(self) -> int:
        """The support less the terms that others hold or absorb, which its formula leaves out."""
        models, support = self.models, self.support
        return support & ~models.space.unwritten(support) & ~models.absorption.by_fixed(support)

    @cached_property
    def _centres(self) -> Centres:
        return self.models.centres and centres_of(self.models.design, self.rounding)

    @cached_property
    def _forms(self) -> IndependentForms:
        return IndependentForms(self.models.design, self._centres)

    def shift(self) -> float:
        """The furthest that the rounding moves a centre, in standard deviations."""
        shifts = (
            abs(mean - self._centres.get(factor, 0.0)) / self.models.design.spread_of(factor)[1]
            for factor, mean in self.models.centres.items()
        )
        return max(shifts, default=0.0)

    def formula(self) -> Formula:
        space, whole = self.models.space, self.models.design.spec.formula
        sides = {part.name: side for side, part in enumerate(space.spec.random, 1)}
        possible = space.canonical(self.support | space.correlations)
        independent = {bar.number for bar in space.bars if possible & ~self.support & bar.bit}
        fixed, bars = set(self.terms(0)), list[Bar]()
        for number, bar in enumerate(whole.bars):
            side = sides[bar.group]
            bar = replace(bar, terms=tuple(t for t in bar.terms if t in self.terms(side)))
            if number in independent:
                centred = [e.term for e in space.random if e.side == side and space.centred(e)]
                bars += self._forms.bars(bar, centred)
            else:
                bars.append(bar)
        extras = space.extra_names(self.support)
        noise, whole = whole.noise.only(extras), replace(whole, zero=whole.zero.only(extras))
        terms = tuple(term for term in whole.fixed if term in fixed)
        return replace(whole, fixed=terms, bars=space.spec.needed_bars(bars, noise), noise=noise)

    def on(self, design: Design) -> FullRankModel:
        """This model on the rows of a design that has its terms."""
        return FullRankModel.of(self.design(self.formula(), design))

    def design(self, formula: Formula, design: Design) -> Design:
        return self._forms.design(formula, design)
