"""Values as JSON and numpy arrays, which outlive any version of pandas or of this package.

What JSON lacks becomes {"$": kind, "value": parts}.
"""

import datetime
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FileError
from ..tables import zone, zone_name

MOST_DEPTH = 40
_MOST_COLLISIONS = 16
NUMBERS = "biufMm"  # The kinds of array that are stored.


class Foreign(NamedTuple):
    """An object of the user's, which only a pickle can hold."""

    value: Any


class Encoder:
    """Turns values into JSON and arrays. With `pickling`, other values go to `objects`."""

    def __init__(self, pickling: bool = False) -> None:
        self.arrays: dict[str, Any] = {}
        self.objects: list[Any] = []
        self._pickling = pickling

    def __call__(self, value: Any, depth: int = 0) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if (
            value is None
            or isinstance(value, bool | int | str)
            or (isinstance(value, float) and math.isfinite(value))
        ):
            return value
        if depth >= MOST_DEPTH:
            raise FileError(f"The model holds a value nested more than {MOST_DEPTH} deep.")
        if isinstance(value, list):
            return [self(item, depth + 1) for item in value]
        if isinstance(value, Mapping) and all(isinstance(key, str) and key != "$" for key in value):
            return {key: self(item, depth + 1) for key, item in value.items()}
        kind, parts = self._parts(value)
        return {"$": kind, "value": self(parts, depth + 1)}

    def _parts(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, Foreign):
            self.objects.append(value.value)
            return "object", len(self.objects) - 1
        if isinstance(value, np.ndarray) and value.dtype.kind in NUMBERS:
            self.arrays[name := f"arrays/{len(self.arrays)}.npy"] = value
            return "array", name
        if isinstance(value, pd.DataFrame):
            columns = [column.to_numpy() for _, column in value.items()]
            return "table", [value.index, value.columns, columns]
        if isinstance(value, pd.Categorical):
            return "categorical", [value.codes, value.categories, value.ordered]
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return "column", [pd.Index(value)]
        if isinstance(value, pd.RangeIndex):
            return "range", [value.start, value.stop, value.step, value.name]
        if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
            return "zoned", [value.tz_convert(None), zone_name(value.tz)]
        if isinstance(value, pd.Index):
            plain = isinstance(value.dtype, np.dtype) and value.dtype.kind in NUMBERS
            return "index", [value.to_numpy() if plain else value.tolist(), list(value.names)]
        if isinstance(value, pd.Interval):
            return "interval", [value.left, value.right, value.closed]
        if isinstance(value, pd.Period):
            return "period", [str(value), value.freqstr]
        if isinstance(value, datetime.date | np.datetime64):
            return "time", pd.Timestamp(value).isoformat()
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return "duration", pd.Timedelta(value).value
        if isinstance(value, Mapping):
            return "mapping", [list(item) for item in value.items()]
        if isinstance(value, np.ndarray | tuple):
            return "tuple" if isinstance(value, tuple) else "objects", list(value)
        if isinstance(value, float) or value is pd.NA:
            return "float", "nan" if value is pd.NA else repr(value)
        if value is np:
            return "numpy", None
        if self._pickling:
            return self._parts(Foreign(value))
        raise FileError(
            f"The model holds {value!r}, of type {type(value).__name__}, which cannot be saved. "
            "Use text or numbers for labels, or pickle the results."
        )


def can_store(value: Any) -> bool:
    try:
        Encoder()(value, depth=3)
    except (FileError, TypeError):
        return False
    return True


def _distinct_hashes(values: list[Any]) -> list[Any]:
    """Refuse values that were chosen to share a hash, with which a set takes quadratic time."""
    buckets: dict[int, list[Any]] = {}
    for value in values:
        if isinstance(value, tuple) or (isinstance(value, int) and abs(value) >= 2**64):
            with suppress(TypeError):  # What has no hash gets into no set.
                bucket = buckets.setdefault(hash(value), [])
                bucket += [value] * (value not in bucket)
                if len(bucket) > _MOST_COLLISIONS:
                    raise ValueError("too many values share a hash")
    return values


