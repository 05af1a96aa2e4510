"""The one evaluator of a formula's expressions, for fitting and for prediction.

It walks the tree, so what a `Sandbox` has checked is what runs. Whatever a step learns from the
training rows, a spline's knots or a column's mean, is kept under that step's own number.
"""

import ast
import operator
from collections.abc import Callable, Mapping, MutableMapping
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ...tables import in_days, kind_of, widened
from .arithmetic import operand, operate
from .sandbox import Forbidden, Sandbox
from .transforms import FACTORS, SUMMARIES, name_of

# Each operator with numpy's name for it.
_BINARY: dict[type, tuple[Callable[..., Any], str]] = {
    ast.Add: (operator.add, "add"),
    ast.Sub: (operator.sub, "subtract"),
    ast.Mult: (operator.mul, "multiply"),
    ast.Div: (operator.truediv, "divide"),
    ast.FloorDiv: (operator.floordiv, "floor_divide"),
    ast.Mod: (operator.mod, "remainder"),
    ast.Pow: (operator.pow, "power"),
    ast.MatMult: (operator.matmul, "matmul"),
    ast.LShift: (operator.lshift, "left_shift"),
    ast.RShift: (operator.rshift, "right_shift"),
    ast.BitAnd: (operator.and_, "bitwise_and"),
    ast.BitOr: (operator.or_, "bitwise_or"),
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not},
    **{ast.In: lambda a, b: a in b, ast.NotIn: lambda a, b: a not in b},
}
_AS_THEY_ARE = {*FACTORS, *SUMMARIES, "I", "c", "hashed", "lag", "offset", "Treatment", "isnat"}
_STEPS = (ast.Call, ast.Attribute, ast.Subscript)


class NotRemembered(Exception):
    """A model of format version 1 lacks something that this prediction needs."""


def step_keys(tree: ast.AST) -> dict[ast.AST, str]:
    """The key in the state of each step that may learn.

    Inner steps are numbered first, so a call round an expression leaves their keys as they were.
    """
    waiting, visited = [tree], []
    while waiting:
        visited.append(waiting.pop())
        waiting += ast.iter_child_nodes(visited[-1])
    steps = (node for node in reversed(visited) if isinstance(node, _STEPS))
    return {node: str(number) for number, node in enumerate(steps)}


