"""The user's table, from any library, read a column at a time. Nothing here changes it."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, did_you_mean, listing, warn

_FOREIGN = ("polars", "pyarrow")


def _library(data: Any) -> str:
    return type(data).__module__.split(".")[0]


def is_dask(data: Any) -> bool:
    return _library(data) in ("dask", "dask_expr") and hasattr(data, "map_partitions")


class Table:
    """A pandas, polars or pyarrow table, a dict or a record array.

    Only the columns that are asked for are converted, and each without loss.
    """

    def __init__(self, data: Any) -> None:
        self._read: Callable[[str], Any]
        self._columns: dict[str, pd.Series] = {}
        self._claimed: set[str] = set()
        if _library(data) in _FOREIGN:
            self.names, self.index, self._read = _open_foreign(data)
        else:
            frame = _as_frame(data)
            self.names, self.index, self._read = list(frame.columns), frame.index, frame.__getitem__
        self._present = set(self.names)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        """Whether a column has exactly this name."""
        return name in self._present

    @cached_property
    def _by_case(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.names:
            found.setdefault(name.casefold(), []).append(name)
        return found

    def claim(self, names: Iterable[str]) -> None:
        """Say which names a model uses, so that its `x` never stands in for its `X`."""
        self._claimed.update(names)

    def spellings(self, name: str) -> list[str]:
        """The column of that name or, failing that, those that differ from it only in case."""
        if name in self:
            return [name]
        return [
            spelling
            for spelling in self._by_case.get(name.casefold(), ())
            if spelling not in self._claimed
        ]

    def missing(self, name: str) -> DataError:
        hint = did_you_mean(name, self.names) or f" They have {listing(self.names, 12)}."
        return DataError(f"The data have no column {name!r}.{hint}")

    def column(self, name: str) -> pd.Series:
        if name not in self._columns:
            found = self.spellings(name)
            if not found:
                raise self.missing(name)
            if len(found) > 1:
                raise DataError(
                    f"The data have no column {name!r}, and {listing(found)} differ from it only "
                    "in case; write the one that you mean."
                )
            if found != [name]:
                warn(f"The data have no column {name!r}, so {found[0]!r} is used.")
            values = self._read(found[0])
            if isinstance(values, pd.DataFrame):
                raise DataError(
                    f"The data have several columns named {name!r}; rename all but one."
                )
            self._columns[name] = _as_series(values, self.index, name)
        return self._columns[name]

    def supply(self, name: str, values: pd.Series) -> None:
        """Let `name` stand for these values, whatever the table holds."""
        self._columns[name] = values
        self._present.add(name)

    def aligned(self, values: Any, option: str) -> pd.Series:
        """An option given as a column name, a Series (matched by index) or a vector."""
        if isinstance(values, str):
            return self.column(values)
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not (values.index.is_unique and self.index.isin(values.index).all()):
                raise DataError(
                    f"The index of {option} does not match that of the data; pass "
                    f"{option}.to_numpy() to match them by position."
                )
            values = values.reindex(self.index)
        shape = (len(values),) if _library(values) == "pyarrow" else np.shape(values)
        if shape != (len(self),):
            raise DataError(
                f"{option} must be a column name or have one value for each of {len(self):,} "
                f"rows, but has the shape {shape}."
            )
        return _as_series(values, self.index, option)

    def name_of(self, values: pd.Series, default: str) -> str:
        """The name of a column that holds these values, or else a new name for them."""
        name = values.name if isinstance(values.name, str) and values.name else default
        wanted = values.reset_index(drop=True)
        for other in dict.fromkeys([name] * (name in self) + self.names):
            try:
                found = self.column(other).reset_index(drop=True)
            except DataError:
                continue
            if found.equals(wanted) or (other == name and list(found) == list(wanted)):
                return other
            if other in self.names:  # One that was supplied could not be read again.
                del self._columns[other]
        while name in self:
            name += "_"
        return name


def _as_frame(data: Any) -> pd.DataFrame:
    if is_dask(data):
        raise DataError("This needs the rows in one place, not in Dask; pass data.compute().")
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping | pd.Series):
        record = dict(data)
        if all(np.ndim(values) == 0 for values in record.values()):
            record = {name: [value] for name, value in record.items()}
        try:
            frame = pd.DataFrame({name: _vector(values, name) for name, values in record.items()})
        except ValueError as error:
            raise DataError(f"The columns do not make a table: {error}.") from error
    elif getattr(getattr(data, "dtype", None), "names", None):
        frame = pd.DataFrame(data)
    else:
        is_path = isinstance(data, str | os.PathLike)
        cure = "read a file with mixedsel.read_table" if is_path else "pass a pandas DataFrame"
        raise DataError(f"The data must be a table, not {type(data).__name__}; {cure}.")
    if frame.columns.inferred_type != "string":
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return frame


def _open_foreign(data: Any) -> tuple[list[str], pd.Index, Callable[[str], Any]]:
    """The names, the index, and the function that fetches a column."""
    data = data.collect() if hasattr(data, "collect") else data
    if not hasattr(data, "schema"):
        raise DataError(f"The data must be a table, not {type(data).__name__}.")
    if _library(data) == "polars":
        return list(data.columns), pd.RangeIndex(len(data)), data.get_column
    # An Arrow table that was made from a pandas one carries its index along.
    described = (data.schema.pandas_metadata or {}).get("index_columns", ())
    labels = [name for name in described if name in data.schema.names]
    index = data.select(labels).to_pandas().index if described else pd.RangeIndex(len(data))
    names = [name for name in data.schema.names if name not in labels]

    def read(name: str) -> Any:
        return data.column(name) if names.count(name) == 1 else pd.DataFrame()

    return names, index if len(index) == len(data) else pd.RangeIndex(len(data)), read


def _as_series(values: Any, index: pd.Index, name: str) -> pd.Series:
    vector = _vector(values, name)
    if isinstance(vector, pd.Series):
        return vector
    return pd.Series(vector, index=index, name=getattr(values, "name", None), copy=False)


def _vector(values: Any, name: str) -> Any:
    """The values in a form that pandas takes as it is. Gaps would turn its integers to floats."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        import pyarrow as pa

        converted = _from_foreign(pa.array(values), name)
        return pd.Series(converted, getattr(values, "index", None), name=name, copy=False)
    if isinstance(getattr(values, "dtype", None), pd.SparseDtype):
        return values.astype(values.dtype.subtype).sparse.to_dense()
    if _library(values) in _FOREIGN:
        return _from_foreign(values, name)
    if isinstance(values, list | tuple) and _integers_with_gaps(values):
        return np.array(values, dtype=object)
    return values


