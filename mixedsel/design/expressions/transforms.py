"""The functions and constants that every formula may use."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...core import Array
from ...tables import Levels, as_numbers, typed

# What to write for the functions of R that have no equal here.
CURES = {
    "as.numeric": "use the column itself, or pandas.to_numeric on it",
    "as.integer": "use the column itself, or pandas.to_numeric on it",
    "relevel": "write C(f, contr.treatment('level'))",
    "ordered": "write C(f, contr.poly)",
    "interaction": "write a:b",
    "dummy": "write I(f == 'level')",
    "cut": "write C(np.digitize(x, [edges]))",
    "s": "write ns(x, df=4), a spline with no smoothing penalty",
    "Error": "write the strata as bars, such as (1 | block/plot)",
}


class Categorical(NamedTuple):
    """What C(...) returns."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _centred(values: Any, centre: float) -> Any:
    numbers = as_numbers(values)
    return values if numbers is None else numbers - centre


def _factor(data: Any, contrasts: Any = None, levels: Any = None) -> Categorical:
    """In R the second argument is the levels, which no list of contrasts can be mistaken for."""
    if levels is None and isinstance(contrasts, list) and np.ndim(contrasts) == 1:
        contrasts, levels = None, contrasts
    return Categorical(data, contrasts, levels)


def _b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    *more: Any,
    _state: Any = None,
    **options: Any,
) -> Any:
    """formulaic's `bs`, which here also takes R's names for its options."""
    from formulaic.transforms import basis_spline

    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = sorted(options.pop("boundary_knots"))
    knots = None if knots is None else sorted(np.ravel(knots).tolist())
    return basis_spline(x, df, knots, degree, *more, **options, _state=_state)


def _natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
) -> dict[int, Array]:
    """The cubic B-splines that are linear beyond the boundary knots, in the basis of R's `ns`."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            count = 0 if df is None else df - 1 - intercept
            if count < 0 or count % 1:
                raise ValueError(f"df must be a whole number of at least {1 + intercept}.")
            shares = np.linspace(0, 1, int(count) + 2)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(np.ravel(knots))
        if not (low < high and ((inner > low) & (inner < high)).all()):
            raise ValueError("a knot is not inside the boundary; lower df, or give knots=[...].")
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4].tolist()
    knots = np.array(_state["knots"], dtype=float)
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 0 if intercept else 1 :], 3)
    nearest = np.clip(x, knots[0], knots[-1])
    basis = splines(nearest) + (x - nearest)[:, None] * splines(nearest, nu=1)
    straight = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ straight).T, 1))


def _group_means(x: Any, *groups: Any, FUN: Any = np.mean, _state: Any, _context: Any) -> Array:
    """R's `ave`. A group that the training rows had keeps its value; a new one gets its own."""
    x = np.asarray(x, dtype=float)
    keys = [
        group.data if isinstance(group, Categorical) else group for group in groups or [0.0 * x]
    ]
    keys = [typed(pd.Series(key)) for key in keys]
    codes, levels = Levels.of(keys)
    if FUN is np.mean:
        values = np.bincount(codes, x) / np.bincount(codes)
    else:
        values = pd.Series(x).groupby(codes).agg(lambda values: FUN(values)).to_numpy(float)
    if "values" not in _state:
        _state.update(labels=list(levels.labels), codes=levels.codes, values=values)
    known = Levels(_state["labels"], _state["codes"]).find(keys)
    return np.where(known < 0, values[codes], _state["values"][known])


@cache
def transforms() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, stateful_transform

    common = {name: getattr(np, name) for name in ("abs", "cos", "log1p", "sin", "sqrt")}
    ours: dict[str, Any] = {
        "C": Categorical,
        "factor": _factor,
        "centred": _centred,
        "exp10": lambda x: 10.0**x,
    }
    ours |= {"ns": stateful_transform(_natural_spline), "bs": stateful_transform(_b_spline)}
    ours |= {"TRUE": True, "T": True, "FALSE": False, "F": False, "pi": np.pi}
    return {**TRANSFORMS, **common, **ours}


_group_means.__is_stateful_transform__ = True  # type: ignore[attr-defined]

# These are known only where they are called, since columns have such names too.
FROM_R: dict[str, Any] = {
    "as.factor": _factor,
    "ave": _group_means,
    "c": lambda *values: list(values),
    "ceiling": np.ceil,
    "floor": np.floor,
    "ifelse": np.where,
    "mean": np.mean,
    "median": np.median,
    "offset": lambda values: values,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "sd": lambda values: np.std(values, ddof=1),
    "var": lambda values: np.var(values, ddof=1),
    **{name: getattr(np, name) for name in ("expm1", "sign", "tan", "tanh", "trunc")},
    **{"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan, "atanh": np.arctanh},
    **{"logit": special.logit, "qlogis": special.logit, "plogis": special.expit},
}
FACTORS = ("C", "factor", "as.factor")
ELEMENTWISE = ("clip", "digitize", "round", "where")  # Of numpy, beside its ufuncs.
SUMMARIES = ("max", "mean", "median", "min")


@cache
def _names() -> dict[int, str]:
    known = {**FROM_R, **transforms(), **{n: getattr(np, n) for n in (*ELEMENTWISE, *SUMMARIES)}}
    return {id(function): name for name, function in known.items()}


def name_of(function: Any) -> str | None:
    """The name of a known function, however the formula came by it; None for any other."""
    return function.__name__ if isinstance(function, np.ufunc) else _names().get(id(function))