def _is_summary(value: Any, rows: int) -> bool:
    """Whether a step that read columns gave a plain value that is not one for each row."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf" and value.shape[:1] != (rows,)
    return isinstance(value, str) or (kind_of(value) in "biufMm" and np.ndim(value) == 0)


class Evaluator:
    """One evaluation. `state` is filled if `learning`, and otherwise read.

    A `legacy` state, of format version 1, is keyed by the text of each call and has no summaries.
    With `native`, arithmetic is in the columns' own types, as it was for that version.
    Afterwards `opaque` tells whether a step ran that may have looked across the rows.
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        names: Mapping[str, Any],
        state: MutableMapping[str, Any],
        *,
        learning: bool,
        legacy: bool = False,
        native: bool = False,
        sandbox: Sandbox | None = None,
    ) -> None:
        self._columns = {alias: pd.Series(values, copy=True) for alias, values in columns.items()}
        self._names, self._state, self._sandbox = names, state, sandbox
        self._learning, self._legacy, self._native = learning, legacy, native
        self._comparing = 0
        self._rows, self._reads = max(map(len, columns.values()), default=0), 0
        self.opaque = False

    def __call__(self, tree: ast.Expression) -> Any:
        self._keys = step_keys(tree)
        if self._native and any(isinstance(n, ast.Pow | ast.Mult) for n in ast.walk(tree)):
            whole = [alias for alias, column in self._columns.items() if kind_of(column) in "iu"]
            self._columns |= {alias: self._columns[alias].astype(float) for alias in whole}
        with np.errstate(all="ignore"):
            return self._raw(tree.body)

    def _value(self, node: ast.AST) -> Any:
        """A node's value for any use. Integers are widened, which changes no value."""
        return self._raw(node) if self._native else widened(self._raw(node), "iu")

    def _number(self, node: ast.AST) -> Any:
        """A node's value for arithmetic. Inside a comparison a float32 0.1 must still equal 0.1."""
        value = self._value(node)
        return value if self._native or self._comparing else widened(value)

    def _operate(self, name: str, function: Callable[..., Any], values: list[Any]) -> Any:
        if self._sandbox:
            self._sandbox.check_operation(name, values)
        return function(*values) if self._native else operate(name, function, values)

    def _raw(self, node: ast.AST) -> Any:
        if (key := self._keys.get(node)) and "summary" in self._state.get(key, ()):
            value = self._state[key]["summary"]
        else:
            if self._sandbox:
                self._sandbox.check_node(node)
            reads = self._reads
            value = getattr(self, f"_{type(node).__name__.lower()}", self._python)(node)
            if key and self._reads > reads and _is_summary(value, self._rows):
                if self._legacy:
                    raise NotRemembered("a summary of the training rows, such as their mean")
                self._state[key] = {"summary": value}
        if isinstance(value, int) and not -(2**63) <= value < 2**63:
            value = float(value)
        if self._sandbox:
            self._sandbox.check_value(value)
        return value

    def _python(self, node: Any) -> Any:
        """Lambdas, comprehensions and the like, which no sandbox lets through."""
        self.opaque, self._reads = True, self._reads + 1
        names = {**self._names, **{a: self._value(ast.Name(a)) for a in self._columns}}
        tree = ast.fix_missing_locations(ast.Expression(node))
        return eval(compile(tree, "<formula>", "eval"), names)

    def _constant(self, node: ast.Constant) -> Any:
        return node.value

    def _name(self, node: ast.Name) -> Any:
        if node.id in self._columns:
            self._reads += 1
            return self._columns[node.id]
        if node.id in self._names:
            value = self._names[node.id]
            return pd.Timestamp(value) if kind_of(value) == "M" and not np.ndim(value) else value
        if self._sandbox:
            raise Forbidden("goes beyond the known transforms")
        return self._python(node)

    def _list(self, node: ast.List | ast.Tuple) -> Any:
        if any(isinstance(item, ast.Starred) for item in node.elts) and not self._sandbox:
            return self._python(node)
        return [self._value(item) for item in node.elts]

    def _tuple(self, node: ast.Tuple) -> Any:
        return tuple(self._list(node))

    def _dict(self, node: Any) -> Any:
        if None in node.keys and not self._sandbox:
            return self._python(node)
        return dict(zip(map(self._value, node.keys), map(self._value, node.values), strict=True))

    def _slice(self, node: ast.Slice) -> Any:
        return slice(*(part and self._value(part) for part in (node.lower, node.upper, node.step)))

    def _subscript(self, node: ast.Subscript) -> Any:
        self.opaque = True
        return self._value(node.value)[self._value(node.slice)]

    def _attribute(self, node: ast.Attribute) -> Any:
        owner = self._value(node.value)
        if self._sandbox:
            self._sandbox.check_attribute(owner, node.attr)
        self.opaque |= owner is not np
        return getattr(owner, node.attr)

    def _unaryop(self, node: ast.UnaryOp) -> Any:
        value = self._number(node.operand)
        if isinstance(node.op, ast.Not):
            return not value
        if not isinstance(node.op, ast.Invert):
            sign = operator.neg if isinstance(node.op, ast.USub) else operator.pos
            return self._operate("negative", sign, [value])
        if not (self._native or np.isin(value, (0, 1)).all()):
            raise ValueError("~ negates booleans, or zeros and ones.")
        return self._operate("invert", operator.invert, [value if self._native else value == 1])

    def _binop(self, node: ast.BinOp) -> Any:
        function, name = _BINARY[type(node.op)]
        left, right = self._number(node.left), self._number(node.right)
        self.opaque |= name == "matmul"
        if isinstance(left, int) and isinstance(right, int) and right > 64:  # They have no limit.
            if name == "left_shift":
                return left * 2.0**right
            left = float(left) if name == "power" else left
        return self._operate(name, function, [left, right])

    def _compare(self, node: ast.Compare) -> Any:
        self._comparing += 1
        self._check_precedence(node)
        values, results = [self._value(side) for side in (node.left, *node.comparators)], []
        self._comparing -= 1
        for comparison, left, right in zip(node.ops, values, values[1:], strict=False):
            if {kind_of(left), kind_of(right)} & set("iuf"):
                left, right = in_days(left), in_days(right)
            if self._sandbox:
                self._sandbox.check_operation("compare", [left, right])
            results.append(_COMPARISONS[type(comparison)](left, right))
        return reduce(operator.and_, results)

    def _check_precedence(self, node: ast.Compare) -> None:
        """R reads x > 0 & flag as (x > 0) & flag, and Python as x > (0 & flag)."""
        for side in (node.left, *node.comparators) if self._learning else ():
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                flags = [kind_of(self._raw(part)) == "b" for part in (side.left, side.right)]
                constant = isinstance(side.left, ast.Constant) and side is not node.left
                if flags[0] != flags[1] or constant or len(node.ops) > 1:
                    raise ValueError("put each comparison in brackets, as (a > 0) & (b > 0).")

    def _call(self, node: ast.Call) -> Any:
        function = self._value(node.func)
        name = name_of(function)
        self.opaque |= name in (None, "lag")
        numerical = name is not None and name not in _AS_THEY_ARE
        args, keywords = self._arguments(
            node, self._value if name in (None, *FACTORS) else self._number
        )
        stateful = getattr(function, "__is_stateful_transform__", False)
        state = self._state_of(node, args) if stateful else {}
        if isinstance(function, np.ufunc) and len(args) > function.nin:
            raise ValueError(f"{name} takes {function.nin}; for log(x, 2), write log(x) / log(2).")
        if numerical and not self._native:
            keywords = {key: in_days(value) for key, value in keywords.items()}
            if stateful:  # A transform that learns takes floats, as a power does.
                args = [
                    operand("power", operand("add", argument)) for argument in args[:1]
                ] + in_days(args[1:])
        if self._sandbox:
            self._sandbox.check_call(function, args, keywords, state)
        if stateful:
            return function(*args, **keywords, _state=state, _context=self._names)
        if numerical and not self._native:
            return operate(str(name), partial(function, **keywords), args)
        return function(*args, **keywords)

    def _arguments(
        self, node: ast.Call, evaluate: Callable[[ast.AST], Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        args, keywords = list[Any](), dict[str, Any]()
        for argument in node.args:
            if isinstance(argument, ast.Starred) and not self._sandbox:
                args += evaluate(argument.value)
            else:
                args.append(evaluate(argument))
        for keyword in node.keywords:
            value = evaluate(keyword.value)
            if keyword.arg is None:
                keywords |= value
            else:  # R's Boundary.knots is boundary_knots.
                dotted = "." in keyword.arg
                keywords[keyword.arg.lower().replace(".", "_") if dotted else keyword.arg] = value
        return args, keywords

    def _state_of(self, node: ast.Call, args: list[Any]) -> Any:
        key = ast.unparse(node).replace("\n", " ") if self._legacy else self._keys[node]
        if self._learning:
            return self._state.setdefault(key, {})
        if key not in self._state:
            raise NotRemembered("what a transform learnt from the training rows")
        state = self._state[key]
        if self._legacy and args and kind_of(args[0]) in "Mm":
            if kind_of(state.get("center")) != "m":
                raise NotRemembered("the unit of its dates or durations")
            return state if self._native else {**state, "center": in_days(state["center"])}
        return state
