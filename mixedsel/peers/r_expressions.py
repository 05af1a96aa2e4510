"""Names, constants and a formula's expressions, as R writes them."""

import ast
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..design.expressions import FACTORS
from ..design.formulas import parse_expression
from ..errors import ModelError

_RESERVED = re.compile(
    r"if|else|repeat|while|function|for|next|break|in|TRUE|FALSE|NULL|Inf|NaN|NA(_\w+_)?|\.\.[.\d]+"
)
# Each operator with how tightly it binds in R.
_OPERATORS: dict[type, tuple[str, int]] = {
    **{ast.BitAnd: (" & ", 2), ast.Add: (" + ", 4), ast.Sub: (" - ", 4)},
    **{ast.Eq: (" == ", 3), ast.NotEq: (" != ", 3), ast.Lt: (" < ", 3), ast.LtE: (" <= ", 3)},
    **{ast.Gt: (" > ", 3), ast.GtE: (" >= ", 3), ast.Mult: (" * ", 5), ast.Div: (" / ", 5)},
    **{ast.Mod: (" %% ", 6), ast.FloorDiv: (" %/% ", 6), ast.Pow: ("^", 7)},
}
_TIGHTEST = 8
_SAME_IN_R = """I abs acos asin atan atanh ave c cbind ceiling cos exp expm1 floor ifelse log log10
log1p log2 max mean median min offset plogis pmax pmin poly qlogis round scale sd sign sin sqrt tan
tanh trunc var"""
_FUNCTIONS = {name: name for name in _SAME_IN_R.split()} | {
    **{"arccos": "acos", "arcsin": "asin", "arctan": "atan", "arctanh": "atanh", "absolute": "abs"},
    **{"ceil": "ceiling", "maximum": "pmax", "minimum": "pmin", "where": "ifelse"},
    **{"logit": "qlogis", "digitize": "findInterval", "ns": "splines::ns", "bs": "splines::bs"},
}
# Functions that R lacks, by their name and their number of arguments.
_WRITTEN_OUT = {
    ("centred", 2): "I({0} - {1})",
    ("center", 1): "I({0} - mean({0}))",
    ("standardize", 1): "I(({0} - mean({0})) / sqrt(mean(({0} - mean({0}))^2)))",
    ("square", 1): "I({0}^2)",
    ("power", 2): "I({0}^{1})",
    ("exp2", 1): "I(2^{0})",
    ("exp10", 1): "I(10^{0})",
    ("clip", 3): "pmin(pmax({0}, {1}), {2})",
}
# Beyond so many arguments without names, R would read them in another order.
_MOST_POSITIONAL = {"poly": 2, "ns": 2, "bs": 2, "scale": 1, "digitize": 2, "max": 1, "min": 1}
_KEYWORDS = {name: name for name in ("FUN", "degree", "df", "intercept", "knots", "raw")} | {
    "include_intercept": "intercept",
    "boundary_knots": "Boundary.knots",
    "Boundary.knots": "Boundary.knots",
}


def symbol(name: str) -> str:
    """A column's name."""
    if re.fullmatch(r"(?:[A-Za-z]|\.(?!\d))[A-Za-z0-9._]*", name) and not _RESERVED.fullmatch(name):
        return name
    return "`" + json.dumps(name, ensure_ascii=False)[1:-1].replace("`", "\\`") + "`"


def constant(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Real):
        return repr(float(value)).removesuffix(".0").replace("inf", "Inf")
    return json.dumps(str(value), ensure_ascii=False)


def vector(values: Iterable[Any]) -> str:
    return f"c({', '.join(map(constant, values))})"


def call(function: str, *arguments: str | None, **named: str | None) -> str:
    """The arguments that are None are left out."""
    written = [*arguments, *(value and f"{name} = {value}" for name, value in named.items())]
    return f"{function}({', '.join(filter(None, written))})"


