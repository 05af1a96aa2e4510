"""The columns of the zero part, and the standardised ones that a fit works on."""

from collections.abc import Mapping
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from ..core import Array, stack
from ..core.likelihoods import inverse_root, redundant, triangular_root
from ..errors import ModelError, listing
from .encoding import materialise
from .formulas import Factor, term_name
from .spec import Spec


class ZeroDesign(NamedTuple):
    """`mixing` takes the coefficients of the `standardised` columns to those of the `columns`.

    Each term but the intercept is centred, and its columns are uncorrelated with variance 1.
    """

    columns: Array
    standardised: Array
    mixing: Array

    @classmethod
    def of(cls, spec: Spec, values: Mapping[Factor, Array], nobs: int) -> Self:
        listed = spec.zero_columns
        columns = stack([materialise(c, spec.variables, values, nobs) for c in listed], nobs)
        _check_identified(spec, columns)
        mixing = np.eye(len(listed))
        for _, run in groupby(range(1, len(listed)), lambda j: listed[j].term):
            means = columns[places := list(run)].mean(axis=1)
            whitener = inverse_root(triangular_root(columns[places] - means[:, None])) * nobs**0.5
            mixing[np.ix_(places, places)], mixing[0, places] = whitener, -means @ whitener
        return cls(columns, mixing.T @ columns, mixing)


def _check_identified(spec: Spec, columns: Array) -> None:
    names, present = [c.name for c in spec.zero_columns], {c.term for c in spec.zero_columns}
    lost = [term_name(term) for term in spec.formula.zero.terms if term not in present]
    if len(columns) > 1:
        dropped, wide = redundant(columns, True, columns.shape[1])
        lost += names[1:] if wide else [names[j] for j in dropped]
    if lost:
        raise ModelError(
            f"The zero term {listing(lost)} cannot be identified: it is constant, or repeats the "
            "others. Take it out of zero_formula."
        )
