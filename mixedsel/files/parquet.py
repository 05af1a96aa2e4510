"""Parquet files."""

from typing import Any

import pandas as pd

from ..errors import FileError, MissingDependencyError
from ..tables import Table, label
from .options import ReadOptions
from .spelling import check_names, clean_name


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError as error:
        raise MissingDependencyError(
            "Reading Parquet needs pyarrow; install it with pip install pyarrow."
        ) from error
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read()
        table.validate(full=True)
        frame = frame_of(table)
    except (MemoryError, FileError):
        raise
    except Exception as error:  # Damaged metadata can raise anything.
        raise FileError("the Parquet file is truncated or damaged; copy it again.") from error
    for name in options.among(frame.columns).text:
        if name in frame.columns:
            frame[name] = [None if pd.isna(cell) is True else label(cell) for cell in frame[name]]
    return frame


def frame_of(table: Any, exact_from: int = 2**53) -> pd.DataFrame:
    """An Arrow table with clean names, and its named index as columns.

    Integers with gaps become floats, as in pandas, unless one is as large as `exact_from`.
    """
    import pyarrow as pa

    frame = table.to_pandas(date_as_object=False)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    frame.columns = [clean_name(name) for name in frame.columns]
    check_names(list(frame.columns), "its header")
    stored = dict(zip(map(clean_name, table.column_names), table.columns, strict=True))
    for name in frame.columns:
        whole = name in stored and pa.types.is_integer(stored[name].type)
        if whole and frame[name].dtype == float and frame[name].abs().max() >= exact_from:
            frame[name] = Table({name: stored[name]}).column(name)
    return frame
