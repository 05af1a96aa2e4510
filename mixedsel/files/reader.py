"""Reading a table from a file: finding its format."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ..errors import FileError, OptionError, did_you_mean
from .decoding import as_utf8
from .delimited import read_delimited
from .options import ReadOptions, check_size
from .parquet import read_parquet
from .spelling import clean_name
from .workbook import read_workbook


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Iterable[str] = (),
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, as people and spreadsheets save them.

    The format, encoding, separator, decimal mark and header are found from the content. Titles,
    footers, blank rows and row names are left out.

    Parameters
    ----------
    path : str or path-like
        The file, which may be compressed with gzip.
    text : iterable of str, optional
        Columns to keep as the text they are written in, such as group labels. Names that the
        file does not have are ignored.
    sep : str, optional
        The character between the cells of a text file.
    decimal : {'.', ','}, optional
        The decimal mark. The other of the two is then taken to separate thousands.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark, such as ``'cp1250'``.
    sheet : str or int, optional
        The name of a workbook's sheet, or its number counted from 1. By default, the first
        visible sheet that holds a table.
    header_row : int, optional
        The line, or the row of the sheet, that holds the column names, counted from 1.

    Returns
    -------
    pandas.DataFrame
        Numbers, booleans, dates and text, with a ``RangeIndex``. A column of numbers with a stray
        text cell stays text, and a model that uses it names the cell.

    Raises
    ------
    FileError
        If the file cannot be read, or can be read in more than one way.
    MissingDependencyError
        If the file is Parquet and pyarrow is not installed.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {type(path).__name__}.")
    names = frozenset(map(clean_name, [text] if isinstance(text, str) else text))
    options = ReadOptions(
        names, "\t" if sep == r"\t" else sep, decimal, encoding, sheet, header_row
    )
    try:
        return _read(_load(Path(os.path.expanduser(path))), options)
    except FileError as error:
        raise FileError(f"Cannot read {os.fspath(path)!r}: {error}") from error.__cause__
    except MemoryError:
        raise FileError(f"Cannot read {os.fspath(path)!r}: it does not fit in memory.") from None


def _load(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise FileError("it is a folder; name a file in it, or see mixedsel.read_folder.")
        data = path.read_bytes()
    except FileNotFoundError:
        hint = did_you_mean(path.name, (near.name for near in path.parent.glob("*.*")))
        raise FileError(f"there is no such file.{hint}") from None
    except OSError as error:
        raise FileError(f"{error.strerror}.") from error
    try:
        if data.startswith(b"\x1f\x8b"):
            file, parts = gzip.GzipFile(fileobj=io.BytesIO(data)), []
            while part := file.read(2**24):
                parts.append(part)
                check_size(4 * 2**24 * len(parts))
            data = b"".join(parts)
        return data
    except (EOFError, OSError, zlib.error) as error:
        raise FileError("the gzip file is truncated or damaged; copy it again.") from error


def _read(data: bytes, options: ReadOptions) -> pd.DataFrame:
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, options)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError("it is an old .xls or a password-protected workbook; save it as xlsx.")
    if options.sheet is not None:
        raise FileError("it is not a workbook, so it has no sheets; leave out sheet=.")
    if data.startswith((b"PAR1\x15", b"PAR1\x19")):
        return read_parquet(data, options)
    return read_delimited(as_utf8(data, options.encoding), options)
