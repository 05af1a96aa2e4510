"""The one place where a column gets its type, for fitting and for prediction alike."""

import datetime
import re
import zoneinfo
from contextlib import suppress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array
from ..errors import DataError
from .labels import label, match

NUMBER_LIKE = re.compile(r"\s*[-+−]?(\d[\d,. ]*|[.,]\d+)([eE][-+]?\d+)?\s*")
FEW_LEVELS = 20  # Text that spells more whole numbers than this is not taken for labels.
_KINDS = {
    "b": "boolean",
    "i": "integer",
    "u": "integer",
    "f": "float",
    "M": "date",
    "m": "duration",
}
_DAY = np.timedelta64(1, "D")
_MOST_DAYS = 3e6  # From 1970 to beyond the year 9999.


def kind_of(value: Any) -> str:
    """numpy's letter for the type of a vector or of a single value; "O" for text and the rest."""
    if hasattr(value, "dtype"):
        return str(getattr(value.dtype, "kind", "O")).replace("U", "O")
    kinds = {bool: "b", int: "i", float: "f", datetime.date: "M", datetime.timedelta: "m"}
    return next(
        (kind for python_type, kind in kinds.items() if isinstance(value, python_type)), "O"
    )


def is_missing(values: pd.Series) -> Array:
    if isinstance(dtype := values.dtype, np.dtype) and dtype.kind in "fiub":
        return np.isnan(values.values)
    if kind_of(values) == "f":  # A nullable column can hold NaN beside its own NA.
        return np.isnan(values.to_numpy(float, na_value=np.nan))
    return values.isna().to_numpy()


def where(index: pd.Index, position: int) -> str:
    return f"row {index[position : position + 1].tolist()[0]!r}"


def typed(values: pd.Series) -> Any:
    """Complete values as a numpy array of numbers, dates or durations, categories, or text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if values.dtype == object and len(values):
        values = _unboxed(values)
    if kind_of(values) in "fiub":
        return values.to_numpy(dtype=getattr(values.dtype, "numpy_dtype", None))
    if kind_of(values) in "Mm":
        return values.array
    return values.to_numpy() if values.dtype == object else values.array


def _unboxed(values: pd.Series) -> pd.Series:
    """A column of Python objects as the type that they all have, if there is one."""
    inferred = pd.api.types.infer_dtype(values)
    with suppress(ValueError, OverflowError, TypeError):
        if inferred == "boolean":
            return values.astype(bool)
        if inferred == "integer":
            return values.astype(np.int64 if max(values) < 2**63 else np.uint64)
        if inferred == "decimal" and all(v == int(v) for v in values) and max(values) >= 2**53:
            return _unboxed(pd.Series([int(v) for v in values], dtype=object))
        if inferred in ("floating", "mixed-integer-float", "decimal"):
            return values.astype(float)
        if inferred != "string" and all(kind_of(value) == "M" for value in values):
            zones = {getattr(value, "tzinfo", None) for value in values}
            return pd.to_datetime(values, utc=len(zones) > 1 and None not in zones)
        if inferred in ("timedelta", "timedelta64"):
            return pd.to_timedelta(values)
    return values


def widened(values: Any, kinds: str = "iuf") -> Any:
    """Narrow and unsigned numbers in 64 bits, where arithmetic neither wraps round nor rounds."""
    kind = kind_of(values)
    if kind not in kinds or not isinstance(getattr(values, "dtype", None), np.dtype):
        return values
    whole = kind == "i" or (kind == "u" and np.max(np.asarray(values), initial=0) < 2**63)
    wide = np.int64 if whole else np.float64
    return values if values.dtype == wide else values.astype(wide)


def in_days(values: Any) -> Any:
    """Dates as days since 1970 and durations as days; anything else as it is."""
    if type(values) in (list, tuple):
        return type(values)(map(in_days, values))
    if (kind := kind_of(values)) not in "Mm":
        return values
    series = pd.Series(values)
    if kind == "M":
        series = pd.to_datetime(series, utc=True).dt.tz_localize(None)
    numbers = (series.to_numpy() - np.zeros(1, f"{kind}8[D]")) / _DAY
    return pd.Series(numbers) if np.ndim(values) else float(numbers[0])


def as_numbers(values: Any) -> Array | None:
    """Floats, with dates and durations in days; None for text and categories."""
    if kind_of(values) == "c":
        raise DataError("Complex numbers cannot be modelled; use their real part or modulus.")
    return np.array(in_days(values), dtype=float) if kind_of(values) in "fiubMm" else None


def zone_name(tz: Any) -> str:
    """A time zone's name in the IANA database or, if it has none, its offset in seconds."""
    name = getattr(tz, "key", None) or getattr(tz, "zone", None)
    if path := re.search(r"zoneinfo/([\w/+-]+)", repr(tz)):  # dateutil's are named by their file.
        name = name or path[1]
    return str(name or int(pd.Timestamp(0, tz=tz).utcoffset().total_seconds()))


