"""Arithmetic on typed columns that gives what floats would, and keeps a type where that is so."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...tables import in_days, kind_of

_GROWING = {"multiply", "power", "square", "reciprocal", "matmul"}  # They would overflow integers.
_CHOOSING = {"maximum", "minimum", "fmax", "fmin"}  # Booleans and dates stay what they are.
_CALENDAR = {*_CHOOSING, "add", "subtract", "absolute", "negative", "multiply", "divide"}


def operand(name: str, value: Any) -> Any:
    """A value as the numerical operation that numpy calls `name` must take it."""
    value = in_days(value)
    kind = kind_of(value) if hasattr(value, "astype") else ""
    if name.startswith("bitwise") or name == "invert":
        return value.astype(int) if kind == "f" and not np.any(value % 1) else value
    if kind == "i" and name in _GROWING:
        return value.astype(float)
    logical = name in _CHOOSING or name.startswith("logical") or name == "where"
    return value.astype(int) if kind == "b" and not logical else value


def operate(name: str, function: Callable[..., Any], values: Sequence[Any]) -> Any:
    kinds = "".join(map(kind_of, values))
    if (name, kinds) == ("multiply", "bb") or (
        kinds in ("MO", "OM", "mO", "Om") and name in _CALENDAR
    ):
        return function(*values)  # The other is one of pandas' offsets.
    if (name, kinds) == ("power", "bb"):
        raise ValueError("^ is a power, as in R; for one condition or the other, write !=.")
    if (name, kinds) == ("add", "MM"):
        raise ValueError("dates cannot be added; take a starting date from each first.")
    numbers = function(*(operand(name, value) for value in values))
    if name in _CALENDAR and set(kinds) & set("Mm"):
        with suppress(TypeError, ValueError, OverflowError):
            dated = function(*values)
            if np.allclose(in_days(dated), numbers, rtol=1e-12, atol=0.0):
                return dated
    return numbers
