"""From the search's winner to a model that a formula can state.

The search centres slopes through its `Coordinates`, which no formula shows; so a centre that
matters is written into the formula here.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import floor, log, log10

from ..design import Design
from ..design.formulas import Bar, Factor, Term
from ..estimation import ComparisonSet, FittedModel, FullRankModel

_OFF_CENTRE = 0.1  # Standard deviations.


@dataclass(frozen=True)
class Choice:
    """The terms; and by position among their bars, which are diagonal and which centred where."""

    fixed: list[Term]
    random: dict[str, list[Term]]
    diagonal: frozenset[int] = frozenset()
    centres: Mapping[int, Mapping[Factor, float]] = field(default_factory=dict)

    def on(self, design: Design) -> FullRankModel:
        """This model on the rows of a design that offers its terms."""
        chosen = design.with_spec(design.spec.with_terms(self.fixed, self.random))
        for number, centres in self.centres.items():
            chosen = chosen.centred(number, centres)
        return FullRankModel.of(chosen).with_correlations(self.diagonal)


def settle(
    design: Design, place: ComparisonSet, deviance: float, name: str
) -> tuple[Choice, FittedModel]:
    """Give the winner, whose `deviance` the search found, the correlations that help.

    The search centres slopes that may correlate with the intercept. Where that mattered, the
    uncentred diagonal model is a worse one than was chosen, and can even lose a variance. Then a
    lone slope keeps its correlation, and several are reported centred.
    """
    choice = Choice(*place.space.terms(place.support))
    full_rank = choice.on(design)
    bars = full_rank.design.spec.formula.bars
    columns = [number for part in full_rank.design.spec.random for number in part.bars]
    diagonal = frozenset(n for n, bar in enumerate(bars) if bar.correlated and columns.count(n) > 1)
    best = FittedModel(full_rank.with_correlations(diagonal), place)

    exposed = [number for number in sorted(diagonal) if () in bars[number].terms]
    parameter = log(len(design.response)) if "bic" in name else 2.0
    if exposed and 2 * best.optimum(False).profile.value > deviance + parameter:
        found = {n: _centres(design, bars[n]) for n in exposed if columns.count(n) > 2}
        choice = replace(choice, centres={n: centres for n, centres in found.items() if centres})
        diagonal -= set(exposed) - set(choice.centres)
        full_rank = choice.on(design) if choice.centres else full_rank
        best = FittedModel(full_rank.with_correlations(diagonal), place)

    for number in sorted(diagonal):
        rival = FittedModel(full_rank.with_correlations(diagonal - {number}), place)
        if rival.beats(best, name):
            best, diagonal = rival, diagonal - {number}
    needed = {number: centres for number, centres in choice.centres.items() if number in diagonal}
    final = replace(choice, diagonal=diagonal, centres=needed)
    return final, best if needed == choice.centres else FittedModel(final.on(design), place)


def _centres(design: Design, bar: Bar) -> dict[Factor, float]:
    """The means, to a hundredth of a standard deviation, of the bar's off-centre numbers."""
    centres = {}
    for factor in {factor for term in bar.terms for factor in term}:
        values = design.values[factor]
        if design.spec.variables[factor].levels is None and len(values) == 1:
            mean, spread = float(values.mean()), float(values.std())
            if abs(mean) > _OFF_CENTRE * spread > 0:
                centres[factor] = round(mean, 2 - floor(log10(spread)))
    return centres