def zone(name: str) -> datetime.tzinfo:
    if name.lstrip("-").isdecimal():
        return datetime.timezone(datetime.timedelta(seconds=int(name)))
    return zoneinfo.ZoneInfo(name)


class ColumnType(NamedTuple):
    """What a training column was, so that a formula reads the same from a new one."""

    kind: str
    zone: str | None = None
    categories: pd.Index | None = None
    ordered: bool = False
    unit: str | None = None

    @classmethod
    def of(cls, values: Any) -> "ColumnType":
        if isinstance(values, pd.Categorical):
            return cls("category", None, values.categories, bool(values.ordered))
        tz = getattr(values, "tz", None)
        return cls(
            _KINDS.get(kind_of(values), "text"),
            tz and zone_name(tz),
            unit=getattr(values, "unit", None),
        )

    def impose(self, name: str, values: Any, index: pd.Index) -> Any:
        """New `typed` values in this type."""
        found = ColumnType.of(values)
        if self.categories is not None:
            return self._categorical(name, values, index)
        if found == self:
            return values
        if found.kind == "category":
            return self.impose(name, typed(pd.Series(np.asarray(values))), index)
        if self.kind == "text":
            return np.array([label(value) for value in values], dtype=object)
        with suppress(ValueError, TypeError, OverflowError, KeyError):
            convert = self._temporal if self.kind in ("date", "duration") else self._numeric
            if (converted := convert(values, found)) is not None:
                return converted
        raise DataError(
            f"Column {name!r} held {self.kind}s when the model was fitted, but now holds "
            f"{found.kind} values ({values[0]!r} in {where(index, 0)}); convert it."
        )

    def _numeric(self, values: Any, found: "ColumnType") -> Any:
        if found.kind in ("date", "duration"):
            return None
        numbers = pd.to_numeric(np.asarray(values))
        if self.kind == "boolean":  # A share, such as ½, asks for an average prediction.
            return numbers.astype(bool) if np.isin(numbers, (0, 1)).all() else numbers
        if self.kind == "float" or numbers.dtype.kind in "iu":
            return numbers.astype(float) if self.kind == "float" else numbers
        numbers = numbers.astype(float)
        whole = (np.abs(numbers) < 2**63).all() and not (numbers % 1).any()
        return numbers.astype(np.int64) if whole else numbers

    def _temporal(self, values: Any, found: "ColumnType") -> Any:
        if found.kind in ("integer", "float") and np.abs(values).max() < _MOST_DAYS:
            values = pd.to_timedelta(np.round(values * 86400e6), "us")
            values = values + pd.Timestamp(0, unit="s", tz="UTC") if self.kind == "date" else values
        elif found.kind == "text" and self.kind == "date":
            values = pd.to_datetime(np.asarray(values), format="ISO8601")
        elif found.kind == "text" and not any(map(NUMBER_LIKE.fullmatch, values)):  # With a unit.
            values = pd.to_timedelta(np.asarray(values))
        elif found.kind != self.kind:
            return None
        if self.kind == "date":
            values = (values.tz_convert if values.tz else values.tz_localize)(
                self.zone and zone(self.zone)
            )
        with suppress(ValueError):  # Finer values than the training ones keep their own unit.
            values = pd.Series(values).array.as_unit(self.unit, round_ok=False)
        return typed(pd.Series(values))

    def _categorical(self, name: str, values: Any, index: pd.Index) -> pd.Categorical:
        assert self.categories is not None
        codes = match(values, self.categories)
        if (codes >= 0).all():
            return pd.Categorical.from_codes(codes, self.categories, self.ordered)
        if self.ordered:
            first = int(codes.argmin())
            raise DataError(
                f"{name!r} has the level {values[first]!r} ({where(index, first)}), which the "
                "model has not seen and so cannot place in its order."
            )
        added, others = pd.factorize(np.asarray(values, dtype=object)[codes < 0])
        codes[codes < 0] = len(self.categories) + added
        return pd.Categorical.from_codes(
            codes, self.categories.astype(object).append(pd.Index(others))
        )


def check_text(name: str, values: Any, index: pd.Index, needs_numbers: bool) -> None:
    """Refuse text where numbers are needed, and a column of numbers that was spoilt by text."""
    if kind_of(values) in "fiubMm":
        return
    if isinstance(values.dtype, pd.CategoricalDtype) and not needs_numbers:
        return
    codes, cells = pd.factorize(np.asarray(values, dtype=object))
    looks = np.array([isinstance(c, Number) or bool(NUMBER_LIKE.fullmatch(str(c))) for c in cells])
    if not needs_numbers and (looks.sum() < 2 or looks.mean() <= 0.5):
        return
    counted = all(re.fullmatch(r"\d+\+?", str(cell)) for cell in cells)  # As 0, 1, 2 and 3+.
    if counted and not needs_numbers and len(cells) <= FEW_LEVELS:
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
    if needs_numbers or not whole or len(cells) > FEW_LEVELS:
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
