"""Read a worksheet of an xlsx file as rows of text."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

from bclightning.data.tables.cells import fold
from bclightning.data.tables.layout import SAMPLE_ROWS, Row
from bclightning.errors import InputError, listing


def worksheet_rows(path: Path, wanted: str | int | None) -> Iterator[Row]:
    with (
        path.open("rb") as file,
        closing(_open(file, data_only=True)) as book,
        closing(_open(file, data_only=False)) as formulas,
    ):
        sheet = _choose(book.worksheets, wanted)
        _check_calculated(sheet, formulas[sheet.title])
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield Row(number, [_text(value) for value in values])


def _open(file: BinaryIO, *, data_only: bool) -> Any:
    from openpyxl import load_workbook  # slow to import, and most tables are not workbooks

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles, which do not matter here
        book = load_workbook(file, read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    return book


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    if wanted is not None:
        by_position = {str(position): sheet for position, sheet in enumerate(sheets, start=1)}
        known = by_position | {fold(sheet.title): sheet for sheet in sheets}
        if fold(wanted) not in known:
            titles = listing(sheet.title for sheet in sheets)
            raise InputError(f"It has no sheet {str(wanted)!r}. Set read.sheet to one of {titles}.")
        return known[fold(wanted)]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = [sheet for sheet in visible if _has_rows(sheet, 2)] or [sheet for sheet in visible if _has_rows(sheet, 1)]
    if len(tables) > 1:
        titles = listing(sheet.title for sheet in tables)
        raise InputError(f"{len(tables)} of its sheets hold a table: {titles}. Choose one with read.sheet=NAME.")
    return (tables or visible)[0]


def _has_rows(sheet: Any, width: int) -> bool:
    rows = sheet.iter_rows(max_row=SAMPLE_ROWS, values_only=True)
    return sum(sum(value is not None for value in row) >= width for row in rows) > 1


def _check_calculated(sheet: Any, formulas: Any) -> None:
    """A program that writes formulas stores no results, and they would pass for empty cells."""
    for results, sources in zip(*(s.iter_rows(max_row=SAMPLE_ROWS) for s in (sheet, formulas)), strict=True):
        for result, source in zip(results, sources, strict=True):
            if source.data_type == "f" and result.value is None and result.data_type == "n":
                raise InputError(
                    f"Cell {source.coordinate} holds a formula with no stored result. "
                    "Open the file in a spreadsheet program and save it."
                )


def _text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value)
        return text + "0" if text[-4:-3] == "." else text  # 1.234 could be taken for thousands, 1.2340 cannot
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
