"""A fit's parameters of the family and of the zero part, in the data's units."""

from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.engines import Solution
from ..design.formulas import term_name
from .fitted import FittedModel

_VANISHED = -10.0  # A logit below which an extra zero is not to be expected in any table.
_BOUNDLESS = 100.0  # A standard error, for a column of variance 1, on the way to infinity.


class Further(NamedTuple):
    """`cov` is `Estimates.further_cov`, and `separated` has the zero terms that are infinite."""

    family_parameters: Array
    zero: Array
    cov: Array
    zero_vanished: bool = False
    separated: tuple[str, ...] = ()


def further_estimates(model: FittedModel, solution: Solution) -> Further:
    spec, cov, p = model.design.spec, solution.further_cov(), len(solution.beta)
    of_family, standardised = np.split(solution.family_parameters, [len(spec.family.parameters)])
    cov[:p] = model.orthonormal.coordinates.fixed[:-1, :-1] @ cov[:p]
    if not (count := len(standardised)):
        return Further(of_family, standardised, cov)
    zero, errors = model.design.zero_design, np.sqrt(cov[-count:, -count:].diagonal())
    vanished = bool((standardised @ zero.standardised).max() < _VANISHED)
    terms = [c.term for c, e in zip(spec.zero_columns, errors, strict=True) if e > _BOUNDLESS]
    names = dict.fromkeys(f"zero: {term_name(term)}" for term in terms if term and not vanished)
    cov[-count:] = zero.mixing @ cov[-count:]
    cov[:, -count:] = cov[:, -count:] @ zero.mixing.T
    return Further(of_family, zero.mixing @ standardised, cov, vanished, tuple(names))
