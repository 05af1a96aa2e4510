"""A folder of Parquet files, read as the one table that was split into them."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from ..errors import FileError, MissingDependencyError, listing
from .parquet import frame_of
from .spelling import check_names, clean_name

_SUFFIXES = (".parq", ".parquet", ".pq")
_UNNAMED = "__index_level_"  # How pandas stores an index that has no name.
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_TEXT = {"str", "string", "unicode"}  # As the versions of pandas name that type.
_PIECE_BYTES = 2**28


@dataclass(frozen=True)
class _Piece:
    """Some row groups of a file. `keys` has the one value that each key=value folder gives them."""

    file: str
    row_groups: Sequence[int]
    keys: Mapping[str, Any]


def read_folder(path: str | os.PathLike[str]) -> Any:
    """Read the Parquet files of a folder and its subfolders as one table.

    Unlike Dask's own reader, it keeps long identifiers exact, and gives a column that is stored in
    the names of folders, as `year=2021`, the type that it would have in a single file.

    Parameters
    ----------
    path : str or path-like
        The folder. Files and folders whose names start with `.` or `_` are passed over, and so are
        files with a suffix other than `.parquet`, `.parq` or `.pq`.

    Returns
    -------
    dask.dataframe.DataFrame
        The table, which is read only when it is used.
    """
    path = os.path.expanduser(path)
    try:
        import dask.dataframe as dd
        import pyarrow.parquet as pq
    except ImportError as error:
        raise MissingDependencyError(
            "A folder is read through Dask; install it with pip install 'dask[dataframe]'."
        ) from error
    files = sorted(
        entry
        for entry in Path(path).rglob("*")
        if not any(map(_is_aside, entry.relative_to(path).parts)) and _is_parquet(entry)
    )
    if not files:
        raise FileError(f"The folder {path!r} holds no file that ends in .parquet.")
    columns, described = list[str](), dict[str, set[str]]()
    runs, texts = dict[str, list[list[int]]](), defaultdict[str, dict[str, str | None]](dict)
    for file in map(str, files):
        try:
            runs[file], schema = _row_groups(pq.read_metadata(file)), pq.read_schema(file)
        except (OSError, ValueError) as error:
            raise FileError(f"{file!r} is damaged, or is not Parquet; move it out.") from error
        names = [clean_name(field) for field in schema.names if not field.startswith(_UNNAMED)]
        check_names(names, f"the header of {file!r}")
        for name, text in _keys(Path(file).relative_to(path)):
            if name not in names:
                texts[name][file] = text
                names.append(name)
        if differing := set(names) ^ set(columns := columns or names):
            raise FileError(
                f"{file!r} and {str(files[0])!r} differ in the columns "
                f"{listing(sorted(differing))}."
            )
        for description in (schema.pandas_metadata or {}).get("columns", ()):
            described[clean_name(description.get("name"))] = {
                description.get("pandas_type"),
                description.get("numpy_type"),
            }
    keys = {name: _typed_key(values, described.get(name, set())) for name, values in texts.items()}
    pieces = [
        _Piece(
            file,
            run,
            {name: values[[file]].array for name, values in keys.items() if file in values},
        )
        for file in runs
        for run in runs[file]
    ]
    meta = _read_piece(replace(pieces[0], row_groups=[]))
    return dd.from_map(_read_piece, pieces, meta=meta, enforce_metadata=False)


def _is_parquet(path: Path) -> bool:
    """Hive gives its files no suffix, so those are known by their first bytes."""
    if path.suffix or not path.is_file():
        return path.suffix.lower() in _SUFFIXES and path.is_file()
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"PAR1"
    return True  # Reading it will say what is wrong.


def _is_aside(name: str) -> bool:
    """Hidden, or a writer's own like Spark's _temporary; `_key=value` is a folder of data."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _keys(file: Path) -> Iterator[tuple[str, str | None]]:
    for folder in file.parent.parts:
        name, equals, value = folder.partition("=")
        if equals:
            yield clean_name(unquote(name)), None if value == _NULL_KEY else unquote(value)


def _typed_key(texts: Mapping[str, str | None], noted: set[str]) -> pd.Series:
    """A key's value for each file: what all its folders spell, unless pandas noted its type."""
    values = pd.Series(texts, dtype=object)
    present = values.dropna()
    if noted & _TEXT or present.empty:
        return values
    if all(map(_NUMBER.fullmatch, present)):
        numbers = pd.to_numeric(values.astype("string"))
        values = numbers if numbers.nunique() == present.nunique() else values  # As 7 and 007.
    elif set(present.str.lower()) <= {"true", "false"}:
        values = values.astype("string").str.lower() == "true"
    elif all(map(_DATE.fullmatch, present)):
        with suppress(ValueError):
            values = pd.to_datetime(values, format="ISO8601")
    return values.astype("category") if "categorical" in noted else values


def _row_groups(metadata: Any) -> list[list[int]]:
    """The file's row groups, in runs that are each small enough for one partition."""
    runs, size = [list[int]()], 0
    for number in range(metadata.num_row_groups):
        bytes_in_group = metadata.row_group(number).total_byte_size
        if size and size + bytes_in_group > _PIECE_BYTES:
            runs, size = [*runs, []], 0
        runs[-1].append(number)
        size += bytes_in_group
    return runs


def _read_piece(piece: _Piece, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """Dask passes the `columns` that it needs."""
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(piece.file) as file:
            names = [field for field in file.schema_arrow.names if not field.startswith(_UNNAMED)]
            wanted = [field for field in names if columns is None or clean_name(field) in columns]
            frame = frame_of(file.read_row_groups(piece.row_groups, wanted), exact_from=0)
    except (OSError, ValueError) as error:
        raise FileError(f"{piece.file!r} is damaged; copy it again, or move it out.") from error
    frame = frame.assign(**{name: values.repeat(len(frame)) for name, values in piece.keys.items()})
    return frame if columns is None else frame[list(columns)]
