"""The way back from a linear predictor to the response: through a link, or a transform of y."""

import ast
from collections.abc import Callable, Mapping
from functools import partial
from itertools import takewhile
from math import e, inf, log, prod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..core import Array
from ..design import Spec
from ..design.formulas import parse_expression
from ..errors import OptionError
from ..estimation import Fit
from .contrasts import transformed
from .expectation import Expectation, mean_interval
from .grid import Functions
from .linear import critical_value


class Step(NamedTuple):
    """The inverse of one operation on the response, and that inverse's derivative.

    `kind` says what becomes of a contrast. "scaling" and "shift" multiply a difference by `rate`.
    "log" and "logit" turn a difference d into the ratio exp(`rate` d), and "power" raises a ratio
    to the power `rate`.
    """

    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    kind: str = "other"
    rate: float = 1.0


def _linear(factor: float, shift: float) -> Step:
    kind = "shift" if shift else "scaling"
    return Step(lambda v: (v - shift) / factor, lambda v: 0 * v + 1 / factor, kind, 1 / factor)


def _logarithm(base: float) -> Step:
    return Step(lambda v: base**v, lambda v: log(base) * base**v, "log", log(base))


def _power(degree: float) -> Step:
    """An odd power keeps its base's sign. A root is positive, so an interval is cut off at zero."""

    def size(v: Array) -> Array:
        return np.abs(v) if degree % 2 == 1 else np.maximum(v, 0.0)

    return Step(
        lambda v: np.copysign(size(v) ** (1 / degree), v) + 0.0,
        lambda v: size(v) ** (1 / degree - 1) / degree,
        "power",
        1 / degree,
    )


_LOGIT = Step(special.expit, lambda v: special.expit(v) * special.expit(-v), "logit")
_ARCSINE = Step(lambda v: np.sin(np.clip(v, -np.pi / 2, np.pi / 2)), np.cos)
_FUNCTIONS = {
    "I": [],
    "log": [_logarithm(e)],
    "log2": [_logarithm(2.0)],
    "log10": [_logarithm(10.0)],
    "log1p": [_logarithm(e), _linear(1.0, 1.0)],
    "sqrt": [_power(0.5)],
    **{name: [_LOGIT] for name in ("logit", "qlogis")},
    **{name: [_ARCSINE] for name in ("asin", "arcsin")},
}


def _constant(node: ast.AST, context: Mapping[str, Any]) -> float | None:
    match node:
        case ast.Constant(value=value) if isinstance(value, Real):
            return float(value)
        case ast.Name(id=name) if isinstance(context.get(name), Real):
            return float(context[name])
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            return (value := _constant(inner, context)) and -value
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            above, below = _constant(left, context), _constant(right, context)
            return above / below if above is not None and below else None
    return None


def _arithmetic(node: ast.BinOp, context: Mapping[str, Any]) -> tuple[list[Step], ast.AST] | None:
    """The steps of an operation with a constant, and its other operand."""
    left, right = _constant(node.left, context), _constant(node.right, context)
    match node.op:
        case ast.Add() | ast.Sub() if right is not None:
            return [_linear(1.0, right if isinstance(node.op, ast.Add) else -right)], node.left
        case ast.Add() | ast.Sub() if left is not None:
            return [_linear(1.0 if isinstance(node.op, ast.Add) else -1.0, left)], node.right
        case ast.Mult() if factor := left or right:
            return [_linear(factor, 0.0)], node.right if left else node.left
        case ast.Div() if right:
            return [_linear(1 / right, 0.0)], node.left
        case ast.Div() if left:
            return [_linear(left, 0.0), _power(-1.0)], node.right
        case ast.Pow() if right and right % 2:  # An even power has lost its base's sign.
            return [_power(right)], node.left
    return None