def _mapping(pairs: list[Any]) -> dict[Any, Any]:
    if not all(isinstance(pair, list) for pair in pairs):
        raise ValueError("not a mapping")
    _distinct_hashes([key for key, _ in pairs])
    return dict(pairs)


def _objects(parts: list[Any]) -> Any:
    """numpy would make an object of every entry of a range, at many times its cost."""
    if ranges_length(parts):
        raise MemoryError
    return np.array(parts, dtype=object)


def ranges_length(value: Any) -> int:
    """The total length of the ranges in a decoded value. They cost a file next to nothing."""
    if isinstance(value, pd.DataFrame | pd.Categorical):
        return ranges_length(value.axes if isinstance(value, pd.DataFrame) else value.categories)
    if isinstance(value, Mapping | list | tuple):
        return sum(map(ranges_length, value.values() if isinstance(value, Mapping) else value))
    return len(value) if isinstance(value, pd.RangeIndex) else 0


def _column(index: pd.Index) -> Any:
    if isinstance(index, pd.RangeIndex):
        raise ValueError("not a column")
    return index.array


def _index(values: Any, names: list[Any]) -> pd.Index:
    if len(names) == 1 and isinstance(values, list | np.ndarray):
        if isinstance(values, list):
            hash(tuple(values))  # A label cannot be a list or a dict.
        return pd.Index(values, name=names[0], tupleize_cols=False)
    if not all(isinstance(value, tuple) and len(value) == len(names) for value in values):
        raise ValueError("not an index")
    return pd.MultiIndex.from_tuples(values, names=names)


def _table(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    if not all(
        isinstance(column, np.ndarray) and column.shape == index.shape for column in columns
    ):
        raise ValueError("not a table")
    return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)


# For each kind, the type of its parts and what makes the value from them.
_KINDS: dict[str, tuple[type, Callable[[Any], Any]]] = {
    "table": (list, lambda parts: _table(*parts)),
    "range": (list, lambda parts: pd.RangeIndex(*parts[:3], name=parts[3])),
    "zoned": (list, lambda parts: parts[0].tz_localize("UTC").tz_convert(zone(parts[1]))),
    "categorical": (list, lambda parts: pd.Categorical.from_codes(*parts)),
    "column": (list, lambda parts: _column(*parts)),
    "index": (list, lambda parts: _index(*parts)),
    "interval": (list, lambda parts: pd.Interval(*parts)),
    "period": (list, lambda parts: pd.Period(*parts)),
    "time": (str, pd.Timestamp),
    "duration": (int, pd.Timedelta),
    "mapping": (list, _mapping),
    "tuple": (list, tuple),
    "objects": (list, _objects),
    "float": (str, float),
    "numpy": (type(None), lambda _: np),
}


class Decoder:
    """`fetch(kind, name)` gives an array or an object; `spend` is told of each range's bytes."""

    def __init__(
        self, fetch: Callable[[str, Any], Any], spend: Callable[[int], object] = int
    ) -> None:
        self._fetch, self._spend = fetch, spend

    def __call__(self, item: Any, depth: int = 0) -> Any:
        if not isinstance(item, list | dict):
            return item
        if depth > MOST_DEPTH:
            raise RecursionError
        if isinstance(item, list):
            return _distinct_hashes([self(part, depth + 1) for part in item])
        if "$" not in item:
            return {key: self(part, depth + 1) for key, part in item.items()}
        kind, parts = item["$"], self(item["value"], depth + 1)
        if kind in ("array", "object"):
            return self._fetch(kind, parts)
        wanted, make = _KINDS[kind]
        if not isinstance(parts, wanted):
            raise ValueError(f"not a {kind}")
        value = make(parts)
        if kind == "range":
            self._spend(8 * len(value))
        return value
