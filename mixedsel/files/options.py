"""The options of `read_table`, and its limit on size."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import pandas as pd

from ..errors import OptionError
from ..limits import memory_limit


@dataclass(frozen=True)
class ReadOptions:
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

    def among(self, names: Iterable[str]) -> "ReadOptions":
        """The options with `text` matched to these columns, ignoring case where need be."""
        present = set(names)
        absent = {name.casefold() for name in self.text - present}
        return replace(self, text=self.text | {n for n in present if n.casefold() in absent})


def check_size(size: float) -> None:
    if size > memory_limit():
        raise MemoryError
