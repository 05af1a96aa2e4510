"""From the rows of a file to a table: where the table lies, and what its cells mean."""

import re
import unicodedata
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..core.types import Array
from ..errors import FileError, warn
from .columns import FEW_LEVELS, NUMBER_LIKE

Row = tuple[int, list[str]]  # The line on which a record starts, and its cells.

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "NULL"})
_MISSING_NUMBER = frozenset({"na", "n/a", "nan", "null", "#na", "#null!"})
_SAMPLE = 400
_SPACES = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b\u200e\u200f\ufeff")
_DIGITS = str.maketrans("−–－＋．，’０１２３４５６７８９", "---+.,'0123456789")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[-+]?\d+)?|inf(inity)?)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[-+]\d\d:?\d\d)?)?")
_LOCAL_DATE = re.compile(r"\d{4}/\d\d?/\d\d?|\d\d?([./]\d\d?[./]|[ -][A-Za-z]{3}[ -])\d{4}")
_DATE_FORMS = ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y")
_AMOUNT = re.compile(r"-?([$€£¥] ?-?[\d.,]+|[\d., ]+[%$€£])")
_NOTE = re.compile(r"# |\*|(notes?|sources?)\b.*[:.]|.*:$", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)


def _clean(cell: str) -> str:
    return (
        cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_SPACES))
    ).strip()


def clean_name(name: object) -> str:
    return " ".join(_clean(str(name)).split())


def check_names(names: list[str], place: str) -> None:
    for name, count in Counter(names).items():
        if name and count > 1:
            raise FileError(f"{place} has {count} columns named {name!r}; rename all but one.")


def is_number(cell: str) -> bool:
    cell = _clean(cell).translate(_DIGITS)
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _is_word(cell: str) -> bool:
    cell = _clean(cell)
    return not (cell in MISSING or cell.lower() in _MISSING_NUMBER or is_number(cell))


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in map(_clean, cells) if cell]


@dataclass(frozen=True)
class Layout:
    """Where the table lies. The arrays cover each record between the header and the footer."""

    names: list[str]
    first_line: int
    width: int
    lines: Array
    blank: Array
    sample: list[list[str]]

    def fractions(self, mark: str, text: Collection[str]) -> Iterator[int]:
        """The columns that start as numbers with this decimal mark beyond doubt."""
        for place, name in enumerate(self.names):
            seen = [row[place] for row in self.sample if row[place:] and row[place] not in MISSING]
            plain = all(re.fullmatch(rf"[-+\deE{mark}]+", cell) for cell in seen)
            if name not in text and plain and _shown_mark(seen) == mark:
                yield place


def find_layout(rows: Iterator[Row], header_row: int | None, bare_commas: bool) -> Layout:
    """Find the header and the footer, and check the length of each row between them."""
    head = list(islice(rows, _SAMPLE + (header_row or 0)))
    filled = [row for row in head if _filled(row[1]) and row[0] >= (header_row or 1)]
    if header_row and (not filled or filled[0][0] != header_row):
        raise FileError(f"line {header_row} holds no column names; correct header_row=.")
    if not filled:
        raise FileError("it is empty; export it again.")
    line, header = filled[0] if header_row else _find_header(filled)
    names = [clean_name(cell) for cell in header]
    check_names(names, f"line {line}")
    sample = [cells for start, cells in filled if start > line]
    if _has_row_names(len(names), sample, bare_commas):
        names = ["", *names]
    below = chain((row for row in head if row[0] > line), rows)
    lines, blank, width = _survey(below, names, sample)
    if all(blank):
        raise FileError(f"it has column names in line {line} but no rows; export it again.")
    return Layout(names, lines[0], width, np.array(lines), np.array(blank), sample)


