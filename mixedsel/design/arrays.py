"""The array interface: matrices become a table and a formula, and take the usual route."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError
from .formulas import quote


class ArrayNames(NamedTuple):
    """The name given to each column of `exog` and of `exog_re`; None is the intercept."""

    fixed: Sequence[str | None]
    random: Sequence[str | None]


def _matrix(values: Any, option: str, nobs: int | None) -> pd.DataFrame:
    if np.ndim(values) not in (1, 2):
        raise DataError(
            f"{option} must be a vector or a matrix, not of the shape {np.shape(values)}."
        )
    if nobs is not None and len(values) != nobs:
        raise DataError(f"{option} has {len(values):,} rows, but there should be {nobs:,}.")
    return pd.DataFrame(values).reset_index(drop=True)


def _name_columns(
    matrix: pd.DataFrame, prefix: str, table: dict[str, pd.Series]
) -> list[str | None]:
    """Add the columns to the table. One that is there already keeps its name."""
    names: list[str | None] = []
    earlier = dict(table) if prefix == "z" else {}
    for given, values in matrix.items():
        if None not in names and (values == 1).all():
            names.append(None)
            continue
        same = (name for name, old in earlier.items() if name not in names and old.equals(values))
        if (name := next(same, None)) is None:
            name = (
                given if isinstance(given, str) else f"{prefix}{len(names) + (None not in names)}"
            )
            while name in table:
                name += "_"
            table[name] = values
        names.append(name)
    return names


def _sum(names: Sequence[str | None]) -> str:
    return " + ".join(["1" if None in names else "0", *(quote(n) for n in names if n is not None)])


def from_arrays(
    endog: Any, exog: Any, exog_re: Any
) -> tuple[pd.DataFrame, str, str | None, ArrayNames]:
    """The table, the formula and the re_formula for these arrays, whose rows match by position."""
    response = _matrix(endog, "endog", None)
    if response.shape[1] != 1:
        raise DataError(f"endog must be one column, not {response.shape[1]}.")
    nobs, name = len(response), response.columns[0] if isinstance(response.columns[0], str) else "y"
    table = {name: response.iloc[:, 0]}
    fixed = _name_columns(_matrix(exog, "exog", nobs), "x", table)
    random = (
        [None] if exog_re is None else _name_columns(_matrix(exog_re, "exog_re", nobs), "z", table)
    )
    frame = pd.DataFrame(table)
    labelled = [
        given.index
        for given in (endog, exog, exog_re)
        if isinstance(given, pd.Series | pd.DataFrame)
    ]
    if any(not index.equals(labelled[0]) for index in labelled):
        raise DataError(
            "The indices of endog, exog and exog_re differ; align them, or pass arrays."
        )
    if labelled:
        frame.index = labelled[0]
    re_formula = None if exog_re is None else _sum(random)
    return frame, f"{quote(name)} ~ {_sum(fixed)}", re_formula, ArrayNames(fixed, random)


def new_table(names: ArrayNames, exog: Any, exog_re: Any) -> pd.DataFrame:
    """The table for new matrices that have the columns of the training ones."""
    table: dict[str, Any] = {}
    nobs = None
    for option, values, known in (("exog", exog, names.fixed), ("exog_re", exog_re, names.random)):
        if values is None:
            continue
        one_row = np.ndim(values) == 1 and len(known) > 1
        matrix = _matrix([values] if one_row else values, option, nobs)
        if matrix.shape[1] != len(known):
            raise DataError(
                f"{option} has {matrix.shape[1]} columns, but the model had {len(known)}."
            )
        nobs = len(matrix)
        table |= {name: matrix.iloc[:, j] for j, name in enumerate(known) if name is not None}
    return pd.DataFrame(table, index=range(nobs or 0))
