"""Normal priors on the coefficients, as rows that the likelihood takes beside the data's."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, stack
from ..core.likelihoods import triangular_root
from ..errors import OptionError, did_you_mean
from .design import Design
from .formulas import find_terms
from .spec import Spec

_WEAK = (
    2.5  # Standard deviations of the linear predictor, for one of a column (Gelman et al. 2008).
)


class Prior(NamedTuple):
    """`rows` are as `Data.prior` has them, and `zero_precision` as `Outcome` has it."""

    rows: Array
    zero_precision: float


def checked_priors(priors: Any) -> str | dict[str, tuple[float, float]] | None:
    if priors is None or (isinstance(priors, str) and priors == "weak"):
        return priors
    if not isinstance(priors, Mapping):
        raise OptionError(f"priors must be 'weak' or a dict, as {{'x': (0, 1)}}, not {priors!r}.")
    for name, pair in priors.items():
        numbers = np.shape(pair) == (2,) and all(isinstance(value, Real) for value in pair)
        if not (numbers and np.isfinite(pair).all() and pair[1] > 0):
            raise OptionError(
                f"priors[{name!r}] must be a mean and a standard deviation above 0, as (0, 1), "
                f"not {pair!r}."
            )
    return {str(name): (float(mean), float(sd)) for name, (mean, sd) in priors.items()} or None


def _columns_named(spec: Spec, name: str) -> list[int]:
    """The coefficient of that name, or else those of that term."""
    columns = list(enumerate(spec.fixed))[spec.reported]
    if exact := [j for j, column in columns if column.name == name]:
        return exact
    terms = find_terms(name, spec.formula.fixed)
    return [j for j, column in columns if column.term in terms]


def check_prior_names(spec: Spec) -> None:
    named: dict[int, str] = {}
    for name in spec.priors if isinstance(spec.priors, Mapping) else ():
        if not (columns := _columns_named(spec, name)):
            hint = did_you_mean(
                name, [*spec.coefficient_names(), *spec.fixed_terms()[spec.reported]]
            )
            raise OptionError(f"priors names {name!r}, which is no coefficient or term.{hint}")
        if twice := [named[j] for j in columns if j in named]:
            raise OptionError(f"priors names both {twice[0]!r} and {name!r}; give one of them.")
        named |= dict.fromkeys(columns, name)


def prior_of(design: Design) -> Prior | None:
    """The prior on the coefficients that this model has, of those that the user's names."""
    spec, p = design.spec, len(design.spec.fixed)
    if spec.priors is None:
        return None
    if isinstance(spec.priors, str):
        return Prior(_weak_rows(design), _WEAK**-2)
    rows = [
        np.append(np.eye(p)[j], mean) / sd
        for name, (mean, sd) in spec.priors.items()
        for j in _columns_named(spec, name)
    ]
    return Prior(np.array(rows), 0.0) if rows else None


def _weak_rows(design: Design) -> Array:
    """The prior is on the spread of Xβ about its mean, so no coding or origin changes it."""
    data = design.data
    unit = data.response.std() if design.spec.family.linear else design.outcome.unit
    x = stack(data.fixed, data.nobs)
    root = triangular_root(x - x.mean(axis=1, keepdims=True)).T / np.sqrt(data.nobs)
    return np.column_stack([root, np.zeros(len(root))]) / (_WEAK * unit)
