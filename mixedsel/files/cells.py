"""Giving each column of a file its type."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FileError, warn
from ..tables import FEW_LEVELS, NUMBER_LIKE
from .layout import Layout
from .spelling import (
    AMBIGUOUS,
    MISSING,
    MISSING_NUMBER,
    NUMBER,
    ascii_digits,
    clean_cell,
    is_number,
    shown_mark,
)

_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[-+]\d\d:?\d\d)?)?")
_LOCAL_DATE = re.compile(r"\d{4}/\d\d?/\d\d?|\d\d?([./]\d\d?[./]|[ -][A-Za-z]{3}[ -])\d{4}")
_DATE_FORMS = ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y")
_AMOUNT = re.compile(r"-?([$€£¥] ?-?[\d.,]+|[\d., ]+[%$€£])")


class _Column:
    """A column of text, held as its distinct cells so that each is examined once."""

    def __init__(self, name: str, values: pd.Series) -> None:
        self.name, self.lines = name, values.index
        self.codes, written = pd.factorize(values.to_numpy())
        self.cells = [clean_cell(cell) for cell in written]
        self._omit([cell in MISSING for cell in self.cells])

    def _omit(self, missing: list[bool]) -> None:
        if any(missing):
            places = np.where(missing, -1, np.cumsum(np.logical_not(missing)) - 1)
            self.codes = np.append(places, -1)[self.codes]
            self.cells = [cell for cell, gone in zip(self.cells, missing, strict=True) if not gone]

    def expand(self, values: Any) -> Any:
        """A value for each row, from a value for each distinct cell."""
        series = pd.Series(values)
        array = (
            series.to_numpy()
            if series.dtype.kind in "if" or series.dtype == object
            else series.array
        )
        return pd.api.extensions.take(array, self.codes, allow_fill=True)

    def is_numeric(self) -> bool:
        start = [cell for cell in self.cells[:100] if cell.lower() not in MISSING_NUMBER]
        return 2 * sum(map(is_number, start)) >= max(len(start), 1)

    def numbers(self, mark: str) -> Any:
        self._omit([cell.lower() in MISSING_NUMBER for cell in self.cells])
        spelled = self.cells if "".join(self.cells).isascii() else ascii_digits(self.cells)
        if all(cell.removeprefix("-").isdecimal() for cell in spelled):
            return self._whole_numbers(spelled)
        plain = _respell(spelled, mark)
        if None in plain:
            return self._spoilt(plain)
        if all(str(cell).lstrip("+-").isdecimal() for cell in plain):
            return self._whole_numbers([str(cell) for cell in plain])
        return self.expand(np.array(plain, dtype=object).astype(float))

    def _whole_numbers(self, plain: list[str]) -> Any:
        """Integers, unless they are labels: padded with zeros, or too long for a float."""
        numbers = np.array(plain, dtype=object).astype(float)
        if re.search(r"\n0\d", "\n" + "\n".join(plain)) or np.abs(numbers).max() >= 2**53:
            return self.expand(self.cells)
        return self.expand(numbers.astype(np.int64))

    def _spoilt(self, plain: list[str | None]) -> Any:
        """Text as written, unless `check_text` would then blame the wrong cell."""
        pairs = list(zip(self.cells, plain, strict=True))
        clear = all(bool(NUMBER_LIKE.fullmatch(cell)) == bool(number) for cell, number in pairs)
        return self.expand(self.cells if clear else [number or cell for cell, number in pairs])

    def mark(self, fixed: str | None, shown: set[str], usual: str | None) -> str:
        """The decimal mark, from the one that the column shows and those that the file shows."""
        spelled = ascii_digits(self.cells)
        doubtful = next((c for c in filter(AMBIGUOUS.fullmatch, spelled) if c[-4] != fixed), None)
        if doubtful is None:
            return fixed or "."
        sign = doubtful[-4]
        if fixed and any(fixed in cell and sign in cell and is_number(cell) for cell in spelled):
            return fixed
        if sign == usual and (fixed or not shown or usual in shown):
            return sign
        if len(shown) == 1 and sign != usual:
            return next(iter(shown))
        line = self.lines[np.argmax(self.codes == spelled.index(doubtful))]
        raise FileError(
            f"{doubtful!r} in line {line}, column {self.name!r}, could be "
            f"{doubtful.replace(',', '.')} or {doubtful[:-4]}{doubtful[-3:]}; pass decimal='.' or "
            "decimal=',' to name the decimal mark."
        )

    def other(self) -> Any:
        """Booleans, dates or text."""
        if not self.cells:
            return np.full(len(self.codes), np.nan)
        if all(cell.lower() in ("true", "false") for cell in self.cells):
            truth = self.expand(pd.array([cell.lower() == "true" for cell in self.cells]))
            return truth if truth.isna().any() else truth.to_numpy(dtype=bool)
        if (dates := self._iso_dates()) is not None or (dates := self._local_dates()) is not None:
            return self.expand(dates)
        if len(self.cells) > FEW_LEVELS and all(map(_AMOUNT.fullmatch, self.cells)):
            warn(
                f"Column {self.name!r} is read as text ({self.cells[0]!r}); to use it as numbers, "
                "save it without the percent or currency sign."
            )
        return self.expand(self.cells)

    def _iso_dates(self) -> pd.DatetimeIndex | None:
        if not all(map(_DATE.fullmatch, self.cells)):
            return None
        zoned = {bool(found["zone"]) for found in map(_DATE.fullmatch, self.cells) if found}
        dates = pd.to_datetime(self.cells, format="ISO8601", errors="coerce", utc=any(zoned))
        return dates if len(zoned) == 1 and not dates.hasnans else None

    def _local_dates(self) -> pd.DatetimeIndex | None:
        """Dates in another spelling, if they can be read in only one way."""
        if not all(map(_LOCAL_DATE.fullmatch, self.cells)):
            return None
        tried = (pd.to_datetime(self.cells, format=form, errors="coerce") for form in _DATE_FORMS)
        readings = [dates for dates in tried if not dates.hasnans]
        if readings and all(dates.equals(readings[0]) for dates in readings):
            return readings[0]
        warn(
            f"Column {self.name!r} is read as text, because its dates ({self.cells[0]!r}) have no "
            "single reading; to use them as dates, write them as 2024-01-31."
        )
        return None


def _respell(cells: list[str], mark: str) -> list[str | None]:
    """Each cell as Python spells its number, or None."""
    fits = NUMBER[mark].fullmatch
    table = str.maketrans(mark, ".", " '" + ".,".replace(mark, ""))
    plain = [cell.translate(table) if fits(cell) else None for cell in cells]
    if mark == "," and not any("." in cell and fits(cell) for cell in cells):
        # Where no point separates thousands, 12.5 among decimal commas has only one reading.
        return [
            number or (cell if re.fullmatch(r"[-+]?\d*\.\d+", cell, re.ASCII) else None)
            for cell, number in zip(cells, plain, strict=True)
        ]
    return plain


def _named_columns(body: pd.DataFrame, layout: Layout) -> dict[str, pd.Series]:
    """The columns by name, without row names and without the empty ones that have no name."""
    body = body.set_axis(layout.lines)[~layout.blank]
    columns: dict[str, pd.Series] = {}
    for place, name in enumerate(layout.names):
        values = body[place]
        if not name or name == "Unnamed: 0":
            if not columns or not (values.dtype == float or _Column(name, values).cells):
                continue
            name = f"column{place + 1}"
            while name in layout.names:
                name += "_"
        columns[name] = values
    return columns


def to_frame(
    body: pd.DataFrame,
    layout: Layout,
    text: Collection[str],
    decimal: str | None,
    shown: set[str],
    usual: str | None,
) -> pd.DataFrame:
    """Give each column its type.

    `shown` holds the decimal marks known to be in the file, and `usual` is the one that its
    format implies.
    """
    columns = _named_columns(body, layout)
    untyped = {name: _Column(name, v) for name, v in columns.items() if v.dtype == object}
    marks = {
        name: decimal or shown_mark(column.cells)
        for name, column in untyped.items()
        if name not in text and column.is_numeric()
    }
    shown = shown | {mark for mark in marks.values() if mark}
    typed = {}
    for name, values in columns.items():
        if name not in untyped:
            typed[name] = values.to_numpy()
        elif name in marks:
            mark = decimal or untyped[name].mark(marks[name], shown, usual)
            typed[name] = untyped[name].numbers(mark)
        elif name in text:
            typed[name] = untyped[name].expand(untyped[name].cells)
        else:
            typed[name] = untyped[name].other()
    return pd.DataFrame(typed)
