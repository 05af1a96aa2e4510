"""Reading a table from a file: its format, its encoding and its separator."""

import codecs
import csv
import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import FileError, MissingDependencyError, OptionError, did_you_mean, listing, warn
from . import cells
from .cells import Layout, Row
from .labels import label
from .limits import memory_limit
from .table import Table

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|\xe2\x80[\x90-\xa6]")
# What other code pages look like as cp1252: runs of accents, or signs and capitals inside words.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[^\W\d][£¥¹³¿¯¾¼ƒ†‡ˆ‰][^\W\d]|[a-z][ŠŽŸŒ]|[¡-¿]{3}")
_SEPARATORS = "\t;,|"
# From 3.1, pandas reads floats exactly by default and deprecates the option.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass(frozen=True)
class _Options:
    text: frozenset[str]
    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    header_row: int | None

    def __post_init__(self) -> None:
        sep, row = self.sep, self.header_row
        if sep is not None and not (isinstance(sep, str) and re.fullmatch(r"[\t !#-~]", sep)):
            raise OptionError(f"sep={sep!r} must be one character, such as ',', ';' or '\\t'.")
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"decimal={self.decimal!r} must be '.' or ','.")
        if row is not None and not (pd.api.types.is_integer(row) and row >= 1):
            raise OptionError(f"header_row={row!r} must be a line number, counted from 1.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise OptionError(
                f"encoding={self.encoding!r} is not known; use a name such as 'utf-8' or 'cp1250'."
            ) from None

    def among(self, names: Iterable[str]) -> "_Options":
        """With `text` naming these columns, in another case where none has its own."""
        present = set(names)
        absent = {name.casefold() for name in self.text - present}
        return replace(self, text=self.text | {n for n in present if n.casefold() in absent})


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
    names = frozenset(map(cells.clean_name, [text] if isinstance(text, str) else text))
    options = _Options(names, "\t" if sep == r"\t" else sep, decimal, encoding, sheet, header_row)
    try:
        return _read(_load(Path(os.path.expanduser(path))), options)
    except FileError as error:
        raise FileError(f"Cannot read {os.fspath(path)!r}: {error}") from error.__cause__
    except MemoryError:
        raise FileError(f"Cannot read {os.fspath(path)!r}: it does not fit in memory.") from None


def _check_size(size: float) -> None:
    if size > memory_limit():
        raise MemoryError


