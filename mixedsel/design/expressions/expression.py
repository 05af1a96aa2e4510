"""A factor's expression: what its names refer to, and its value on some rows."""

import ast
import builtins
import re
from collections import ChainMap
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import FileError, FormulaError, MixedSelError, did_you_mean, user_frame
from ...tables import Table, in_days
from ..formulas import Factor, parse_expression
from .evaluator import Evaluator, NotRemembered, step_keys
from .sandbox import MOST_CHARACTERS, Forbidden, Sandbox
from .transforms import CURES, FACTORS, FROM_R, Categorical, transforms

_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def caller_namespace() -> Mapping[str, Any]:
    """The names that are visible where the user called into this package."""
    frame, _ = user_frame()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


class _Names(ast.NodeTransformer):
    """An expression's `tree` with its columns renamed, so that a function may share a name."""

    def __init__(self, text: str, is_column: Container[str]) -> None:
        self._is_column, self._bound = is_column, set[str]()
        self.columns: dict[str, str] = {}
        self.others: dict[str, bool] = {}  # Each with whether it is called.
        try:
            self.tree = self.visit(parse_expression(text, is_column))
        except RecursionError as error:
            raise FormulaError(f"{text[:200]!r} is too long; compute it as a column.") from error

    def _column(self, name: str) -> ast.Name:
        return ast.Name(self.columns.setdefault(name, f"_column{len(self.columns)}"), ast.Load())

    def generic_visit(self, node: ast.AST) -> ast.AST:
        outer = self._bound
        if isinstance(node, _SCOPES):
            inner = list(ast.walk(node))
            stored = [n for n in inner if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
            arguments = {n.arg for n in inner if isinstance(n, ast.arg)}
            self._bound = outer | arguments | {n.id for n in stored}
        node, self._bound = super().generic_visit(node), outer
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self._bound:
            return self.generic_visit(node)
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        self.others[node.func.id] = True
        node.args = [self.visit(argument) for argument in node.args]
        for keyword in node.keywords:
            if keyword.arg == "FUN" and isinstance(keyword.value, ast.Name):  # R's ave takes one.
                self.others[keyword.value.id] = True
            else:
                self.visit(keyword)
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        if node.id.startswith("`") or node.id in self._is_column:
            return self._column(node.id.strip("`"))
        self.others.setdefault(node.id, False)
        return node


class _Candidates:
    """The names in an expression that are columns, exactly or but for their case."""

    def __init__(self, table: Table, namespace: Mapping[str, Any]) -> None:
        self._table, self._namespace = table, namespace

    def __contains__(self, name: Any) -> bool:
        if name in self._table:
            return True
        taken = name in self._namespace or name in transforms() or hasattr(builtins, name)
        return not taken and bool(self._table.spellings(name))


@dataclass(frozen=True)
class Expression:
    """A factor, the columns that it reads, and the caller's names that it uses."""

    factor: Factor
    columns: tuple[str, ...]
    borrowed: tuple[str, ...] = ()

    @classmethod
    def resolve(cls, factor: Factor, table: Table, namespace: Mapping[str, Any]) -> "Expression":
        """Find each name among the columns, then the caller's names, then the transforms.

        A caller's vector of the table's length counts as a column, and is supplied to the table.
        """

        def is_vector(name: str) -> bool:
            value = namespace.get(name)
            if isinstance(value, np.ndarray | pd.Series | list) and len(value) == len(table):
                if is_flat := np.asarray(value, dtype=object).ndim == 1:
                    table.supply(name, table.aligned(value, name))
                return is_flat
            return False

        if not factor.computed:
            if not (factor.text in table or is_vector(factor.text) or table.spellings(factor.text)):
                raise table.missing(factor.text)
            return cls(factor, (factor.text,))
        found = _Names(factor.text, _Candidates(table, namespace))
        used, borrowed = list(found.columns), []
        for name, called in found.others.items():
            known = transforms().get(name, getattr(builtins, name, None))
            known = FROM_R.get(name, known) if called else known
            value = namespace.get(name, known)
            if not called and is_vector(name):
                used.append(name)
            elif (
                value is not known
                and not _is_formulaic(name, value)
                and (callable(value) or not called)
            ):
                borrowed.append(name)
            elif known is None and called:
                raise _unknown_function(name, factor.text)
            elif known is None and not table.spellings(name):
                raise table.missing(_dotted(name, factor.text))
        return cls(factor, tuple(used), tuple(borrowed))

    def bare_columns(self) -> set[str]:
        """The columns that stand alone or in plain arithmetic, where text would be a mistake."""
        if not self.factor.computed:
            return set(self.columns)
        found = _Names(self.factor.text, self.columns)
        numeric = {*transforms(), "offset"} - {*FACTORS, "hashed"}
        operands: list[ast.AST] = []
        for node in ast.walk(found.tree):
            if isinstance(node, ast.BinOp):
                operands += [node.left, node.right]
            elif isinstance(node, ast.Call):
                owner = node.func.value if isinstance(node.func, ast.Attribute) else node.func
                operands += node.args[:1] if getattr(owner, "id", None) in numeric else []
        names = {node.id for node in operands if isinstance(node, ast.Name)}
        return {name for name, alias in found.columns.items() if alias in names}

    def steps(self) -> dict[str, ast.AST]:
        """The steps of a computed factor that may learn, by their keys in its state."""
        keys = step_keys(_Names(self.factor.text, self.columns).tree)
        return {key: node for node, key in keys.items()}

    def grouping_columns(self) -> set[str]:
        """The columns within whose levels `ave` takes a mean."""
        if not self.factor.computed or "ave" not in self.factor.text or "ave" in self.borrowed:
            return set()
        found = _Names(self.factor.text, self.columns)
        names = {
            key.id
            for node in ast.walk(found.tree)
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "ave"
            for argument in node.args[1:]
            for key in ast.walk(argument)
            if isinstance(key, ast.Name)
        }
        return {name for name, alias in found.columns.items() if alias in names}

    def labelled_column(self) -> str | None:
        """The column, if the expression is its name or C(name), with any contrasts or levels."""
        if not self.factor.computed:
            return self.factor.text
        if len(self.columns) == 1:
            call = _Names(self.factor.text, self.columns).tree.body
            if isinstance(call, ast.Call) and getattr(call.func, "id", None) in FACTORS:
                return self.columns[0] if call.args and isinstance(call.args[0], ast.Name) else None
        return None

    def evaluate(
        self,
        cells: Mapping[str, Any],
        state: dict[str, Any],
        context: Mapping[str, Any],
        *,
        learning: bool,
        legacy: bool = False,
        sandbox: Sandbox | None = None,
    ) -> tuple[Any, bool]:
        """The factor's value, and whether it may depend on other rows; see `Evaluator`."""
        text = self.factor.text
        if not self.factor.computed:
            return cells[text], False
        if absent := [name for name in self.borrowed if name not in context]:
            raise FormulaError(
                f"{text!r} uses your own {absent[0]!r}, which is not saved with a model; pass it "
                f"again, as mixedsel.load(path, context={{{absent[0]!r}: {absent[0]}}})."
            )
        names = {**FROM_R, **transforms(), **{name: context[name] for name in self.borrowed}}
        try:
            found = _Names(text, self.columns)
            columns = {alias: cells[name] for name, alias in found.columns.items()}

            def run(native: bool) -> tuple[Any, bool]:
                options = {"learning": learning, "legacy": legacy, "native": native}
                evaluator = Evaluator(columns, names, state, sandbox=sandbox, **options)
                return evaluator(found.tree), evaluator.opaque

            return _either_arithmetic(run) if legacy else run(False)
        except NotRemembered as error:
            raise FileError(
                f"Cannot predict from {text!r}: the model was saved without {error}. Fit it again."
            ) from None
        except (Forbidden, OverflowError, RecursionError) as error:
            if sandbox is None:
                raise FormulaError(f"Cannot evaluate {text[:200]!r}: it is too large.") from error
            raise _refusal(
                text, error if isinstance(error, Forbidden) else "is too large"
            ) from None
        except MixedSelError:
            raise
        except Exception as error:
            raise FormulaError(f"Cannot evaluate {text!r}: {error}") from error

    def check_saved(self) -> None:
        """Refuse the text of a file's expression unless it can be parsed, and cheaply."""
        text = self.factor.text
        if self.factor.computed:
            if len(text) > MOST_CHARACTERS:
                raise _refusal(text, f"is longer than {MOST_CHARACTERS:,} characters")
            try:
                found = _Names(text, self.columns)
            except FormulaError as error:
                raise _refusal(text, "is not a valid expression") from error
            if not set(found.columns) <= set(self.columns):
                raise _refusal(text, "reads a column that the model did not")


def _either_arithmetic(run: Callable[[bool], tuple[Any, bool]]) -> tuple[Any, bool]:
    """Format version 1 computed in the training columns' types, and did not store them.

    So its prediction is sound only if those types make no difference.
    """
    results, failure = [], None
    for native in (True, False):
        try:
            results.append(run(native))
        except (TypeError, ValueError, AttributeError) as error:
            failure = error
    if failure is not None and not results:
        raise failure
    old, new = _as_array(results[0][0]), _as_array(results[-1][0])
    numeric = all(values.dtype.kind in "biuf" for values in (old, new))
    if not (
        np.allclose(old, new, rtol=1e-5, equal_nan=True) if numeric else np.array_equal(old, new)
    ):
        raise NotRemembered("the types of its columns, in which arithmetic may have wrapped round")
    return results[0]


def _as_array(raw: Any) -> Any:
    raw = raw.data if isinstance(raw, Categorical) else getattr(raw, "__wrapped__", raw)
    return np.asarray(list(raw.values()) if isinstance(raw, dict) else in_days(raw))


def _refusal(text: str, reason: object) -> FileError:
    return FileError(
        f"The saved formula has {text[:200]!r}, which {reason}, and code from a file is never "
        "run. Compute it as a column, or in a function of your own that you pass to load, and fit "
        "the model again."
    )


def _unknown_function(name: str, text: str) -> FormulaError:
    cure = CURES.get(name) or f"define it before the call, or pass it in context={{{name!r}: ...}}"
    hint = "" if name in CURES else did_you_mean(name, transforms())
    return FormulaError(f"The function {name!r} in {text!r} is not known; {cure}.{hint}")


def _dotted(name: str, text: str) -> str:
    """The whole of an unknown name such as body.mass, of which Python sees only the start."""
    match = re.search(rf"(?<![\w.]){re.escape(name)}(\.\w+)+\b(?![(.])", text)
    return match.group() if match else name


def _is_formulaic(name: str, value: Any) -> bool:
    """Whether the caller merely imported the transform that the name means anyway."""
    module = str(getattr(value, "__module__", ""))
    return name in transforms() and module.startswith(("formulaic", "patsy"))


Context = dict  # Pickles of format version 1 name it, for the caller's names.
