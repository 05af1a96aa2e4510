"""The response's values: read as numbers, checked, and matched with the families that suit them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..core.families import FAMILIES, Distribution, not_whole
from ..errors import DataError, FormulaError, listing, warn
from ..tables import label, where
from .spec import Contender, Spec
from .variable import Variable

_MOST_RATINGS = 10  # Distinct whole numbers that may be a rating scale.
_RARE = 0.05  # A share of the rows.
_ROUNDING = 0.005  # Of a proportion that was written with two decimals.


def takes_labels(spec: Spec) -> bool:
    return spec.family.has_thresholds or (spec.family.takes_trials and not spec.noise.option)


def labels_as_numbers(
    spec: Spec, variable: Variable, codes: Array, cells: Mapping[str, Any]
) -> tuple[Spec, Array]:
    """Two labels become 0 and 1, and ordered ones 1, 2, 3 and so on. The spec keeps the labels."""
    levels, name = variable.levels, variable.expression.factor.name
    assert levels is not None
    if spec.family.has_thresholds:
        _check_ordered(variable, cells)
        plain = levels.inferred_type in ("string", "integer", "floating", "boolean")
        outcomes = levels.tolist() if plain else map(label, levels)
        return replace(spec, outcomes=tuple(outcomes)), codes + 1.0
    if len(levels) != 2:
        cure = " Compare with one, as I(y == 'a'), or if they are ordered use family='ordinal'."
        raise DataError(
            f"A binomial response needs two labels, but {name!r} has {len(levels)}: "
            f"{listing(map(label, levels))}.{cure * (len(levels) > 2)}"
        )
    return replace(spec, outcomes=tuple(map(label, levels))), codes.astype(float)


def _check_ordered(variable: Variable, cells: Mapping[str, Any]) -> None:
    """Text in the order of the alphabet is taken to have been given no order."""
    levels, expression = variable.levels, variable.expression
    assert levels is not None
    declared = "levels" in expression.factor.text or any(
        getattr(cells[name], "ordered", False) for name in expression.columns
    )
    alphabetical = levels.inferred_type == "string" and list(levels) == sorted(levels)
    if alphabetical and len(levels) > 2 and not declared:
        raise DataError(
            f"{expression.factor.name!r} has the labels {listing(levels)}, but no order. Make it "
            f"an ordered category, or write C({expression.columns[0]}, levels=[...]) with the "
            "lowest first."
        )


def checked_response(
    spec: Spec, name: str, y: Array, trials: Array | None, index: pd.Index
) -> Array:
    """The response, rounded if it is a count. It refuses what the family cannot have."""
    family = spec.family
    if trials is not None and are_proportions(y):
        y = _successes(name, y, trials, index)
    for rows, rule in family.invalid(y, trials):
        if rows.any():
            at = int(rows.argmax())
            cure = _suggestion(spec.distribution, y, trials)
            raise DataError(f"{name!r} is {y[at]:g} in {where(index, at)}, but {rule}.{cure}")
    y = np.round(y) if family.discrete else y
    if value := family.uninformative(y, np.ones(len(y)) if trials is None else np.round(trials)):
        raise DataError(
            f"{name!r} is {value} in every row, so there is nothing to model: every estimate would "
            "be infinite."
        )
    if spec.formula.zero and family.takes_trials and (trials is None or trials.max() < 1.5):
        raise DataError("A response of 0 and 1 cannot show extra zeros; leave the zero part out.")
    if family.has_thresholds and () not in spec.formula.fixed:
        raise FormulaError(
            "An ordinal model's thresholds take the place of the intercept, which cannot be taken "
            "out. Leave the 0 or -1 out of the formula."
        )
    return y


def are_proportions(y: Array) -> bool:
    return bool(y.min() >= 0 and y.max() <= 1 and not_whole(y).any())


def _successes(name: str, shares: Array, trials: Array, index: pd.Index) -> Array:
    counts = np.round(shares * trials)
    gaps = np.abs(shares - counts / trials)
    place = f"{name!r} is {shares[(at := int(gaps.argmax()))]:g} in {where(index, at)}"
    if gaps[at] > _ROUNDING + 1e-9:
        raise DataError(
            f"{place}, which is no whole number of its {trials[at]:g} trials. For proportions that "
            "are not counts, use family='beta' without trials."
        )
    if np.max(gaps * trials) > 0.01:
        warn(f"{place}; such proportions are rounded to whole numbers of their trials.")
    return counts


def _suggestion(family: Distribution, y: Array, trials: Array | None) -> str:
    hurdle = Contender(family, "hurdle")
    if not family.discrete and family.zero_parts and y.any() and suits(hurdle.family, y, trials):
        return ' For a model of the zeros too, pass zero="hurdle".'
    others = [c for c in suited_families(y, trials) if c.distribution.name != family.name]
    others = [c for c in others if c.zero == others[0].zero]
    # The families with the narrowest range say most about the response.
    others.sort(key=lambda contender: contender.distribution.support == "real")
    options = " or ".join(contender.options for contender in others[:2])
    return f" For these values, try {options}." if options else ""


def suits(family: Distribution, y: Array, trials: Array | None) -> bool:
    return not any(rows.any() for rows, _ in family.invalid(y, trials))


def supports_of(y: Array, trials: Array | None) -> list[str]:
    """The kinds of family whose likelihoods can be compared on these values.

    At whole numbers that spread over many values, a density is nearly the probability of the
    rounded value. A spike at zero has a probability, so it leaves only families with a hurdle.
    """
    values, counts = np.unique(y, return_counts=True)
    if trials is not None or set(values) <= {0.0, 1.0}:
        return ["successes"]
    zeros = counts[values == 0].sum()
    if not_whole(values).any():
        spike = values[0] == 0 and zeros > 2 * counts[1:].max()
        return ["positive", "proportions", *["real"] * (not spike)]
    if len(values) <= _MOST_RATINGS:
        bounded = values[0] != 0 or counts[-1] >= _RARE * len(y)
        return ["counts", *["levels"] * bool(bounded)]
    return ["counts", *["real", "positive"] * bool(zeros < _RARE * len(y) or values[0] < 0)]


def suited_families(y: Array, trials: Array | None) -> list[Contender]:
    """The contenders of `family="auto"`, with the simplest first."""
    supports, has_zeros = supports_of(y, trials), bool((y == 0).any())
    spike = not {"real", "counts"} & set(supports)
    single = supports == ["successes"] and (trials is None or trials.max() < 1.5)

    def forms(family: Distribution) -> Iterator[Contender]:
        yield Contender(family)
        if family.zero_parts and has_zeros and (not single if family.discrete else spike):
            yield Contender(family, family.zero_parts[0])

    families = [kind() for kind in FAMILIES.values() if kind.support in supports]
    found = [c for family in families for c in forms(family) if suits(c.family, y, trials)]
    return sorted(
        found, key=lambda c: (bool(c.zero), not c.family.linear, len(c.family.parameters))
    )