def _load(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise FileError("it is a folder; name a file in it.")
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
                _check_size(4 * 2**24 * len(parts))
            data = b"".join(parts)
        return data
    except (EOFError, OSError, zlib.error) as error:
        raise FileError("the gzip file is truncated or damaged; copy it again.") from error


def _read(data: bytes, options: _Options) -> pd.DataFrame:
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, options)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError("it is an old .xls or a password-protected workbook; save it as xlsx.")
    if options.sheet is not None:
        raise FileError("it is not a workbook, so it has no sheets; leave out sheet=.")
    if data.startswith((b"PAR1\x15", b"PAR1\x19")):
        return _read_parquet(data, options)
    return _read_delimited(_as_utf8(data, options.encoding), options)


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, with no byte-order mark and with LF for every kind of line end."""
    marked = next((name for bom, name in _BYTE_ORDER_MARKS.items() if data.startswith(bom)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    if _BINARY.search(data[:4096].decode(encoding or "utf-8", "replace")):
        raise FileError("it is a binary file, not CSV, TSV, xlsx or Parquet; export it as one.")
    try:
        content = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            line = data[: getattr(error, "start", 0)].count(b"\n") + 1
            raise FileError(
                f"line {line} is not valid {encoding}; the file is truncated or needs another "
                "encoding=."
            ) from error
        content = _decode_code_page(data)
    if "\0" in content:
        raise FileError("it holds zero bytes among its text, so it is damaged; export it again.")
    content = content.lstrip("\ufeff").removesuffix("\x1a")
    return content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").encode()


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero byte, always on the same side."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) / 8, 4 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode_code_page(data: bytes) -> str:
    cure = "pass encoding=, such as 'cp1250', 'cp1251', 'cp932' or 'mac_roman'"
    content = data.decode("cp1252", "replace")
    if "\ufffd" in content or _UTF8_LETTER.search(data):
        line = data.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise FileError(
            f"line {line} is not UTF-8, and the file is not all Western European either; save it "
            f"as UTF-8 or {cure}."
        )
    if odd := _NOT_WESTERN.search(content):
        line = content.count("\n", 0, odd.start()) + 1
        warn(f"Read as cp1252, line {line} holds {odd.group()!r}; if that is garbled, {cure}.")
    return content


def _rows(data: bytes, sep: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise _open_quote(line) from error


def _open_quote(line: int) -> FileError:
    return FileError(f"a quote in line {line} is never closed; close it, or export the file again.")


def _separator_score(start: bytes, sep: str) -> float:
    """High if the rows split evenly, into cells that hold no other separator."""
    rows = [row for _, row in islice(_rows(start, sep), 200) if any(row)]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths or (widths.total() <= len(rows) / 2 and len(rows[-1]) == 1):
        return 0
    found = [cell for row in rows for cell in row]
    if sep == " " and not any(map(cells.is_number, found)):
        return 0
    clean = sum(set(cell).isdisjoint(_SEPARATORS) or cells.is_number(cell) for cell in found)
    return max(widths.values()) / len(rows) + clean / len(found)


def _find_separator(data: bytes) -> str:
    start = data[:100_000].decode(errors="ignore").encode()
    scores = {sep: _separator_score(start, sep) for sep in _SEPARATORS}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    return " " if _separator_score(start, " ") > 1.5 else ","


def _read_delimited(data: bytes, options: _Options) -> pd.DataFrame:
    if re.match(rb'\s*(<[!?]|<html|<table|(\[\s*)?\{\s*")', data, re.IGNORECASE):
        raise FileError("it holds HTML, XML or JSON; export the table as CSV or xlsx.")
    declared = None
    if hint := re.match(rb'"?sep=([\t -~])"?[\t;, ]*(?=\n)', data, re.IGNORECASE):
        declared, data = hint[1].decode(), data[hint.end() :]
    sep = options.sep or declared or _find_separator(data)
    bare_commas = sep == "," and b'\n"' not in data[:100_000]
    layout = cells.find_layout(_rows(data, sep), options.header_row, bare_commas)
    options = options.among(layout.names)
    body, marks = _parse_body(data, sep, layout, options)
    usual = "." if sep in ", " else None
    return cells.to_frame(body, layout, options.text, options.decimal, marks, usual)


def _parse_body(
    data: bytes, sep: str, layout: Layout, options: _Options
) -> tuple[pd.DataFrame, set[str]]:
    """The cells as text, or as floats where that is safe, and the decimal marks of those floats."""
    # Told of a decimal comma, the C parser still reads 1.234 as a fraction.
    has_points = re.search(rb"\.\d", data)
    mark = options.decimal or ("." if has_points else ",")
    floats = set() if mark == "," and has_points else set(layout.fractions(mark, options.text))
    places = range(layout.width)
    source = io.BytesIO(data)
    for _ in range(layout.first_line - 1):
        source.readline()
    content = (sep.join(f"c{place}" for place in places) + "\n").encode() + source.read()

    def parse(floats: set[int]) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(content),
                sep=sep,
                decimal=mark if floats else ".",
                header=0,
                names=places,
                nrows=len(layout.lines),
                dtype={place: object for place in places if place not in floats},
                na_values=dict.fromkeys(floats, cells.MISSING),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **_EXACT_FLOATS,
            )

    try:
        body = parse(floats)
        if spoilt := {place for place in floats if body[place].dtype != float}:
            floats -= spoilt
            body = parse(floats)
    except pd.errors.ParserError as error:
        raise _open_quote(int(layout.lines[-1])) from error
    return body, {mark} if floats else set()


def _read_workbook(data: bytes, options: _Options) -> pd.DataFrame:
    grid = [[_spell(value, options.decimal) for value in row] for row in _values(data, options)]
    layout = cells.find_layout(enumerate(grid, 1), options.header_row, bare_commas=False)
    options = options.among(layout.names)
    body = pd.DataFrame(grid[layout.first_line - 1 :][: len(layout.lines)], dtype=object)
    return cells.to_frame(body, layout, options.text, options.decimal, set(), ".")


def _values(data: bytes, options: _Options) -> list[list[Any]]:
    """The values that a sheet shows, with a cell merged over several rows in each of them."""
    sheet = _open_sheet(data, options.sheet, results=False)
    formulas = [cell.coordinate for row in sheet.rows for cell in row if cell.data_type == "f"]
    if formulas:
        sheet = _open_sheet(data, sheet.title, results=True)
    # A program that cannot calculate stores zeros, and asks for a calculation on opening.
    stale = bool(formulas) and _asks_for_calculation(data)
    calculated = {sheet[place].column for place in formulas if sheet[place].value != 0}
    for place in formulas:
        cell = sheet[place]
        if (cell.value is None and cell.data_type == "n") or (
            stale and cell.column not in calculated
        ):
            raise FileError(
                f"the formula in cell {place} has no stored result; open the workbook in a "
                "spreadsheet program and save it."
            )
    grid = [list(row) for row in sheet.values]
    for merged in sheet.merged_cells.ranges:
        for row in grid[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = grid[merged.min_row - 1][merged.min_col - 1]
    return grid


def _asks_for_calculation(data: bytes) -> bool:
    """openpyxl reports this flag as set when it is absent."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(name)) for name in names)


