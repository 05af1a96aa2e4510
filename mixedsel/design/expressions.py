"""Evaluating the expressions in a formula, and deciding which are safe to run from a file."""

import ast
import builtins
import pickle
from collections import ChainMap
from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FileError, FormulaError, MixedSelError, did_you_mean, user_frame
from .formula import Factor, syntax_tree
from .table import as_numbers, missing_column

_NUMPY_FUNCTIONS = {"clip", "digitize", "e", "max", "mean", "median", "min", "pi", "round", "where"}
_PLAIN_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Load, ast.Name),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


class Categorical(NamedTuple):
    """What C(...) returns."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _centred(values: Any, centre: float) -> Any:
    numbers = as_numbers(values)
    return values if numbers is None else numbers - centre


@cache
def transforms() -> dict[str, Any]:
    """The functions that every formula may call."""
    from formulaic.transforms import TRANSFORMS

    common = {name: getattr(np, name) for name in ("abs", "cos", "log1p", "sin", "sqrt")}
    own = {"C": Categorical, "factor": Categorical, "centred": _centred, "exp10": lambda x: 10.0**x}
    return {**TRANSFORMS, **common, **own}


class Context(dict[str, Any]):
    """The caller's names that a formula uses. Local functions and modules among them pickle too."""

    def __reduce__(self) -> tuple[Any, ...]:
        def portable(value: Any) -> Any:
            try:
                pickle.dumps(value)
            except (pickle.PicklingError, AttributeError, TypeError):
                from joblib import wrap_non_picklable_objects

                return wrap_non_picklable_objects(value, keep_wrapper=False)
            return value

        return Context, ({name: portable(value) for name, value in self.items()},)


def caller_namespace() -> Mapping[str, Any]:
    """The names that are visible where the user called into this package."""
    frame, _ = user_frame()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