def _outermost(node: ast.AST, context: Mapping[str, Any]) -> tuple[list[Step], ast.AST] | None:
    """The steps that undo the expression's last operation, and what that was applied to."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=[inner], keywords=[]):
            match inner:  # log(p / (c - p)) is the logit of p / c.
                case ast.BinOp(part, ast.Div(), ast.BinOp(whole, ast.Sub(), again)) if (
                    name == "log"
                    and ast.dump(part) == ast.dump(again)
                    and (total := _constant(whole, context))
                ):
                    return [_LOGIT, _linear(1 / total, 0.0)], part
            return (_FUNCTIONS[name], inner) if name in _FUNCTIONS else None
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            return [_linear(-1.0, 0.0)], inner
        case ast.BinOp():
            return _arithmetic(node, context)
    return None


def _steps(spec: Spec) -> list[Step]:
    """The steps that lead from the linear predictor to the response, in their order."""
    if spec.family.transformed or not spec.family.linear:
        link = spec.family.link
        return [Step(link.inverse, link.slope, "scaling" if link.reach == inf else link.name)]
    response, steps = spec.formula.response, list[Step]()
    node: ast.AST = parse_expression(response.text).body if response.computed else ast.Name("y")
    while found := _outermost(node, spec.context):
        steps, node = steps + found[0], found[1]
    # What is left must be plain arithmetic on columns, as in log(y / baseline).
    if any(isinstance(part, ast.Call | ast.Pow) for part in ast.walk(node)):
        raise OptionError(
            f"scale='response' cannot undo {response.text!r}; it knows logarithms, logits, roots, "
            "odd powers and arcsines. Use scale='link', and transform the ends of the intervals."
        )
    return steps


def response_means(fit: Fit, functions: Functions, alpha: float) -> pd.DataFrame:
    """Marginal means as means of the response, apart from any zero part."""
    spec, table = fit.spec, functions.table(fit, alpha)
    if spec.family.transformed or not spec.family.linear:
        return _family_means(fit, table, functions.weights[:, : len(spec.fixed)], alpha)
    for step in _steps(spec):
        table = transformed(table, step.inverse, step.slope)
        # The reciprocal of an interval that holds zero reaches infinity.
        estimate, low, high = (table[name] for name in ("estimate", "conf_low", "conf_high"))
        table["conf_low"] = low.mask(estimate > high, high).mask(estimate < low, -np.inf)
        table["conf_high"] = high.mask(estimate < low, low).mask(estimate > high, np.inf)
    return table


def _family_means(fit: Fit, table: pd.DataFrame, contrasts: Array, alpha: float) -> pd.DataFrame:
    estimates, eta = fit.estimates, table["estimate"].to_numpy()
    given = fit.spec.family.given(eta, estimates.family_parameters, 1.0, fit.shares.noise)
    rows = Expectation(fit.spec.family, given._replace(zero=0.0)).without_zero_part()
    critical, no_zero = critical_value(table["df"].to_numpy(), alpha), np.zeros((0, len(eta)))
    with np.errstate(over="ignore", invalid="ignore"):
        found = mean_interval(rows, "mean", estimates, contrasts, no_zero, 0.0, critical)
    return table.assign(
        **dict(zip(("estimate", "std_error", "conf_low", "conf_high"), found, strict=True))
    )


def _ratios(rate: float, table: pd.DataFrame) -> pd.DataFrame:
    return transformed(table, lambda d: np.exp(rate * d), lambda d: rate * np.exp(rate * d))


def contrast_scale(spec: Spec) -> tuple[str, Callable[[pd.DataFrame], pd.DataFrame]]:
    """The sign in the name of a contrast of responses, and what makes a table of those."""
    steps = _steps(spec)
    outer = list(takewhile(lambda step: step.kind in ("scaling", "shift"), steps))
    rate = prod(step.rate for step in outer)
    if len(outer) == len(steps):
        return "-", partial(transformed, function=lambda d: rate * d, slope=lambda d: 0 * d + rate)
    first, *inner = steps[len(outer) :]
    # A constant that is added, as in log(y + 1), stays in the ratio.
    plain = all(s.kind == "scaling" or (s.kind == "shift" and s.rate > 0) for s in inner)
    powers = all(step.kind in ("scaling", "power") for step in inner)
    if (first.kind == "logit" and plain) or (first.kind == "log" and (plain or powers)):
        rate *= first.rate * prod(step.rate for step in inner if step.kind == "power")
        return "/", partial(_ratios, rate)
    name = spec.formula.response.text if spec.family.linear else spec.family.link.name
    raise OptionError(
        f"A contrast on the scale of {name} is no ratio or difference of responses; use "
        "scale='link', or compare marginal_means(scale='response')."
    )
