"""Where a coefficient holds, if larger terms contain its own."""

from ..design import Spec
from ..design.formulas import Factor, Term, divisors, monomial, power_of


def held_at_origin(spec: Spec, term: Term) -> list[Factor]:
    """The variables that are 0 or at their baseline where the term's coefficient is its effect.

    For x, that is z if the model has x:z, and x itself if it has x².
    """
    own = monomial(term)
    larger = [t for t in spec.formula.fixed if term and monomial(t) != own and own in divisors(t)]
    return list({power_of(f)[0]: None for other in larger for f in other if f not in term})
