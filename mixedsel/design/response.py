"""The options that say what the response is: its family, link, trials and offsets."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..core.families import FAMILIES, Family
from ..errors import DataError, FormulaError, OptionError, check_choice, listing
from ..tables import label, where
from .formulas import Factor, Formula, bracketed, quote, split
from .noise import NoiseSource
from .variable import Variable


def _named(given: Any) -> Any:
    """statsmodels' families and links go by the names of their classes."""
    kind = given if isinstance(given, type) else type(given)
    if not kind.__module__.startswith("statsmodels"):
        return given
    return kind.__name__.lower().replace("negativeb", "negative_b")


def family_of(family: Any, link: Any) -> Family | None:
    """None is the Gaussian."""
    name = _named(family)
    if link is None and name is not family and not isinstance(family, type):
        link = getattr(family, "link", None)
    check_choice("family", name, ("gaussian", *FAMILIES))
    kind, links = FAMILIES.get(name, (None, ("identity",)))
    link = links[0] if link is None else _named(link)
    if link not in links:
        raise OptionError(f"The {name} family takes the link {listing(links)}, not {link!r}.")
    return None if kind is None else kind(name, link)


def check_family_options(family: Family | None, source: NoiseSource, noise_model: bool) -> None:
    if source.option == "trials" and (family is None or family.name != "binomial"):
        raise OptionError("trials goes with family='binomial'; for counts, see exposure.")
    if family is not None and (noise_model or source.option not in (None, "trials")):
        option = "correlation or noise_formula" if noise_model else source.option
        raise OptionError(
            f"The {family.name} family has its own variance, so it takes no {option}. Give a "
            "binomial's totals as trials, and allow for more spread by a random effect for each "
            "row."
        )


def outcomes_of(response: Factor) -> list[Factor]:
    """The successes and failures of cbind(yes, no), or else the response alone."""
    match = re.fullmatch(r"cbind\s*(\(.*\))", response.text, re.DOTALL)
    if not (response.computed and match and bracketed(match[1])):
        return [response]
    parts = split(match[1][1:-1], ",")[::2]
    if len(parts) != 2:
        raise FormulaError(f"Write cbind(successes, failures), not {response.text!r}.")
    return [Factor(part, True) for part in parts]


def with_offsets(formula: Formula, columns: Mapping[str, str]) -> Formula:
    """`columns` holds those of the options offset and exposure."""
    forms = {"offset": "offset({})", "exposure": "offset(log({}))"}
    more = [Factor(forms[option].format(quote(name)), True) for option, name in columns.items()]
    if twice := [factor.text for factor in more if factor in formula.offsets]:
        raise OptionError(f"The formula has {twice[0]} already; give it once.")
    return replace(formula, offsets=(*formula.offsets, *more))


def check_exposure(values: pd.Series) -> None:
    if (bad := (pd.to_numeric(values, errors="coerce") <= 0).to_numpy(bool, na_value=False)).any():
        place = where(values.index, int(bad.argmax()))
        raise DataError(f"exposure must be positive, and is not in {place}; drop such rows.")


def binary(variable: Variable, codes: Array) -> tuple[Array, tuple[str, ...]]:
    """Two labels as 0 and 1, in the order of the levels, and those labels."""
    assert variable.levels is not None
    labels = tuple(map(label, variable.levels))
    if len(labels) != 2:
        raise DataError(
            f"A binomial response needs two labels, but {variable.expression.factor.name!r} has "
            f"{len(labels)}: {listing(labels)}."
            + " Compare with one, as I(y == 'a')."
            * (len(labels) > 2)
        )
    return codes.astype(float), labels


def check_counts(
    family: Family, name: str, y: Array, trials: Array | None, index: pd.Index
) -> None:
    def refuse(bad: Array, need: str) -> None:
        if bad.any():
            at = int(bad.argmax())
            raise DataError(f"{name!r} is {y[at]:g} in {where(index, at)}, but {need}.")

    binomial = family.name == "binomial"
    if binomial and trials is None:
        refuse(
            (y != 0) & (y != 1),
            "a binomial response is 0 or 1; for counts of successes, pass trials= or write "
            "cbind(yes, no)",
        )
    refuse(y < 0, f"the {family.name} family takes counts, which are not negative")
    cure = (
        "multiply a proportion by its trials"
        if binomial
        else "for a rate, pass the count and exposure="
    )
    refuse(
        np.abs(y - np.round(y)) > 1e-8 * np.maximum(y, 1),
        f"the {family.name} family takes whole numbers; {cure}",
    )
    if trials is not None:
        refuse(
            np.abs(trials - np.round(trials)) > 1e-8 * trials,
            "its trials there are no whole number",
        )
        refuse(np.round(y) > np.round(trials), "it cannot exceed its trials")
    full = binomial and np.allclose(y, 1.0 if trials is None else trials, 1e-12, 1e-6)
    if full or not y.any():
        raise DataError(
            f"{name!r} is {'a success' if full else 'zero'} in every row, so there is nothing to "
            "model: every estimate would be infinite."
        )
