"""Text files: the separator, the records and their cells."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from ..errors import FileError
from .cells import to_frame
from .layout import Layout, Row, find_layout
from .options import ReadOptions
from .spelling import MISSING, is_number

_SEPARATORS = "\t;,|"
# From 3.1, pandas reads floats exactly by default and deprecates the option.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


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
    if sep == " " and not any(map(is_number, found)):
        return 0
    clean = sum(set(cell).isdisjoint(_SEPARATORS) or is_number(cell) for cell in found)
    return max(widths.values()) / len(rows) + clean / len(found)


def _find_separator(data: bytes) -> str:
    start = data[:100_000].decode(errors="ignore").encode()
    scores = {sep: _separator_score(start, sep) for sep in _SEPARATORS}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    return " " if _separator_score(start, " ") > 1.5 else ","


def read_delimited(data: bytes, options: ReadOptions) -> pd.DataFrame:
    if re.match(rb'\s*(<[!?]|<html|<table|(\[\s*)?\{\s*")', data, re.IGNORECASE):
        raise FileError("it holds HTML, XML or JSON; export the table as CSV or xlsx.")
    declared = None
    if hint := re.match(rb'"?sep=([\t -~])"?[\t;, ]*(?=\n)', data, re.IGNORECASE):
        declared, data = hint[1].decode(), data[hint.end() :]
    sep = options.sep or declared or _find_separator(data)
    bare_commas = sep == "," and b'\n"' not in data[:100_000]
    layout = find_layout(_rows(data, sep), options.header_row, bare_commas)
    options = options.among(layout.names)
    body, marks = _parse_body(data, sep, layout, options)
    usual = "." if sep in ", " else None
    return to_frame(body, layout, options.text, options.decimal, marks, usual)


def _parse_body(
    data: bytes, sep: str, layout: Layout, options: ReadOptions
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
                na_values=dict.fromkeys(floats, MISSING),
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
