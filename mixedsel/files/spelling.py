"""How cells spell names, numbers and missing values."""

import re
import unicodedata
from collections import Counter
from itertools import islice

from ..errors import FileError

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "NULL"})
MISSING_NUMBER = frozenset({"na", "n/a", "nan", "null", "#na", "#null!"})
_SPACES = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b\u200e\u200f\ufeff")
_DIGITS = str.maketrans("−–－＋．，’０１２３４５６７８９", "---+.,'0123456789")
NUMBER = {
    mark: re.compile(
        rf"[-+]?(((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[-+]?\d+)?|inf(inity)?)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def clean_cell(cell: str) -> str:
    return (
        cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_SPACES))
    ).strip()


def clean_name(name: object) -> str:
    return " ".join(clean_cell(str(name)).split())


def check_names(names: list[str], place: str) -> None:
    for name, count in Counter(names).items():
        if name and count > 1:
            raise FileError(f"{place} has {count} columns named {name!r}; rename all but one.")


def is_number(cell: str) -> bool:
    cell = clean_cell(cell).translate(_DIGITS)
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def is_word(cell: str) -> bool:
    cell = clean_cell(cell)
    return not (cell in MISSING or cell.lower() in MISSING_NUMBER or is_number(cell))


def ascii_digits(cells: list[str]) -> list[str]:
    return [cell if cell.isascii() else cell.translate(_DIGITS) for cell in cells]


def shown_mark(cells: list[str]) -> str | None:
    """The decimal mark of most of the cells that can be read with only one of the two."""
    marked = (cell for cell in ascii_digits(cells) if "." in cell or "," in cell)
    telling = islice((cell for cell in marked if not AMBIGUOUS.fullmatch(cell)), 1000)
    votes = Counter(mark for cell in telling for mark in ".," if NUMBER[mark].fullmatch(cell))
    return max(".,", key=votes.__getitem__) if votes else None
