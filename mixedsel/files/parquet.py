"""Parquet files."""

import glob
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import FileError, MissingDependencyError, listing
from ..tables import Table, label
from .options import ReadOptions
from .spelling import check_names, clean_name

_SUFFIXES = (".parq", ".parquet", ".pq")
_UNNAMED = "__index_level_"  # How pandas stores an index that has no name.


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
        frame = table.to_pandas(date_as_object=False)
    except MemoryError:
        raise
    except Exception as error:  # Damaged metadata can raise anything.
        raise FileError("the Parquet file is truncated or damaged; copy it again.") from error
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    frame.columns = [clean_name(name) for name in frame.columns]
    check_names(list(frame.columns), "its header")
    stored = dict(zip(map(clean_name, table.column_names), table.columns, strict=True))
    options = options.among(frame.columns)
    for name in frame.columns:
        whole = name in stored and pa.types.is_integer(stored[name].type)
        if whole and frame[name].dtype == float and frame[name].abs().max() >= 2**53:
            frame[name] = Table({name: stored[name]}).column(name)
        if name in options.text:
            frame[name] = [None if pd.isna(own) is True else label(own) for own in frame[name]]
    return frame


def read_folder(path: str) -> Any:
    """The Parquet files of a folder, as a Dask DataFrame."""
    try:
        import dask.dataframe as dd
        import pyarrow.parquet as pq
    except ImportError as error:
        raise MissingDependencyError(
            "A folder is read through Dask; install it with pip install 'dask[dataframe]'."
        ) from error
    files = sorted(
        str(own)
        for own in Path(path).rglob("*")
        if own.suffix.lower() in _SUFFIXES
        and own.is_file()
        and not any(map(_is_aside, own.relative_to(path).parts))
    )
    if not files:
        raise FileError(f"The folder {path!r} holds no file that ends in .parquet.")
    columns = None
    for file in files:  # Dask would look at the first alone, and fail on the others midway.
        try:
            names = {own for own in pq.read_schema(file).names if not own.startswith(_UNNAMED)}
        except (OSError, ValueError) as error:
            raise FileError(f"{file!r} is damaged, or is not Parquet; move it out.") from error
        if names != (columns := columns or names):
            raise FileError(
                f"{file!r} and {files[0]!r} differ in the columns "
                f"{listing(sorted(names ^ columns))}."
            )
    frame = dd.read_parquet(list(map(glob.escape, files)), index=False, parquet_file_extension=None)
    cleaned = {own: clean_name(own) for own in frame.columns if not own.startswith(_UNNAMED)}
    check_names(list(cleaned.values()), f"the header of {files[0]!r}")
    return frame[list(cleaned)].rename(columns=cleaned)


def _is_aside(name: str) -> bool:
    """Hidden, or a writer's own like Spark's _temporary; `_key=value` is a folder of data."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)
