"""Find the table among the rows of a text file or worksheet: its header, its data and what surrounds them."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice, pairwise
from statistics import median_high
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bclightning.data.tables.cells import MISSING_NUMBER, PADDING, fold
from bclightning.data.tables.limits import check_shape
from bclightning.errors import DataWarning, InputError, listing

SAMPLE_ROWS = 100
_BLOCK_CELLS = 250_000
_NUMBER = re.compile(r"[-+(\N{MINUS SIGN}$€£]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[-)%$€£\s]*")
_TOTAL = re.compile(r"\s*(grand total|totals?|totale|totaal|sum|summe|gesamt|итого|合计|合計)[:\s]*", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def column_names(header: Iterable[object]) -> list[str]:
    """Tidy the names, call the blank ones `Unnamed: POSITION` as pandas does, and refuse duplicates."""
    names = [
        " ".join(unicodedata.normalize("NFC", str(name)).strip(PADDING).split()) or f"Unnamed: {position}"
        for position, name in enumerate(header)
    ]
    check_shape(0, len(names))
    counts = Counter(map(fold, names))
    if repeated := [name for name in names if counts[fold(name)] > 1]:
        raise InputError(
            f"{len(repeated)} columns have duplicate names, letter case aside: {listing(repeated)}. "
            "Rename them, or set read.header_row if the names are on another line."
        )
    return names


def text_blocks(rows: Iterable[Row], header_row: int | None, *, pad: bool = False) -> Iterator[pa.Table]:
    """Gather the data rows into blocks of text columns. With `pad`, a row may leave out its last cells."""
    filled = (row for row in rows if any(cell.strip(PADDING) for cell in row.cells))
    remaining = dropwhile(lambda row: row.line < (header_row or 0), filled)
    sample = list(islice(remaining, SAMPLE_ROWS))
    if header_row is not None and (not sample or sample[0].line != header_row):
        raise InputError(f"read.header_row={header_row} is an empty line or beyond the end. The first line is 1.")
    if not sample:
        raise InputError("It is empty. Give a table with column names and at least one row.")
    check_shape(0, max(len(row.cells) for row in sample))

    header, body = _split_header(sample, given=header_row is not None)
    width = max(len(row.cells) for row in sample) if pad else len(header.cells)
    names = column_names(header.cells + [""] * (width - len(header.cells)))
    data = _without_totals(_aligned(chain(body, remaining), header, width, pad))
    while block := [row.cells for row in islice(data, max(_BLOCK_CELLS // width, 50))]:
        by_row = pa.array(block, pa.list_(pa.string())).flatten()
        by_column = by_row.take(np.arange(len(by_row)).reshape(-1, width).T.ravel())
        yield pa.table([by_column.slice(i * len(block), len(block)) for i in range(width)], names=names)


def _filled(row: Row) -> dict[int, str]:
    return {position: text for position, cell in enumerate(row.cells) if (text := cell.strip(PADDING))}


def _split_header(sample: list[Row], *, given: bool) -> tuple[Row, list[Row]]:
    """The header and the rows below it. The later rows of the sample show what data looks like."""
    rows = [_filled(row) for row in sample]
    later = rows[len(rows) // 2 :][-10:] if len(rows) > 1 else []
    votes: Counter[int] = Counter()
    for row in later:
        for position, text in row.items():
            if text.lower() not in MISSING_NUMBER:
                votes[position] += 1 if _NUMBER.fullmatch(text) else -1
    numeric = sorted(position for position, vote in votes.items() if vote > 0)

    start = 0 if given or not later else _header_position(sample, rows, numeric, median_high(map(len, later)))
    header, body = sample[start], sample[start + 1 :]
    if not given and _holds_data([rows[start][position] for position in numeric if position in rows[start]]):
        raise InputError(
            f"Line {header.line} holds numbers where the column names should be: {listing(rows[start].values(), 5)}. "
            f"Add a line of names, or set read.header_row to the line that has them ({header.line} if these are names)."
            + (" For a single column with decimal commas, set read.delimiter=semicolon." if start else "")
        )
    if len(body) > 1 and len(rows[start + 1]) > 1 and not "".join(rows[start + 1].values()).strip("-=[]()"):
        warnings.warn(f"Line {body[0].line} holds only dashes, and is left out.", DataWarning, stacklevel=2)
        return header, body[1:]
    if len(body) > 1 and _holds_words(below := rows[start + 1], numeric, least=min(2, len(below))):
        found = f"Line {body[0].line} holds words above columns of numbers ({listing(below.values(), 5)})"
        if not given:
            raise InputError(
                f"{found}. If they are the column names, set read.header_row={body[0].line}. "
                f"If they are units, set read.header_row={header.line}, which leaves them out."
            )
        warnings.warn(f"{found}, and is left out as units.", DataWarning, stacklevel=2)
        body = body[1:]
    return header, body


def _header_position(sample: list[Row], rows: list[dict[int, str]], numeric: list[int], width: int) -> int:
    """Pass over titles, export details and group names, which fill fewer cells than the column names do."""
    start = next(i for i, row in enumerate(rows) if 2 * len(row) > width or (width == 2 and list(row) == [1]))
    fullest = 0
    for i in range(start + 1, min(start + 20, len(rows) - 1)):
        fullest = max(fullest, len(rows[i - 1].keys() | {0}))  # an index column has no name
        row, set_apart = rows[i], bool(numeric) and sample[i].line > sample[i - 1].line + 1
        if (
            (len(row) > fullest or (set_apart and len(row) == fullest and i > start + 1))
            and len(sample[i].cells) <= max(len(below.cells) for below in sample[i + 1 :])
            and _holds_words(row, numeric, least=len(numeric))
            and not any(below.get(position) == text for below in rows[i + 1 :] for position, text in row.items())
        ):
            return i
    return start


def _holds_words(row: dict[int, str], numeric: list[int], least: int) -> bool:
    """Whether the columns of numbers hold no number in this row, and `least` words or more."""
    texts = [row[position] for position in numeric if row.get(position, "").lower() not in MISSING_NUMBER]
    return len(texts) >= least and not any(re.match(r"\W*(\d|inf$)", text, re.IGNORECASE) for text in texts)


def _holds_data(texts: list[str]) -> bool:
    """Whether these are all numbers, other than a run such as 0, 1, 2 that numbers the columns."""
    if len(texts) > 2 and all(re.fullmatch(r"\d{1,6}", text) for text in texts):
        return any(int(right) != int(left) + 1 for left, right in pairwise(texts))
    known = [text for text in texts if text.lower() not in MISSING_NUMBER]
    return bool(known) and all(map(_NUMBER.fullmatch, known))


def _aligned(rows: Iterable[Row], header: Row, width: int, pad: bool) -> Iterator[Row]:
    named = max(_filled(header)) + 1
    for row in rows:
        count = len(row.cells)
        if count != width:
            if (count < named and not pad) or max(_filled(row)) >= width:
                raise InputError(
                    f"The header on line {header.line} has {width:,} cells, but line {row.line:,} has {count:,}: "
                    f"{listing((cell[:30] for cell in row.cells), 4)}. Correct or remove that line (a cell that holds "
                    "the delimiter needs quotes), or set read.delimiter or read.header_row."
                )
            row = Row(row.line, (row.cells + [""] * width)[:width])
        if row.cells != header.cells or width == 1:  # files that were joined repeat their header
            yield row


def _without_totals(rows: Iterator[Row]) -> Iterator[Row]:
    """Leave out a last row that holds a word like "Total" and numbers, unless other rows begin that way too."""
    yield from (first := list(islice(rows, 2)))
    usual = any(_TOTAL.fullmatch(row.cells[0]) for row in first)
    last = next(rows, None)
    if last is None:
        return
    for row in rows:
        yield last
        usual = usual or bool(_TOTAL.fullmatch(last.cells[0]))
        last = row
    label, *rest = _filled(last).values()
    if not usual and _TOTAL.fullmatch(label) and rest and all(map(_NUMBER.fullmatch, rest)):
        warnings.warn(f"Line {last.line:,} ({label!r}) is left out as a row of totals.", DataWarning, stacklevel=2)
    else:
        yield last
