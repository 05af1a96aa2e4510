"""The user's table, of any kind, as checked columns. Nothing here changes it."""

import datetime
import os
import re
import unicodedata
from collections.abc import Collection, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..core.types import Array, renumber
from ..errors import DataError, did_you_mean, listing, warn

_NUMBER_LIKE = re.compile(r"\s*[-+−]?(\d[\d,. ]*|[.,]\d+)([eE][-+]?\d+)?\s*")
_FEW_LEVELS = 20  # Text that spells more whole numbers than this is not taken for labels.


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas, polars or pyarrow table, a dict or a record array."""
    library = type(data).__module__.split(".")[0]
    if isinstance(data, pd.DataFrame):
        frame = data
    elif library == "polars":
        frame = _from_polars(data.collect() if hasattr(data, "collect") else data)
    elif library == "pyarrow":
        frame = data.to_pandas()
    elif isinstance(data, Mapping | pd.Series) or getattr(
        getattr(data, "dtype", None), "names", None
    ):
        record = dict(data) if not isinstance(data, np.ndarray) else data
        one_row = isinstance(record, dict) and all(np.ndim(v) == 0 for v in record.values())
        try:
            frame = pd.DataFrame([record] if one_row else record)
        except ValueError as error:
            raise DataError(f"The columns do not make a table: {error}.") from error
    else:
        is_path = isinstance(data, str | os.PathLike)
        cure = "read a file with mixedsel.read_table" if is_path else "pass a pandas DataFrame"
        raise DataError(f"The data must be a table, not {type(data).__name__}; {cure}.")
    if frame.columns.inferred_type != "string":
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return frame


def _from_polars(table: Any) -> pd.DataFrame:
    columns = {}
    for series in table.get_columns():
        values = series.to_numpy()
        if type(series.dtype).__name__ == "Enum":
            values = pd.Categorical(values, categories=series.dtype.categories.to_list())
        elif type(series.dtype).__name__ == "Categorical":
            values = pd.Categorical(values)
        columns[series.name] = values
    return pd.DataFrame(columns, copy=False)


def missing_column(name: str, columns: Collection[Any]) -> DataError:
    hint = did_you_mean(name, columns) or f" They have {listing(columns, 12)}."
    return DataError(f"The data have no column {name!r}.{hint}")


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise missing_column(name, frame.columns)
    values = frame[name]
    if values.ndim > 1:
        raise DataError(f"The data have several columns named {name!r}; rename all but one.")
    return values


def aligned(frame: pd.DataFrame, values: Any, option: str) -> pd.Series:
    """An option given as a column name, a Series (matched by index) or a vector (by position)."""
    if isinstance(values, str):
        return column(frame, values)
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if values.index.is_unique and frame.index.isin(values.index).all():
            return values.reindex(frame.index)
        raise DataError(
            f"The index of {option} does not match that of the data; pass {option}.to_numpy() to "
            "match them by position."
        )
    if np.shape(values) != (len(frame),):
        raise DataError(
            f"{option} must be a column name or have one value for each of {len(frame):,} rows, "
            f"but has the shape {np.shape(values)}."
        )
    return values if isinstance(values, pd.Series) else pd.Series(values, index=frame.index)


def is_missing(values: pd.Series) -> Array:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return np.isnan(values.to_numpy())
    missing = values.isna().to_numpy()
    if values.dtype.kind == "f":  # A nullable column can hold NaN beside its own NA.
        missing = np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return missing


def where(index: pd.Index, position: int) -> str:
    return f"row {index[position : position + 1].tolist()[0]!r}"


def plain(values: pd.Series) -> Any:
    """Complete values as a numpy array if they are numbers, and otherwise as they are."""
    kind = values.dtype.kind
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if kind in "fiub":
        return values.to_numpy(dtype=getattr(values.dtype, "numpy_dtype", None))
    if kind == "O" and not isinstance(values.dtype, pd.StringDtype):
        inferred = pd.api.types.infer_dtype(values)
        if inferred in ("integer", "boolean"):
            return np.array(values.tolist())
        if inferred in ("floating", "mixed-integer-float", "decimal"):
            return values.to_numpy(dtype=float)
        if len(values) and all(isinstance(v, datetime.date) for v in values):
            return pd.to_datetime(values).array
    return values.to_numpy() if isinstance(values.dtype, np.dtype) and kind == "O" else values.array


def as_numbers(values: Any) -> Array | None:
    """Floats, with dates as days since 1970 and durations as days; None for text and categories."""
    kind = getattr(values.dtype, "kind", "O")
    if kind in "fiub":
        return np.array(values, dtype=float)
    if kind in "Mm":
        series = pd.Series(values)
        if kind == "M":
            series = series - pd.Timestamp(0, tz=series.dt.tz)
        return (series / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if kind == "c":
        raise DataError("Complex numbers cannot be modelled; use their real part or modulus.")
    return None


def check_text(name: str, values: Any, index: pd.Index, needs_numbers: bool) -> None:
    """Refuse text where numbers are needed, and a column of numbers that was spoilt by text."""
    if getattr(values.dtype, "kind", "O") in "fiubMm":
        return
    if isinstance(values.dtype, pd.CategoricalDtype) and not needs_numbers:
        return
    codes, cells = pd.factorize(np.asarray(values, dtype=object))
    looks = np.array([isinstance(c, Number) or bool(_NUMBER_LIKE.fullmatch(str(c))) for c in cells])
    if not needs_numbers and (looks.sum() < 2 or looks.mean() <= 0.5):
        return
    as_factor = "" if needs_numbers else f", or write C({name}) to treat it as a factor"
    readable = pd.to_numeric(pd.Series(cells), errors="coerce").notna().to_numpy()
    if not readable.all():
        first = int(np.argmin(readable if looks.all() else looks))
        cell = f"({cells[first]!r} in {where(index, int(np.argmax(codes == first)))})"
        if not looks.any():
            raise DataError(f"Column {name!r} holds text {cell} where numbers are needed.")
        raise DataError(
            f"Column {name!r} holds text {cell} among numbers; correct the cell or make it "
            f"missing{as_factor}."
        )
    whole = all(re.fullmatch(r"\s*\d+\s*", str(cell)) for cell in cells)
    if needs_numbers or not whole or len(cells) > _FEW_LEVELS:
        raise DataError(
            f"Column {name!r} holds numbers stored as text or categories ({cells[0]!r} in "
            f"{where(index, 0)}); convert it with pandas.to_numeric{as_factor}."
        )


def finite(name: str, values: Array, index: pd.Index) -> Array:
    """The values, if they are all finite."""
    if not (good := np.isfinite(values)).all():
        position = int(np.argmin(good))
        kind = "not a number" if np.isnan(values[position]) else "infinite"
        raise DataError(
            f"{name!r} is {kind} in {where(index, position)} ({np.sum(~good):,} in all); every "
            "value must be finite, so correct those rows or make them missing."
        )
    return values


def factorize(values: Any) -> tuple[Array, pd.Index]:
    """Codes and the levels that occur: in the order of the categories, or else sorted."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):
            codes, present = renumber(values.astype(np.int64) - low)
            return codes, pd.Index(present + low)
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        codes, levels = pd.factorize(values)
    if isinstance(levels, pd.Categorical):
        return codes, levels.categories[levels.codes]
    return codes, pd.Index(levels)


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
    codes, seen = pd.factorize(pd.Series(values, copy=False))
    seen = pd.Index(np.asarray(seen, dtype=object))
    places = levels.astype(object).get_indexer(seen)
    if (places < 0).any():
        spelled = {label(level): place for place, level in enumerate(levels)}
        places[places < 0] = [spelled.get(label(value), -1) for value in seen[places < 0]]
    return places[codes]
