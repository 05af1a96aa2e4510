"""Sheets of xlsx workbooks."""

import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from ..errors import FileError, did_you_mean, listing
from ..tables import label
from .cells import to_frame
from .layout import find_layout
from .options import ReadOptions, check_size


def read_workbook(data: bytes, options: ReadOptions) -> pd.DataFrame:
    grid = [[_spell(value, options.decimal) for value in row] for row in _values(data, options)]
    layout = find_layout(enumerate(grid, 1), options.header_row, bare_commas=False)
    options = options.among(layout.names)
    body = pd.DataFrame(grid[layout.first_line - 1 :][: len(layout.lines)], dtype=object)
    return to_frame(body, layout, options.text, options.decimal, set(), ".")


def _values(data: bytes, options: ReadOptions) -> list[list[Any]]:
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
            check_size(20 * sum(member.file_size for member in archive.infolist()))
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
