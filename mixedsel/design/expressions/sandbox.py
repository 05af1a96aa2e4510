"""What an expression from a saved file may do, and how much of it.

The evaluator asks before each step, with the very values that the step will get.
"""

import ast
import inspect
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ...tables import kind_of
from .transforms import ELEMENTWISE, SUMMARIES, name_of, transforms

MOST_CHARACTERS = 20_000  # Of an expression.
_MOST_TEXT = 1_000  # Characters of a value.
_MOST_COLUMNS = 1_000  # Of a value.
_MOST_WORK = 30_000  # Columns computed for one prediction.
_FEWEST_ROWS = 100  # Fewer count as this many, to leave room for constants.

_SYNTAX = (ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Name, ast.Attribute, ast.Call)
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare)
_KEYWORDS = {"axis", "decimals", "right", "bins", "a_min", "a_max", "min", "max"}
_TAKING_TEXT = {"add", "where", "equal", "not_equal", "max", "min"}
_BASES = {"bs", "cc", "cr", "cs", "ns", "poly"}
_BEYOND = "goes beyond the known transforms"


class Forbidden(Exception):
    """Its text completes "The saved formula has this expression, which ..."."""


def _size(value: Any) -> int:
    """About how many numbers' worth of memory the value takes as an array."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, str | bytes):
        if len(value) > _MOST_TEXT:
            raise Forbidden(f"has text of more than {_MOST_TEXT:,} characters")
        return 1 + len(value) // 2
    if isinstance(value, Mapping | list | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        return len(value) * max(map(_size, parts), default=0) or 1
    if isinstance(value, np.ndarray | pd.Index | pd.Series | pd.DataFrame):
        return prod(max(length, 1) for length in value.shape)
    return 1


def _longest_text(values: Any) -> int:
    if not all(isinstance(value, str) for value in np.ravel(values)):
        raise Forbidden("computes with objects that are neither numbers nor text")
    return max(map(len, np.ravel(values)), default=0)


class Sandbox:
    """The allowance of one prediction, which grows only with its number of rows."""

    def __init__(self, rows: int) -> None:
        self._column = max(rows, _FEWEST_ROWS)
        self._left = float(_MOST_WORK * self._column)

    def _spend(self, size: float, passes: float = 1) -> None:
        self._left -= max(size, self._column) * passes
        if not size <= _MOST_COLUMNS * self._column:
            raise Forbidden(f"makes a value of more than {_MOST_COLUMNS:,} columns")
        if not self._left >= 0:
            raise Forbidden(f"takes the formula past {_MOST_WORK:,} computed columns")

    def check_node(self, node: ast.AST) -> None:
        self._spend(0)
        if not isinstance(node, _SYNTAX + _OPERATIONS):
            raise Forbidden(_BEYOND)
        if isinstance(node, ast.Constant) and "`" in str(node.value):
            raise Forbidden(
                "has a backtick inside quotes, where a reader cannot tell text from code"
            )

    def check_value(self, value: Any) -> None:
        if not callable(value) and (size := _size(value)) > self._column:
            self._spend(size)

    def check_attribute(self, owner: Any, name: str) -> None:
        if owner is np:
            allowed = name in ("e", "pi", *ELEMENTWISE, *SUMMARIES) or (
                isinstance(found := vars(np).get(name), np.ufunc) and not found.signature
            )
        else:
            allowed = owner is transforms()["contr"] and name in vars(owner)
        if not allowed or name.startswith("_"):
            raise Forbidden(_BEYOND)

    def check_operation(self, name: str, operands: Sequence[Any]) -> None:
        """Check an element-wise operation, given by numpy's name for it, before it runs."""
        arrays = [np.asarray(operand) for operand in operands if operand is not None]
        if name == "matmul" and arrays[1].ndim != 1:
            raise Forbidden("multiplies matrices")
        texts = [
            array
            for array, operand in zip(arrays, (o for o in operands if o is not None), strict=True)
            if array.dtype.kind not in "biufMm" and kind_of(operand) not in "Mm"
        ]
        if texts and name not in (*_TAKING_TEXT, "compare"):
            raise Forbidden("computes with text or other objects")
        sequences = name == "multiply" and not any(isinstance(o, pd.Series) for o in operands)
        if sequences and any(isinstance(operand, list | tuple) for operand in operands):
            raise Forbidden("repeats a list")
        width = sum(map(_longest_text, texts)) if name in ("add", "where") else 0
        if width > _MOST_TEXT:
            raise Forbidden(f"has text of more than {_MOST_TEXT:,} characters")
        shapes = [array.shape for array in arrays[: 1 if name == "digitize" else None]]
        size = prod(max(length, 1) for length in np.broadcast_shapes(*shapes))
        self._spend(size * (1 + width // 2))

    def check_call(
        self, function: Any, args: Sequence[Any], keywords: Mapping[str, Any], state: Any
    ) -> None:
        """The caller's own functions, which `load` was given, are taken on trust."""
        name, values = name_of(function), [*args, *keywords.values()]
        if any(key.startswith("_") for key in keywords):
            raise Forbidden(_BEYOND)
        if name in _BASES:
            given = inspect.signature(function).bind(*args, **keywords).arguments
            self._check_basis(name, given, state)
        elif name in ("scale", "center", "standardize", "centred", "exp10", "sd", "var", "lag"):
            columns = getattr(args[0], "__wrapped__", args[0])
            for column in columns.values() if isinstance(columns, dict) else [columns]:
                self.check_operation(name, [column, *values[1:], *_leaves(state)])
        elif name == "ave":
            if name_of(summary := keywords.get("FUN")) not in (None, *SUMMARIES, "sd", "var"):
                raise Forbidden(_BEYOND)
            self.check_operation(name, args[:1])
            self._spend(sum(map(_size, args)), 10 if summary is None else 1000)
            self._spend(sum(map(_size, _leaves(state))) / _MOST_COLUMNS)
        elif name == "hashed":
            self.check_operation("compare", values[:1])
            self._spend(_size(values[0]), 10)
        elif isinstance(function, np.ufunc) or name in (*ELEMENTWISE, *SUMMARIES):
            most = 1 if name in SUMMARIES else 2 if name == "round" else 3
            if keywords.keys() - _KEYWORDS or len(args) > most + (name in SUMMARIES):
                raise Forbidden(_BEYOND)
            if name == "round" and np.abs(values[1:]).max(initial=0) > 300:
                raise Forbidden("rounds to more than 300 digits")
            self.check_operation(str(name), values)

    def _check_basis(self, name: str, given: Mapping[str, Any], state: Mapping[str, Any]) -> None:
        x = next(iter(given.values()))
        if isinstance(x, Mapping) or np.size(x) != len(x):
            raise Forbidden(f"applies {name} to more than one column")
        self.check_operation(name, [x])
        degree, df = abs(given.get("degree", 3)), abs(given.get("df") or 0)
        width = max(degree, df, _size(given.get("knots")), _size(state.get("knots")))
        self._spend(width * max(len(x), width, self._column), degree + 1 if name == "bs" else 4)


def _leaves(state: Any) -> list[Any]:
    if isinstance(state, Mapping):
        return [leaf for part in state.values() for leaf in _leaves(part)]
    return [state]
