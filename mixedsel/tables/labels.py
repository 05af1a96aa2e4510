"""Columns as labels: the levels that occur, and finding new values among them."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array, renumber
from ..errors import warn


def check_identifiers(name: str, values: Any) -> None:
    """Warn of labels that are too long for the floats that hold them."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "f" and len(values):
        with np.errstate(all="ignore"):
            if np.spacing(np.abs(values).max()) > 1:
                warn(
                    f"{name!r} holds long identifiers as floats, so different ones may have been "
                    "rounded to one; read the column as text or as integers."
                )


def factorize(values: Any) -> tuple[Array, pd.Index]:
    """Codes and the levels that occur: in the order of the categories, or else sorted."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values) and high < 2**63:
            codes, present = renumber(values.astype(np.int64) - low)
            return codes, pd.Index(present + low)
    if getattr(values, "dtype", None) == np.float16:  # pandas has no index of these.
        values = values.astype(np.float32)
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        codes, levels = pd.factorize(values)
    if isinstance(levels, pd.Categorical):
        levels = levels.categories[levels.codes]
    levels = pd.Index(levels)
    if levels.inferred_type.startswith("mixed"):  # As from joining tables: 3 and "3" are one level.
        merged = pd.factorize(np.array([label(level) for level in levels], dtype=object))[0]
        codes = np.append(merged, -1)[codes]
        levels = levels[np.unique(merged, return_index=True)[1]]
    return codes, levels


def check_spelling(name: str, codes: Array, levels: pd.Index) -> None:
    """Warn of a rare level that differs from a common one only in case or punctuation."""
    counts, commonest = np.bincount(codes), dict[str, int]()
    for j in np.argsort(-counts, kind="stable") if levels.inferred_type == "string" else ():
        folded = unicodedata.normalize("NFKC", levels[j]).casefold().strip(" .,;")
        if 4 * counts[j] <= counts[usual := commonest.setdefault(folded, j)]:
            warn(f"{name!r} has both {levels[usual]!r} and {levels[j]!r}; is that a slip?")


def label(value: Any) -> str:
    """A level as text, the same for 3, 3.0 and '3', and for a date and its midnight."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def match(values: Any, levels: pd.Index) -> Array:
    """Each value's place among the levels, or −1. A number also matches the text that spells it."""
    if {levels.dtype, values.dtype} == {np.dtype(np.float32), np.dtype(float)}:
        values, narrow = values.astype(np.float32), levels.astype(np.float32)
        levels = narrow if narrow.is_unique else levels
    codes, seen = pd.factorize(pd.Series(values, copy=False))
    seen = pd.Index(np.asarray(seen, dtype=object))
    places = levels.astype(object).get_indexer(seen)
    if (places < 0).any():
        spelled = {label(level): place for place, level in enumerate(levels)}
        for truth, number in (("False", "0"), ("True", "1")):
            if (place := spelled.get(truth, spelled.get(number))) is not None:
                spelled = {truth: place, number: place, **spelled}
        places[places < 0] = [spelled.get(label(value), -1) for value in seen[places < 0]]
    return places[codes]
