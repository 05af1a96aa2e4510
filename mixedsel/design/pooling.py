"""What a transform would learn from all the rows, given what it learnt from each partition.

The kind of transform decides whether that can be known. Partitions that agree prove nothing: each
may have the same sum, or the same spread, which is then not that of the whole.
"""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import FormulaError
from .expressions import Expression

State = Mapping[str, Any]

_SCALINGS = ("center", "scale", "standardize")
_SPLINES = ("bs", "cc", "cr", "cs", "ns")


def scaling_steps(expression: Expression, state: State) -> list[str]:
    """The keys of the steps that learnt a mean or a deviation. Any other lesson is refused."""
    steps = expression.steps() if state else {}
    learning = {
        key: steps[key]
        for key, learnt in state.items()
        if learnt and not _is_given_spline(steps[key])
    }
    for step in learning.values():
        inner = [node for node in ast.walk(step) if node is not step and node in learning.values()]
        if inner or _function(step) not in set(_SCALINGS) - set(expression.borrowed):
            raise _refusal(expression)
    return list(learning)


def pooled_state(expression: Expression, sizes: Sequence[int], states: Sequence[State]) -> State:
    """`sizes` and `states` have an item for each partition."""
    if len(states) == 1:
        return states[0]
    pooled = dict(states[0])
    for key in {key for state in states for key in scaling_steps(expression, state)}:
        parts = [state[key] for state in states]
        values = [part[name] for part in parts for name in ("center", "scale")]
        # That of several columns, or the infinite deviation of a lone row about a given centre.
        if any(value is not None and (np.ndim(value) or np.isinf(value)) for value in values):
            raise _refusal(expression)
        pooled[key] = _pooled_scaling(np.array(sizes), parts)
    return pooled


def _function(step: ast.AST) -> str | None:
    return getattr(step.func, "id", None) if isinstance(step, ast.Call) else None


def _is_given_spline(step: ast.AST) -> bool:
    """Whether the step is a spline whose knots and bounds are all written in the formula."""
    if not isinstance(step, ast.Call) or _function(step) not in _SPLINES or len(step.args) > 1:
        return False
    given = {str(keyword.arg).lower().replace(".", "_") for keyword in step.keywords}
    bounded = "boundary_knots" in given or {"lower_bound", "upper_bound"} <= given
    return bounded and not given & {"df", "constraints"}


def _pooled_scaling(sizes: Any, parts: Sequence[State]) -> dict[str, Any]:
    """formulaic keeps a value that it learnt as a number, and one that it was given as an array."""
    pooled, between = dict(parts[0]), 0.0
    if isinstance(pooled["center"], float):
        centres = np.array([part["center"] for part in parts])
        pooled["center"] = float(sizes @ centres / sizes.sum())
        between = sizes @ (centres - pooled["center"]) ** 2
    if isinstance(pooled["scale"], float):
        scales, ddof = np.array([part["scale"] for part in parts]), pooled["ddof"]
        within = np.nansum(scales**2 * (sizes - ddof))  # A lone row's is NaN.
        pooled["scale"] = float(np.sqrt((within + between) / (sizes.sum() - ddof)))
    return pooled


def _refusal(expression: Expression) -> FormulaError:
    return FormulaError(
        f"{expression.factor.name!r} learns from all the rows at once, which with a Dask DataFrame "
        "only center and scale can. Give a spline its knots and bounds, write powers as I(x**2), "
        "or compute it as a column."
    )