def _find_header(rows: list[Row]) -> Row:
    """The first row that names the columns which the later rows fill."""
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    counts = Counter(place for cells in later for place, cell in enumerate(cells) if cell)
    used = sorted(place for place in counts if counts[place] > max(counts.values()) / 2)
    numbers = Counter(p for cells in later[:30] for p, cell in enumerate(cells) if is_number(cell))
    numeric = [place for place in used if numbers[place] > len(later[:30]) / 2]

    def spans(at: int) -> bool:
        cells, below = rows[at][1], rows[min(at + 1, len(rows) - 1)][1]
        one_short = len(below) > len(cells) == used[-1] > 1 and all(map(_is_word, cells))
        return one_short or all(any(cells[place : place + 1]) for place in used[1:] or used)

    def words(cells: list[str]) -> int:
        """How many of the columns of numbers have a word here; none if the row has a number."""
        found = sum(_is_word(cells[place]) for place in numeric if place < len(cells))
        return 0 if any(map(is_number, cells)) else found

    first = next(filter(spans, range(len(rows))), 0)
    (line, cells), following = rows[first], rows[first + 1 : first + 2]
    if following and words(following[0][1]) >= min(2, len(numeric) or 2):
        next_line, next_cells = following[0]
        if spans(first + 1) and (next_line > line + 1 or len(next_cells) > len(cells)):
            return following[0]
        if words(next_cells) >= 2:
            raise FileError(
                f"lines {line} and {next_line} ({_filled(next_cells)[0]!r}, ...) both look like "
                f"headers; pass header_row={next_line} if the names are in the second, or delete "
                "it if it holds units."
            )
    if any(map(is_number, cells)) and not any(
        _is_word(c) for p in numeric for c in cells[p : p + 1]
    ):
        return _header_above(rows[:first], rows[first], len(used))
    # Without numbers to go by, names with a gap among them cannot be told from a title.
    above = rows[first - 1] if first and not numeric else None
    return above if above and above[0] == line - 1 and len(_filled(above[1])) > 1 else rows[first]


def _header_above(above: list[Row], row: Row, columns: int) -> Row:
    """The header of a row that looks like data: one with gaps above it, or the row itself."""
    for candidate in reversed(above):
        found = _filled(candidate[1])
        if len(found) >= min(2, columns - 1) and not any(map(is_number, found)):
            return candidate
    line, cells = row
    numbers = [cell for cell in cells if is_number(cell)]
    counts_up = all(map(str.isdecimal, numbers)) and _increasing(numbers) and len(numbers) > 1
    if counts_up and any(map(_is_word, cells)):  # Years or visits as names.
        return row
    raise FileError(
        f"line {line} holds numbers ({numbers[0]!r}) where the column names should be; add a line "
        f"of names, or pass header_row={line} if these are the names."
    )


def _increasing(cells: list[str]) -> bool:
    return all(int(low) < int(high) for low, high in pairwise(cells))


def _has_row_names(columns: int, sample: list[list[str]], bare_commas: bool) -> bool:
    """Whether the header is one cell short, as R writes it, and no decimal comma is the cause."""
    longer = [cells for cells in sample if len(cells) == columns + 1]
    first = [cells[0] for cells in longer]
    if len(longer) <= len(sample) / 2 or len(set(first)) < len(first):
        return False
    if bare_commas and all(map(is_number, first)):
        numbered = all(map(str.isdecimal, first)) and _increasing(first)
        return numbered and columns > 1 and any(cells[-1] for cells in longer)
    return any(cells[-1] for cells in longer)


def _survey(
    rows: Iterator[Row], names: list[str], sample: list[list[str]]
) -> tuple[list[int], list[bool], int]:
    """The line of each record above the footer, whether it is blank, and the greatest length."""
    named = max(place for place, name in enumerate(names, 1) if name)
    lines, blank, width, ragged = [], [], len(names), None
    tail: deque[Row] = deque(maxlen=50)
    for row in rows:
        line, cells = row
        empty = not any(map(str.strip, cells))
        lines.append(line)
        blank.append(empty)
        if not empty:
            tail.append(row)
        if len(cells) != len(names):
            width = max(width, len(cells))
            if not (ragged or empty) and (len(cells) < named or _filled(cells[named:])):
                ragged = row
    end = _footer_line(list(tail), len(_filled(names)), sample)
    if ragged and (end is None or ragged[0] < end):
        raise _ragged(ragged, named)
    count = len(lines) if end is None else lines.index(end)
    return lines[:count], blank[:count], width


