"""The terms that a formula holds without naming them.

`0 + f` gives each level a mean, and so holds the common mean; `f:x` likewise holds the common
slope. A selection makes such terms explicit, so that dropping `f` leaves the common mean and not a
mean of zero, and so that every spelling of a model has the same candidates.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..core import stack
from .design import Design
from .encoding import Column, materialise
from .formulas import Term
from .spec import Spec


def common_part(spec: Spec, term: Term) -> Term:
    """The term without its factors: the intercept for `f`, and `x` for `f:x`."""
    return tuple(factor for factor in term if spec.variables[factor].reduced_names is None)


def with_implied_terms(design: Design) -> Design:
    """The same model with those terms written out; the design itself if it has none.

    A bar with `||` is left alone, since there the two spellings are different models.
    """
    spec, implied = design.spec, list[tuple[str, Term]]()
    sides = [("", spec.formula.fixed), *((bar.group, bar.terms) for bar in spec.formula.bars)]
    present = {(group, frozenset(term)) for group, terms in sides for term in terms}

    def completed(group: str, terms: Sequence[Term]) -> tuple[Term, ...]:
        result = []
        for term in terms:
            if (key := (group, frozenset(common := common_part(spec, term)))) not in present:
                present.add(key)
                implied.append((group, common))
                result.append(common)
            result.append(term)
        return tuple(sorted(result, key=len))

    fixed = completed("", spec.formula.fixed)
    bars = tuple(
        replace(bar, terms=completed(bar.group, bar.terms)) if bar.correlated else bar
        for bar in spec.formula.bars
    )
    if not implied:
        return design
    formula = replace(spec.formula, fixed=fixed, bars=bars)
    explicit = replace(spec, formula=formula, implied=tuple(implied))
    return design.with_sample(replace(design.sample(), spec=explicit))


def as_written(spec: Spec) -> Spec:
    """The way back from `with_implied_terms`."""

    def written(group: str, terms: Sequence[Term]) -> tuple[Term, ...]:
        return tuple(term for term in terms if (group, term) not in spec.implied)

    bars = tuple(replace(bar, terms=written(bar.group, bar.terms)) for bar in spec.formula.bars)
    formula = replace(spec.formula, fixed=written("", spec.formula.fixed), bars=bars)
    return replace(spec, formula=formula, implied=()) if spec.implied else spec


def recoding(design: Design, explicit: Sequence[Column], written: Sequence[Column]) -> Any:
    """The sparse matrix that turns coefficients of the `explicit` columns into `written` ones'."""
    sample, places = design.sample(), {column: j for j, column in enumerate(explicit)}
    matrix, new = sparse.lil_array((len(written), len(explicit))), []
    for j, column in enumerate(written):
        if column in places:
            matrix[j, places.pop(column)] = 1.0
        else:
            new.append(j)
    if new:
        before, after = (
            stack(
                [materialise(c, design.spec.variables, sample.values, sample.nobs) for c in some],
                sample.nobs,
            )
            for some in (places, [written[j] for j in new])
        )
        matrix[np.ix_(new, list(places.values()))] = np.linalg.lstsq(after.T, before.T, None)[0]
    return matrix.tocsr()