class Translation:
    """One expression in R. `columns` lists the columns that it reads.

    `known` has those columns if they are known, and `borrowed` the caller's names that it uses.
    """

    def __init__(self, text: str, known: Sequence[str], borrowed: Mapping[str, Any]) -> None:
        self._text, self._known, self._borrowed = text, known, borrowed
        self.columns: list[str] = []
        tree: Any = parse_expression(text, known).body
        while isinstance(tree, ast.Call) and ast.unparse(tree.func).strip("`") in FACTORS:
            tree = tree.args[0]  # The levels and contrasts are written from what was learnt.
        source = self._write(tree)
        self.source = source if isinstance(tree, ast.Call | ast.Name) else f"I({source})"

    def _refusal(self) -> ModelError:
        return ModelError(
            f"r_call cannot write {self._text!r} in R. Compute it as a column of the table, and "
            "fit the model again."
        )

    def _write(self, node: ast.AST, binding: int = 0) -> str:
        """The node, in brackets unless its operator binds at least that tightly."""
        match node:
            case ast.Constant(value=bool() | int() | float() | str() as value):
                return constant(value)
            case ast.Name() | ast.Attribute():
                return self._name(ast.unparse(node).strip("`"), binding)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return call("c", *map(self._write, items))
            case ast.Call():
                return self._call(node)
            case ast.UnaryOp(op=ast.USub() | ast.Invert() as sign, operand=operand):
                text = "-!"[isinstance(sign, ast.Invert)] + self._write(operand, _TIGHTEST)
                return f"({text})" if binding else text
            case ast.BinOp(left=left, op=ast.BitOr(), right=right):
                # lme4 would see a bar in a | b.
                return f"(pmax({self._write(left)}, {self._write(right)}) > 0)"
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._operation(left, type(op), right, binding)
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                # R would order text by the alphabet, where it may be a category or a date here.
                text_in = any(isinstance(getattr(n, "value", 0), str) for n in (left, right))
                if type(test) in ((ast.Eq, ast.NotEq) if text_in else _OPERATORS):
                    return self._operation(left, type(test), right, binding)
        raise self._refusal()

    def _operation(self, left: ast.AST, operator: type, right: ast.AST, binding: int) -> str:
        sign, own = _OPERATORS[operator]
        chains = operator in (ast.Add, ast.Sub, ast.Mult, ast.Div)
        text = self._write(left, own + (not chains)) + sign + self._write(right, own + 1)
        return text if own >= binding else f"({text})"

    def _name(self, name: str, binding: int) -> str:
        if name in self._borrowed:
            if isinstance(value := self._borrowed[name], Real | str):
                return f"({constant(value)})" if binding else constant(value)
            if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
                return vector(value)
            raise self._refusal()
        if name not in self._known and name in ("pi", "np.pi", "TRUE", "FALSE", "T", "F"):
            return name.removeprefix("np.")
        if self._known and name not in self._known:
            raise self._refusal()
        self.columns.append(name)
        return symbol(name)

    def _function(self, node: ast.AST) -> str:
        owner, _, name = ast.unparse(node).rpartition(".")
        value = self._borrowed.get(owner or name, np)
        if value is not np and value is not getattr(np, name, None):
            raise self._refusal()
        if owner and owner != "np" and owner not in self._borrowed:
            raise self._refusal()
        return name

    def _call(self, node: ast.Call) -> str:
        name, count = self._function(node.func), len(node.args)
        if name == "Q" and isinstance(node.args[0], ast.Constant):
            return self._name(str(node.args[0].value), 0)
        if (name, count) in _WRITTEN_OUT and not node.keywords:
            arguments = (self._write(argument, _TIGHTEST) for argument in node.args)
            return _WRITTEN_OUT[name, count].format(*arguments)
        if name not in _FUNCTIONS or count > _MOST_POSITIONAL.get(name, count):
            raise self._refusal()
        named = {}
        for keyword in node.keywords:
            if keyword.arg == "FUN" and self._function(keyword.value) in _FUNCTIONS:
                named["FUN"] = _FUNCTIONS[self._function(keyword.value)]
            elif keyword.arg in _KEYWORDS:
                named[_KEYWORDS[keyword.arg]] = self._write(keyword.value)
            else:
                raise self._refusal()
        return call(_FUNCTIONS[name], *map(self._write, node.args), **named)
