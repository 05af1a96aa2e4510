"""Where the table lies among the records of a file."""

import re
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise

import numpy as np

from ..core import Array
from ..errors import FileError, warn
from .spelling import MISSING, check_names, clean_cell, clean_name, is_number, is_word, shown_mark

Row = tuple[int, list[str]]  # The line on which a record starts, and its cells.

_SAMPLE = 400
_NOTE = re.compile(r"# |\*|(notes?|sources?)\b.*[:.]|.*:$", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in map(clean_cell, cells) if cell]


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
            if name not in text and plain and shown_mark(seen) == mark:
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
        one_short = len(below) > len(cells) == used[-1] > 1 and all(map(is_word, cells))
        return one_short or all(any(cells[place : place + 1]) for place in used[1:] or used)

    def words(cells: list[str]) -> int:
        """How many of the columns of numbers have a word here; none if the row has a number."""
        found = sum(is_word(cells[place]) for place in numeric if place < len(cells))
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
        is_word(c) for p in numeric for c in cells[p : p + 1]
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
    if counts_up and any(map(is_word, cells)):  # Years or visits as names.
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
        short = len(rest) + 1 < columns and is_word(first) and "\n" not in first
        if _TOTAL.fullmatch(first) and labels[first] == 1 and first not in early:
            warn(f"Line {line} ({first!r}) is taken for a summary of the table and left out.")
        elif not (short and (prose or _NOTE.match(first))):
            break
        end = line
    return end