def _ragged(row: Row, columns: int) -> FileError:
    line, cells = row
    if len(cells) > columns:
        cure = "quote the cells that hold the separator, or pass sep= or header_row="
    elif "\n" in cells[-1]:
        cure = "close the quote that opens there"
    else:
        cure = "complete the line, or export the file again if it is truncated"
    return FileError(
        f"line {line} ({cells[0][:30]!r}, ...) has {len(cells)} cell{'s' * (len(cells) > 1)} "
        f"where the header has {columns}; {cure}."
    )


def _footer_line(tail: list[Row], columns: int, sample: list[list[str]]) -> int | None:
    """The first line of the notes and totals that end the file."""
    labels = Counter(found[0] for _, cells in tail if (found := _filled(cells)))
    early = {found[0] for cells in sample[:-50] if (found := _filled(cells))}
    end = None
    for (before, _), (line, cells) in reversed(list(pairwise(tail))):
        first, *rest = _filled(cells) or [""]
        prose = not rest and (line > before + 1 or " " in first or not first[:1].isalnum())
        short = len(rest) + 1 < columns and _is_word(first) and "\n" not in first
        if _TOTAL.fullmatch(first) and labels[first] == 1 and first not in early:
            warn(f"Line {line} ({first!r}) is taken for a summary of the table and left out.")
        elif not (short and (prose or _NOTE.match(first))):
            break
        end = line
    return end


class _Column:
    """A column of text, held as its distinct cells so that each is examined once."""

    def __init__(self, name: str, values: pd.Series) -> None:
        self.name, self.lines = name, values.index
        self.codes, written = pd.factorize(values.to_numpy())
        self.cells = [_clean(cell) for cell in written]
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
        start = [cell for cell in self.cells[:100] if cell.lower() not in _MISSING_NUMBER]
        return 2 * sum(map(is_number, start)) >= max(len(start), 1)

    def numbers(self, mark: str) -> Any:
        self._omit([cell.lower() in _MISSING_NUMBER for cell in self.cells])
        spelled = self.cells if "".join(self.cells).isascii() else _ascii(self.cells)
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

    def mark(self, own: str | None, shown: set[str], usual: str | None) -> str:
        """The decimal mark, from the one that the column shows and those that the file shows."""
        spelled = _ascii(self.cells)
        doubtful = next((c for c in filter(_AMBIGUOUS.fullmatch, spelled) if c[-4] != own), None)
        if doubtful is None:
            return own or "."
        sign = doubtful[-4]
        if own and any(own in cell and sign in cell and is_number(cell) for cell in spelled):
            return own
        if sign == usual and (own or not shown or usual in shown):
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


def _ascii(cells: list[str]) -> list[str]:
    return [cell if cell.isascii() else cell.translate(_DIGITS) for cell in cells]


def _shown_mark(cells: list[str]) -> str | None:
    """The decimal mark of most of the cells that can be read with only one of the two."""
    marked = (cell for cell in _ascii(cells) if "." in cell or "," in cell)
    telling = islice((cell for cell in marked if not _AMBIGUOUS.fullmatch(cell)), 1000)
    votes = Counter(mark for cell in telling for mark in ".," if _NUMBER[mark].fullmatch(cell))
    return max(".,", key=votes.__getitem__) if votes else None


def _respell(cells: list[str], mark: str) -> list[str | None]:
    """Each cell as Python spells its number, or None."""
    fits = _NUMBER[mark].fullmatch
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
        name: decimal or _shown_mark(column.cells)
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