class _Columns(ast.NodeTransformer):
    """Renames the columns in an expression, so that a column and a function may share a name."""

    def __init__(self, quoted: dict[str, str], is_column: Container[str]) -> None:
        self._quoted, self._is_column = quoted, is_column
        self.columns: dict[str, str] = {}
        self.other_names: dict[str, bool] = {}  # Each with whether it is called.

    def _column(self, name: str) -> ast.Name:
        return ast.Name(self.columns.setdefault(name, f"_column{len(self.columns)}"), ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        self.other_names[node.func.id] = True
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._quoted or node.id in self._is_column:
            return self._column(self._quoted.get(node.id, node.id))
        self.other_names.setdefault(node.id, False)
        return node


def _rewrite(factor: Factor, columns: Container[str]) -> tuple[ast.AST, _Columns]:
    tree, quoted = syntax_tree(factor)
    renamer = _Columns(quoted, columns)
    return renamer.visit(tree), renamer


@dataclass(frozen=True)
class Expression:
    """A factor, the columns that it reads, and the caller's names that it uses."""

    factor: Factor
    columns: tuple[str, ...]
    borrowed: tuple[str, ...] = ()

    @classmethod
    def resolve(
        cls, factor: Factor, columns: Collection[str], namespace: Mapping[str, Any], nobs: int
    ) -> "Expression":
        """Find each name among the columns, then the caller's names, then the transforms.

        A caller's vector of the table's length counts as a column.
        """

        def is_vector(name: str) -> bool:
            value = namespace.get(name)
            return isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (nobs,)

        if not factor.computed:
            if factor.text not in columns and not is_vector(factor.text):
                raise missing_column(factor.text, columns)
            return cls(factor, (factor.text,))
        tree, found = _rewrite(factor, columns)
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise FormulaError(f"In {factor.text!r}, write a power with **, as I(x**2), not ^.")
        if absent := [name for name in found.columns if name not in columns]:
            raise missing_column(absent[0], columns)
        own = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        used, borrowed = list(found.columns), []
        for name, called in found.other_names.items():
            known = transforms().get(name, getattr(builtins, name, None))
            value = namespace.get(name, known)
            if name in own:
                continue
            if not called and is_vector(name):
                used.append(name)
            elif (
                value is not known
                and not _is_formulaic(name, value)
                and (callable(value) or not called)
            ):
                borrowed.append(name)
            elif known is None and called:
                hint = did_you_mean(name, transforms())
                raise FormulaError(
                    f"The function {name!r} in {factor.text!r} is not known; define it before the "
                    f"call, or pass it in context={{{name!r}: ...}}.{hint}"
                )
            elif known is None:
                raise missing_column(name, columns)
        return cls(factor, tuple(used), tuple(borrowed))

    def bare_columns(self) -> set[str]:
        """The columns that stand alone or in plain arithmetic, where text would be a mistake."""
        if not self.factor.computed:
            return set(self.columns)
        tree, found = _rewrite(self.factor, self.columns)
        numeric = set(transforms()) - {"C", "factor", "hashed"}
        operands: list[ast.AST] = []
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp):
                operands += [node.left, node.right]
            elif isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[0] in numeric:
                operands += node.args[:1]
        names = {node.id for node in operands if isinstance(node, ast.Name)}
        return {name for name, alias in found.columns.items() if alias in names}

    def evaluate(
        self,
        table: Mapping[str, Any],
        state: dict[str, Any],
        context: Mapping[str, Any],
        trusted: bool,
    ) -> Any:
        """Compute the factor. `state` is filled by stateful transforms, or else reused."""
        if not self.factor.computed:
            return table[self.factor.text]
        from formulaic.utils.stateful_transforms import stateful_eval

        text = self.factor.text
        if absent := [name for name in self.borrowed if name not in context]:
            raise FormulaError(
                f"{text!r} uses your own {absent[0]!r}, which is not saved with a model; pass it "
                f"again, as mixedsel.load(path, context={{{absent[0]!r}: {absent[0]}}})."
            )
        tree, found = _rewrite(self.factor, self.columns)
        names = {**transforms(), **{name: context[name] for name in self.borrowed}}
        if not trusted:
            _check_safe(text, tree, names, found.columns.values())
        overflows = any(isinstance(node, ast.Pow | ast.Mult) for node in ast.walk(tree))
        for name, alias in found.columns.items():
            column = pd.Series(table[name], copy=True)
            names[alias] = (
                column.astype(float) if overflows and column.dtype.kind in "iu" else column
            )
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(ast.unparse(tree), names, None, state, None)
        except MixedSelError:
            raise
        except Exception as error:
            raise FormulaError(f"Cannot evaluate {text!r}: {error}") from error


def _is_formulaic(name: str, value: Any) -> bool:
    """Whether the caller merely imported the transform that the name means anyway."""
    module = str(getattr(value, "__module__", ""))
    return name in transforms() and module.startswith(("formulaic", "patsy"))


def _check_safe(
    text: str, tree: ast.AST, names: Mapping[str, Any], columns: Collection[str]
) -> None:
    """Allow only arithmetic, the known transforms and the names that the user passed in."""

    def allowed(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in names or node.id in columns
        if isinstance(node, ast.Attribute):
            owner = names.get(node.value.id) if isinstance(node.value, ast.Name) else None
            if node.attr.startswith("_") or owner is None:
                return False
            if owner is np:
                return node.attr in _NUMPY_FUNCTIONS or isinstance(
                    vars(np).get(node.attr), np.ufunc
                )
            return owner is transforms()["contr"] and node.attr in vars(owner)
        if isinstance(node, ast.Call):
            return isinstance(node.func, ast.Name | ast.Attribute)
        if isinstance(node, ast.keyword):
            return node.arg is not None and not node.arg.startswith("_")
        return isinstance(node, _PLAIN_SYNTAX)

    for node in ast.walk(tree):
        if not allowed(node):
            raise FileError(
                f"The saved formula has {text!r}, which goes beyond the known transforms, and code "
                "from a file is never run. Compute it as a column, or in a function of your own "
                "that you pass to load, and fit the model again."
            )
