"""Read a worksheet of an xlsx or xls file as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

from bclightning.data.tables.cells import fold
from bclightning.data.tables.layout import SAMPLE_ROWS, Row
from bclightning.data.tables.limits import check_shape
from bclightning.data.tables.packing import File
from bclightning.errors import InputError, listing

Span = tuple[int, int, int, int]  # of merged cells, from 0: first row, row after, first column, column after


class _Sheet(NamedTuple):
    title: str
    visible: bool
    values: Callable[[], Iterable[Sequence[object]]]


def xlsx_rows(file: File, wanted: str | int | None) -> list[Row]:
    with (
        file.open() as stream,
        closing(_open(stream, data_only=True)) as book,
        closing(_open(stream, data_only=False)) as formulas,
    ):
        sheets = [
            _Sheet(s.title, s.sheet_state == "visible", partial(s.iter_rows, values_only=True)) for s in book.worksheets
        ]
        sheet = _choose(sheets, wanted)
        _check_calculated(book[sheet.title], formulas[sheet.title])
        return _rows(sheet, _xlsx_spans(file, sheet.title))


def xls_rows(file: File, wanted: str | int | None) -> list[Row]:
    import xlrd

    content = b"".join(file.blocks())
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise InputError("It is a password-protected Excel file. Save it without the password.")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_958_466:  # the year 10000
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        whole = isinstance(cell.value, float) and cell.value.is_integer()
        return int(cell.value) if whole else None if cell.value == "" else cell.value

    def values(sheet: Any) -> Iterator[list[object]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    sheet = _choose([_Sheet(s.name, not s.visibility, partial(values, s)) for s in book.sheets()], wanted)
    return _rows(sheet, book.sheet_by_name(sheet.title).merged_cells)


def _rows(sheet: _Sheet, spans: Iterable[Span]) -> list[Row]:
    """A merged cell's value goes down its first column, and into `Row.merged` for the columns beside that."""
    rows = [Row(line, [_text(value) for value in values], {}) for line, values in enumerate(sheet.values(), start=1)]
    width = max((len(row.cells) for row in rows), default=0)
    check_shape(len(rows), width)
    for top, bottom, left, right in spans:
        if top < len(rows) and (text := "".join(rows[top].cells[left : left + 1])):
            for row in rows[top:bottom]:
                row.cells.extend([""] * (left + 1 - len(row.cells)))
                row.cells[left] = text
                row.merged.update(dict.fromkeys(range(left + 1, min(right, width)), text))
    return rows


def _open(file: BinaryIO, *, data_only: bool) -> Any:
    from openpyxl import load_workbook  # slow to import, and most tables are not workbooks

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles, which do not matter here
        book = load_workbook(file, read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    return book


def _xlsx_spans(file: File, title: str) -> list[Span]:
    """openpyxl gives merged cells only when it holds every cell as an object, which takes far more memory."""
    from openpyxl.utils import range_boundaries

    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{n}")) for n in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
        ranges = set()
        last = b""
        with archive.open(target[1:] if target.startswith("/") else f"xl/{target}") as part:
            while block := part.read(2**20):
                ranges.update(re.findall(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)\W", last + block))
                last = block[-100:]
    bounds: list[Any] = [range_boundaries(cells.decode()) for cells in sorted(ranges)]
    return [(top - 1, bottom, left - 1, right) for left, top, right, bottom in bounds]


def _choose(sheets: list[_Sheet], wanted: str | int | None) -> _Sheet:
    if wanted is not None:
        by_position = {str(position): sheet for position, sheet in enumerate(sheets, start=1)}
        known = by_position | {fold(sheet.title): sheet for sheet in sheets}
        if fold(wanted) not in known:
            titles = listing(sheet.title for sheet in sheets)
            raise InputError(f"It has no sheet {str(wanted)!r}. Set read.sheet to one of {titles}.")
        return known[fold(wanted)]
    visible = [sheet for sheet in sheets if sheet.visible] or sheets
    tables = [sheet for sheet in visible if _has_rows(sheet, 2)] or [sheet for sheet in visible if _has_rows(sheet, 1)]
    if len(tables) > 1:
        titles = listing(sheet.title for sheet in tables)
        raise InputError(f"{len(tables)} of its sheets hold a table: {titles}. Choose one with read.sheet=NAME.")
    return (tables or visible)[0]


def _has_rows(sheet: _Sheet, width: int) -> bool:
    rows = islice(sheet.values(), SAMPLE_ROWS)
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
