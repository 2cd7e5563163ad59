"""Gather the data rows of a text file or worksheet into blocks of text columns."""

import re
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bclightning.data.tables.layout import NUMBER, Layout, Row, filled_cells, has_content
from bclightning.errors import DataWarning, InputError, listing

FOOTER_ROWS = 10
_BLOCK_CELLS = 250_000
_TOTAL = re.compile(r"(?i)^\s*(grand total|totals?|totale|totaal|sum|summe|gesamt|итого|合计|合計)[:\s]*$")


def text_blocks(parts: Iterable[Row | pa.Table], layout: Layout) -> Iterator[pa.Table]:
    """`parts` are the file's rows. A table among them stands for a run of rows that need no care."""
    width = len(layout.names)
    data = (part for part in parts if not isinstance(part, Row) or _is_data(part, layout))
    for kind, run in groupby(_without_footer(data, width), type):
        if kind is not Row:
            yield from run
            continue
        while block := [_aligned(row, layout) for row in islice(run, max(_BLOCK_CELLS // width, 50))]:
            by_row = pa.array(block, pa.list_(pa.string())).flatten()
            by_column = by_row.take(np.arange(len(by_row)).reshape(-1, width).T.ravel())
            yield pa.table([by_column.slice(i * len(block), len(block)) for i in range(width)], names=layout.names)


def _is_data(row: Row, layout: Layout) -> bool:
    repeated = layout.header is not None and row.cells == layout.header.cells  # as in files that were joined
    return row.line >= layout.first_line and has_content(row) and not (repeated and len(layout.names) > 1)


def _aligned(row: Row, layout: Layout) -> list[str]:
    cells = row.cells
    width = len(layout.names)
    if len(cells) != width:
        if len(cells) < layout.least_cells or max(filled_cells(row)) >= width:
            model = f"The header on line {layout.header.line}" if layout.header else "A row"
            raise InputError(
                f"{model} has {width:,} cells, but line {row.line:,} has {len(cells):,}: "
                f"{listing((cell[:30] for cell in cells), 4)}. Correct or remove that line (a cell that holds "
                "the delimiter needs quotes), or set read.delimiter or read.header_row."
            )
        cells = (cells + [""] * width)[:width]
    return [row.merged.get(position, cell) for position, cell in enumerate(cells)] if row.merged else cells


def _without_footer(parts: Iterable[Row | pa.Table], width: int) -> Iterator[Any]:
    """Leave out notes below the table, and a last row of a word like "Total" and numbers unless others begin so."""
    held: deque[Row] = deque()
    usual = False
    passed = 0
    for part in parts:
        is_row = isinstance(part, Row)
        while len(held) > (FOOTER_ROWS if is_row else 0):
            usual = usual or bool(_TOTAL.match(held[0].cells[0]))
            passed = passed + 1
            yield held.popleft()
        if is_row:
            held.append(part)
        else:
            usual = usual or pc.any(pc.match_substring_regex(part[0], _TOTAL.pattern)).as_py()
            passed += len(part)
            yield part
    rows = list(held)
    end = len(rows)
    while end > 1 and width > 2 and _is_note(rows[end - 1]):
        end -= 1
    if end < len(rows) and not _is_note(rows[end - 1]):
        note = rows[end]
        if len(note.cells) == 1 or note.merged or note.line > rows[end - 1].line + 1:
            message = f"Line {note.line:,} ({''.join(note.cells)[:40]!r}) and any below it are left out as notes."
            warnings.warn(message, DataWarning, stacklevel=2)
            del rows[end:]
    if rows and passed + len(rows) > 2 and not usual and not any(_TOTAL.match(row.cells[0]) for row in rows[:-1]):
        label, *rest = filled_cells(rows[-1]).values()
        if _TOTAL.match(label) and rest and all(map(NUMBER.fullmatch, rest)):
            message = f"Line {rows.pop().line:,} ({label!r}) is left out as a row of totals."
            warnings.warn(message, DataWarning, stacklevel=2)
    yield from rows


def _is_note(row: Row) -> bool:
    first, *others = filled_cells(row).values()
    return not others and bool(re.search(r"[^\W\d]{3}", first)) and " " in first