def _integers_with_gaps(values: Collection[Any]) -> bool:
    held = np.fromiter(values, object, len(values))
    return pd.api.types.infer_dtype(held) in ("integer", "integer-na") and pd.isna(held).any()


def _from_foreign(values: Any, name: str) -> Any:
    import narwhals.stable.v1 as nw

    if _library(values) == "pyarrow":
        import pyarrow as pa

        values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
        if pa.types.is_dictionary(values.type):
            return _from_dictionary(values)
    series = nw.from_native(values, series_only=True)
    dtype = series.dtype
    if dtype.is_nested():
        raise DataError(f"Column {name!r} holds lists or records; make a column of each part.")
    if dtype in (nw.Int128, nw.UInt128):
        return np.array(series.to_list(), dtype=object)
    if dtype.is_integer() and series.null_count():
        gaps = series.is_null().to_numpy()
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), gaps)
    if dtype in (nw.Enum, nw.Categorical):
        order = series.cat.get_categories().to_list() if dtype == nw.Enum else None
        return pd.Categorical(series.to_list(), order, ordered=order is not None)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(dtype.time_zone).array
    return series.to_numpy()


def _from_dictionary(values: Any) -> pd.Categorical:
    """Arrow lets a dictionary hold a null, or a label twice, where pandas does not."""
    dictionaries = [pd.Index(chunk.dictionary.to_pylist(), object) for chunk in values.chunks]
    if all(labels.is_unique and not labels.hasnans for labels in dictionaries):
        return values.to_pandas().array
    order = pd.Index([label for labels in dictionaries for label in labels.dropna()]).unique()
    codes = order.get_indexer(pd.Index(values.to_pylist(), object))
    return pd.Categorical.from_codes(codes, order, values.type.ordered)
