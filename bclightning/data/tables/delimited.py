"""Split a CSV or TSV file into rows of text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

from bclightning.data.tables.cells import PADDING
from bclightning.data.tables.layout import SAMPLE_ROWS, Row
from bclightning.errors import InputError

_DELIMITERS = "\t;,|"  # ties go to the first: a comma is likelier than a semicolon to be part of a cell
_MAX_LINE = 2**24


def detect_delimiter(path: Path, encoding: str, header_row: int | None) -> str:
    """The delimiter that a `sep=` line names, else the one that splits most lines into the same number of cells."""
    start = (header_row or 1) - 1
    lines = list(islice(_lines(path, encoding), start + SAMPLE_ROWS))
    if lines and (declared := _declared_delimiter(lines[0])):
        return declared

    def agreement(delimiter: str) -> float:
        widths: Counter[int] = Counter()
        with suppress(csv.Error):
            for cells in csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True):
                if "".join(cells).strip(PADDING):
                    widths[len(cells)] += 1
        if widths[1] > 2 * (widths.total() - widths[1]) and len(lines) == SAMPLE_ROWS + start:
            return 0  # a stray character in a single column
        return max((count for width, count in widths.items() if width > 1), default=0) / max(widths.total(), 1)

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best) else ","


def delimited_rows(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    if delimiter in "\t|" and _quotes_are_text(path, encoding, delimiter):
        for number, line in enumerate(_lines(path, encoding), start=1):
            yield Row(number, line.split(delimiter))
        return
    record: list[str] = []

    def recorded(lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            record.append(line)
            yield line

    reader = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader(recorded(_lines(path, encoding))):
            if len(record) > 1:  # a stray quote swallows the lines after it, which only strict reading notices
                list(reader(record, strict=True))
            if number > 1 or not _declared_delimiter(record[0]):
                yield Row(number, cells)
            number += len(record)
            record.clear()
    except csv.Error as error:
        raise InputError(
            f"Line {number:,} has a quote that is never closed, or an overlong cell ({error}). Correct that line."
        ) from None


def _quotes_are_text(path: Path, encoding: str, delimiter: str) -> bool:
    """Whether every line has as many delimiters as the first, and some quotation mark encloses no cell."""
    width, bare = None, False
    for line in filter(str.strip, _lines(path, encoding)):
        width = width or line.count(delimiter)
        if not width or line.count(delimiter) != width:
            return False
        if not bare and '"' in line:
            try:
                next(csv.reader([line], delimiter=delimiter, strict=True))
            except csv.Error:
                bare = True
    return bare


def _declared_delimiter(line: str) -> str | None:
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.IGNORECASE)
    return declared[1] if declared else None


def _lines(path: Path, encoding: str) -> Iterator[str]:
    try:
        with path.open(encoding=encoding) as file:
            while line := file.readline(_MAX_LINE):
                if len(line) == _MAX_LINE:
                    raise InputError(f"A line has over {_MAX_LINE:,} characters. Give a table with a row on each line.")
                yield line
    except UnicodeError as error:
        raise InputError(
            f"It is not valid {encoding} text ({error}). Save it again as UTF-8, or set read.encoding."
        ) from None
