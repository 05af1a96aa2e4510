"""The options that say what the response is: its family, link, trials and offsets."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.families import FAMILIES, ZERO_PARTS, Differenced, Distribution, Family
from ..errors import DataError, FormulaError, OptionError, check_choice, listing
from ..tables import Table, check_text, is_missing, typed, where
from .expressions import Expression, Sandbox
from .formulas import Factor, Formula, bracketed, normalised, parse_expression, quote, split
from .variable import learn

_NO_LIKELIHOOD = "it has no likelihood to compare models by"
# What to use for the families that other packages have.
_INSTEAD = {
    "quasipoisson": f"{_NO_LIKELIHOOD}. For counts that vary more than Poisson ones, use "
    "family='nbinom1', which has its variance, or family='negative_binomial'",
    "quasibinomial": f"{_NO_LIKELIHOOD}. For successes that vary more than binomial ones, use "
    "family='beta_binomial'",
    "quasi": f"{_NO_LIKELIHOOD}. For counts use family='negative_binomial'",
    "nb": "use family='negative_binomial'",
    **dict.fromkeys(["binary", "logistic", "logit"], "use family='binomial'"),
    "probit": "use family='binomial' with link='probit'",
    "zigamma": "use family='gamma' with zero='hurdle'",
    "zip": "use family='poisson' with zero='inflated'",
    "zinb": "use family='negative_binomial' with zero='inflated'",
    **{
        f"truncated_{name}": f"use family={name!r} with zero='hurdle'"
        for name in ("poisson", "nbinom1", "nbinom2")
    },
}
_SPELLINGS = {
    spelling: name for name, kind in FAMILIES.items() for spelling in (name, *kind.spellings)
}


def _named(given: Any) -> Any:
    """statsmodels' families and links go by the names of their classes."""
    kind = given if isinstance(given, type) else type(given)
    if not kind.__module__.startswith("statsmodels"):
        return given
    return kind.__name__.lower().replace("negativeb", "negative_b")


def family_of(family: Any, link: Any) -> Distribution:
    """The family for a name, for one of statsmodels' families, or for a `Family` or its class."""
    if isinstance(family, Family) or (isinstance(family, type) and issubclass(family, Family)):
        return _from_object(family, link)
    name = _named(family)
    if link is None and name is not family and not isinstance(family, type):
        link = getattr(family, "link", None)
    if isinstance(name, str):
        if name.lower() in _INSTEAD:
            raise OptionError(f"There is no family={name!r}; {_INSTEAD[name.lower()]}.")
        name = _SPELLINGS.get(name.lower(), name)
    check_choice("family", name, FAMILIES)
    return FAMILIES[name](_named(link))


def _from_object(family: Any, link: Any) -> Distribution:
    kind: Any = family if isinstance(family, type) else type(family)
    if missing := sorted(kind.__abstractmethods__):
        raise OptionError(f"The family {kind.__name__} lacks the method {listing(missing)}.")
    if not isinstance(name := getattr(family, "name", None), str) or not name:
        raise OptionError(f"The family {kind.__name__} needs a name, as name = 'weibull'.")
    if isinstance(family, type):
        family = family() if link is None else family(_named(link))
    elif link is not None:
        raise OptionError(f"Give the link to the family itself, as {kind.__name__}({link!r}).")
    if isinstance(family, Distribution):
        return family
    if name.lower() in _SPELLINGS:
        raise OptionError(f"mixedsel has a family named {name!r}; give yours another name.")
    if isinstance(family.parameters, str) or not all(isinstance(p, str) for p in family.parameters):
        raise OptionError(f"The {name} family's parameters must be names, as ('shape',).")
    return Differenced(family)


def zero_kind(family: Distribution, zero: Any, zero_formula: Any) -> str | None:
    """The kind of zero part that the two options ask for. As in glmmTMB, `~0` is none."""
    if (zero is None and zero_formula is None) or str(zero_formula).strip("~ ") == "0":
        return None
    if zero is not None:
        check_choice("zero", zero, ZERO_PARTS)
    if not family.zero_parts:
        raise OptionError(
            f"The {family.name} family takes no zero part. For counts use family='poisson' or "
            "'negative_binomial', and for amounts 'gamma' or 'lognormal'."
        )
    if zero not in (None, *family.zero_parts):
        raise OptionError(
            f"The {family.name} family has no zeros of its own to add to; use zero='hurdle'."
        )
    return zero or family.zero_parts[0]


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
    series = {name: table.column(name) for expression in expressions for name in expression.columns}
    return totals(expressions, series, table.index, context, trusted)


def totals(
    parts: Sequence[Expression],
    series: Mapping[str, pd.Series],
    index: pd.Index,
    context: Mapping[str, Any],
    trusted: bool = True,
) -> pd.Series:
    """The sum of counts in each row, with NaN where one is not known."""
    columns = {name: series[name] for part in parts for name in part.columns}
    kept, total = np.ones(len(index), dtype=bool), np.zeros(len(index))
    for values in columns.values():
        kept &= ~is_missing(values)
    cells = {name: typed(column[kept]) for name, column in columns.items()}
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