def _open_sheet(data: bytes, wanted: str | int | None, results: bool) -> Any:
    import openpyxl  # type: ignore[import-untyped]

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(20 * sum(member.file_size for member in archive.infolist()))
        # Its warnings are about styles and extensions, and a damaged file can raise anything.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            sheets = openpyxl.load_workbook(io.BytesIO(data), data_only=results).worksheets
    except MemoryError:
        raise
    except Exception as error:
        raise FileError(
            "it is a truncated workbook, or a zip file that is not xlsx; unpack it or save it "
            "again as xlsx."
        ) from error
    for sheet in sheets:
        if sheet.max_row * sheet.max_column > 1e6 + 100 * len(sheet._cells):
            raise FileError(
                f"sheet {sheet.title!r} has stray cells as far as {sheet.dimensions}; delete the "
                "rows and columns beyond the table."
            )
    if wanted is None:
        return _first_table([sheet for sheet in sheets if sheet.sheet_state == "visible"])
    named = {sheet.title: sheet for sheet in sheets}
    numbered = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    if found := named.get(wanted) or numbered.get(str(wanted)):
        return found
    raise FileError(
        f"it has no sheet {wanted!r}; choose from {listing(named)}, or count from 1."
        + did_you_mean(wanted, named)
    )


def _first_table(sheets: list[Any]) -> Any:
    """The first sheet that is not empty, passing over those with a single column of notes."""
    for least in (2, 1):
        for sheet in sheets:
            if any(len(row) - row.count(None) >= least for row in sheet.values):
                return sheet
    raise FileError("its visible sheets are empty; export it again.")


def _spell(value: Any, decimal: str | None) -> str:
    """A workbook's value as text that reads back exactly."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal or ".")
    return label(value).strip()


def _read_parquet(data: bytes, options: _Options) -> pd.DataFrame:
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
    frame.columns = [cells.clean_name(name) for name in frame.columns]
    cells.check_names(list(frame.columns), "its header")
    stored = dict(zip(map(cells.clean_name, table.column_names), table.columns, strict=True))
    options = options.among(frame.columns)
    for name in frame.columns:
        whole = name in stored and pa.types.is_integer(stored[name].type)
        if whole and frame[name].dtype == float and frame[name].abs().max() >= 2**53:
            frame[name] = Table({name: stored[name]}).column(name)
        if name in options.text:
            frame[name] = [None if pd.isna(own) is True else label(own) for own in frame[name]]
    return frame
