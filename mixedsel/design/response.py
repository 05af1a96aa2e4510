"""The options that say what the response is: its family, link, trials and offsets."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..core.families import FAMILIES, Family
from ..errors import DataError, FormulaError, OptionError, check_choice, listing
from ..tables import Table, check_text, is_missing, label, typed, where
from .expressions import Expression, Sandbox
from .formulas import Factor, Formula, bracketed, normalised, parse_expression, quote, split
from .noise import NoiseSource
from .variable import Variable, learn

_EACH_ROW = "a random intercept for each row, as (1 | row) for a column of row numbers"
# What to use for the families that other packages have.
_INSTEAD = {
    "quasipoisson": "it has no likelihood to compare models by. For counts that vary more than "
    f"Poisson ones, use family='negative_binomial', or 'poisson' with {_EACH_ROW}",
    "quasibinomial": "it has no likelihood to compare models by. For proportions that vary more "
    f"than binomial ones, use family='binomial' with {_EACH_ROW}",
    "quasi": "it has no likelihood to compare models by. For counts use family='negative_binomial'",
    **dict.fromkeys(["nbinom2", "negbin", "nb"], "use family='negative_binomial'"),
    **dict.fromkeys(["bernoulli", "binary", "logistic", "logit"], "use family='binomial'"),
    "probit": "use family='binomial' with link='probit'",
    "normal": "use family='gaussian'",
}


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
    if isinstance(name, str) and name.lower() in _INSTEAD:
        raise OptionError(f"There is no family={name!r}; {_INSTEAD[name.lower()]}.")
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


def trials_in(table: Table, response: Factor, context: Mapping[str, Any], trusted: bool) -> Any:
    """The trials of cbind(yes, no) in new rows; None if the table lacks a column for them.

    Those of cbind(yes, n - yes) are n, so new rows need no outcome.
    """
    yes, no = outcomes_of(response)
    parts, failures = [yes, no], parse_expression(no.text).body
    match failures:
        case ast.BinOp(op=ast.Sub()) if ast.unparse(failures.right) == normalised(yes.text):
            parts = [Factor(ast.unparse(failures.left), True)]
    try:
        expressions = [Expression.resolve(part, table, context) for part in parts]
    except DataError:
        return None
    series = {name: table.column(name) for own in expressions for name in own.columns}
    return totals(expressions, series, table.index, context, trusted)


def totals(
    parts: Sequence[Expression],
    series: Mapping[str, pd.Series],
    index: pd.Index,
    context: Mapping[str, Any],
    trusted: bool = True,
) -> pd.Series:
    """The sum of counts in each row, with NaN where one is not known."""
    columns = {name: series[name] for own in parts for name in own.columns}
    kept, total = np.ones(len(index), dtype=bool), np.zeros(len(index))
    for values in columns.values():
        kept &= ~is_missing(values)
    cells = {name: typed(own[kept]) for name, own in columns.items()}
    for expression in parts if kept.any() else ():
        for name in expression.bare_columns():
            check_text(name, cells[name], index[kept], needs_numbers=True)
        if expression.columns:
            counts = learn(expression, cells, context, index[kept], trusted)[1].ravel()
        else:  # As the 10 of cbind(yes, 10 - yes).
            sandbox = None if trusted else Sandbox(len(index))
            value = expression.evaluate({}, {}, context, learning=True, sandbox=sandbox)[0]
            counts = np.full(kept.sum(), value, dtype=float)
        if (negative := counts < 0).any():
            place = where(index[kept], int(negative.argmax()))
            raise DataError(f"{expression.factor.text!r} is negative in {place}, but is a count.")
        total[kept] += counts
    return pd.Series(np.where(kept, total, np.nan), index)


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
