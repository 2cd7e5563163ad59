"""Find the table among the first rows of a text file or worksheet: its header, and where its data begins."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable
from itertools import islice, pairwise
from statistics import median_high, mode
from typing import NamedTuple

from bclightning.data.tables.cells import MISSING_NUMBER, PADDING, fold
from bclightning.data.tables.limits import check_shape
from bclightning.data.tables.options import ReadOptions
from bclightning.errors import DataWarning, InputError, listing

SAMPLE_ROWS = 100
NUMBER = re.compile(r"[-+(\N{MINUS SIGN}$€£]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[-)%$€£\s]*")

Filled = dict[int, str]  # a row's cells that are not empty, by position


class Row(NamedTuple):
    line: int
    cells: list[str]
    merged: Filled = {}  # noqa: RUF012  # the empty cells that belong to a merged cell on their left


class Layout(NamedTuple):
    names: list[str]
    header: Row | None
    first_line: int  # of data
    least_cells: int  # that a row must have


def has_content(row: Row) -> bool:
    return any(cell.strip(PADDING) for cell in row.cells)


def filled_cells(row: Row) -> Filled:
    return {position: text for position, cell in enumerate(row.cells) if (text := cell.strip(PADDING))}


def column_names(header: Iterable[object], remedy: str | None = "Rename them.") -> list[str]:
    """Tidy the names, and call the blank ones `Unnamed: POSITION` as pandas does.

    Duplicates are refused with the `remedy`. If that is None they are numbered: a, a.1, a.2.
    """
    names = [
        " ".join(unicodedata.normalize("NFC", str(name)).strip(PADDING).split()) or f"Unnamed: {position}"
        for position, name in enumerate(header)
    ]
    check_shape(0, len(names))
    counts = Counter(map(fold, names))
    repeated = [name for name in names if counts[fold(name)] > 1]
    if repeated and remedy is not None:
        raise InputError(
            f"{len(repeated)} columns have duplicate names, letter case aside: {listing(repeated)}. {remedy}"
        )
    seen: Counter[str] = Counter()
    for position, name in enumerate(names):
        names[position] += f".{seen[fold(name)]}" if seen[fold(name)] else ""
        seen[fold(name)] += 1
    if repeated:
        warnings.warn(f"Repeated names are numbered, as a, a.1, a.2: {listing(repeated)}.", DataWarning, stacklevel=2)
    return column_names(names) if repeated else names


def find_layout(rows: Iterable[Row], options: ReadOptions, *, pad: bool = False) -> Layout:
    """With `pad`, a row may leave out its last cells."""
    line = options.header_row
    above = None
    sample = []
    filled = filter(has_content, rows)
    for row in filled:
        if row.line >= (line or 0):
            sample = [row, *islice(filled, SAMPLE_ROWS - 1)]
            break
        above = row
    if line is not None and (not sample or sample[0].line != line):
        raise InputError(f"read.header_row={line} is an empty line or beyond the end. The first line is 1.")
    if not sample:
        raise InputError("It is empty. Give a table with column names and at least one row.")
    widest = max(len(row.cells) for row in sample)
    check_shape(0, widest)
    if options.header is False:
        return _numbered(sample, widest if pad else mode(len(row.cells) for row in sample[::-1]), line is not None, pad)

    start, end = _find_header(sample, options)
    header = sample[start]
    body = sample[end:]
    names = _with_groups(header, sample[start - 1] if start else above, widest if pad else 0)
    if not pad and _has_row_names(header, body):
        names = ["", *names]
    least = 0 if pad else max(position for position, name in enumerate(names) if name.strip(PADDING)) + 1
    remedy = f"Rename them, or set read.header_row={header.line} to number the repeats (or to the line that has names)."
    names = column_names(names, remedy if line is None else None)
    return Layout(names, header, body[0].line if body else sample[-1].line + 1, least)


def _numbered(sample: list[Row], width: int, given: bool, pad: bool) -> Layout:
    """A table with no header. It begins at the first row that is wide enough to be more than a title."""
    usual = median_high(len(filled_cells(row)) for row in sample)
    first = next(
        row
        for row in sample
        if given or (len(filled_cells(row)) > 1 or usual < 3 if pad else 2 * len(row.cells) > width)
    )
    if first is not sample[0]:
        warnings.warn(f"The lines above line {first.line} are left out as a title.", DataWarning, stacklevel=2)
    return Layout([str(number) for number in range(1, width + 1)], None, first.line, 0 if pad else width)


def _find_header(sample: list[Row], options: ReadOptions) -> tuple[int, int]:
    """The positions of the header and of the first data. The later rows of the sample show what data looks like."""
    rows = [filled_cells(row) for row in sample]
    given = options.header_row is not None
    later = rows[max(len(rows) // 2, 2 if len(rows) == 3 else 1) :][-10:]
    votes: Counter[int] = Counter()
    for row in later:
        for position, text in row.items():
            if text.lower() not in MISSING_NUMBER:
                votes[position] += 1 if NUMBER.fullmatch(text) else -1
    numeric = sorted(position for position, vote in votes.items() if vote > 0)

    start = 0 if given or not later else _header_position(sample, rows, numeric, median_high(map(len, later)))
    line = sample[start].line
    if not given and not options.header and (found := _data_for_names(rows[start], rows[start + 1 :], numeric)):
        shown = listing((cell[:30] for cell in rows[start].values()), 5)
        width = len(sample[start].cells)
        raise InputError(
            f"Line {line} holds {found} where the column names should be: {shown}. "
            f"If the file has no names, set read.header=false, which calls its columns 1 to {width:,}. "
            f"Otherwise set read.header_row to the line that has them ({line} if these are names)."
            + (" For a single column with decimal commas, set read.delimiter=semicolon." if start else "")
        )
    if len(rows) < start + 3:
        return start, start + 1
    below = rows[start + 1]
    next_line = sample[start + 1].line
    if below == rows[start]:
        return start, start + 1
    if len(below) > 1 and not "".join(below.values()).strip("-=[]()"):
        warnings.warn(f"Line {next_line} holds only dashes, and is left out.", DataWarning, stacklevel=2)
        return start, start + 2
    if not _holds_words(below, numeric, least=min(2, len(below))):
        return start, start + 1
    found = f"Line {next_line} holds words above columns of numbers ({listing(below.values(), 5)})"
    if given:
        warnings.warn(f"{found}, and is left out as units.", DataWarning, stacklevel=2)
        return start, start + 2
    if _heads_names(rows[start], below, set(votes)):
        message = f"Lines {line} and {next_line} are both headers. The columns take their names from line {next_line}."
        warnings.warn(message, DataWarning, stacklevel=2)
        return start + 1, start + 2
    raise InputError(
        f"{found}. If they are the column names, set read.header_row={next_line}. "
        f"If they are units, set read.header_row={line}, which leaves them out."
    )


def _header_position(sample: list[Row], rows: list[dict[int, str]], numeric: list[int], width: int) -> int:
    """Pass over titles, export details and group names, which fill fewer cells than the column names do."""
    start = next(i for i, row in enumerate(rows) if 2 * len(row) > width or (width == 2 and list(row) == [1]))
    fullest = 0
    for i in range(start + 1, min(start + 20, len(rows) - 1)):
        fullest = max(fullest, len(rows[i - 1].keys() | {0}))  # an index column has no name
        row = rows[i]
        set_apart = bool(numeric) and sample[i].line > sample[i - 1].line + 1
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


def _heads_names(upper: Filled, lower: Filled, used: set[int]) -> bool:
    """Whether the upper row only groups the columns, or numbers them as X1, X2, ..., and the lower names them."""
    counts = Counter(upper.values())
    unnamed = {position for position in used - {0} if counts[upper.get(position, "")] != 1}
    stems = Counter(re.sub(r"\d+$", "#", name) for name in upper.values())
    numbered = max(stems.values()) >= max(0.8 * len(upper), 3) and len(set(lower.values())) == len(lower) >= len(used)
    return numbered or (bool(unnamed) and unnamed <= lower.keys())


def _with_groups(header: Row, above: Row | None, width: int) -> list[str]:
    """The header's cells. The row above fills its gaps, and tells repeated names apart."""
    names = header.cells + [""] * (width - len(header.cells))
    upper = filled_cells(above) if above is not None and above.line == header.line - 1 else {}
    counts = Counter(fold(name) for name in filled_cells(header).values())
    if len(upper) < 2 or (max(upper) < 2 and max(counts.values()) < 2) or any(map(NUMBER.fullmatch, upper.values())):
        return names
    groups = [upper.get(max((at for at in upper if at <= position), default=-1), "") for position in range(len(names))]
    return [
        f"{group} {name}" if counts[fold(name)] > 1 else name.strip(PADDING) or upper.get(position, "")
        for position, (group, name) in enumerate(zip(groups, names, strict=True))
    ]


def _has_row_names(header: Row, body: list[Row]) -> bool:
    """Whether each row begins with a name that has no heading, as R's write.table leaves it."""
    if {len(row.cells) for row in body} != {len(header.cells) + 1} or not any(r.cells[-1].strip(PADDING) for r in body):
        return False
    names = [row.cells[0] for row in body]
    if len(set(names)) < len(names):
        raise InputError(
            f"The header on line {header.line} has {len(header.cells):,} cells, but the lines below it "
            "have one more. Add the name that is missing, or set read.header=false "
            f"read.header_row={body[0].line} to call the columns 1 to {len(header.cells) + 1:,}."
        )
    if not all(name.isdigit() for name in names):
        message = f"The header has no name for one column. The first ({listing(names[:3])}) is taken for row names."
        warnings.warn(message, DataWarning, stacklevel=2)
    return True


def _data_for_names(first: Filled, below: list[Filled], numeric: list[int]) -> str | None:
    """What shows that the first row is data, if anything does."""
    if below and max(below[-1]) == max(first) + 1 and _holds_words(first, list(first), least=1):
        return None  # names that stand one place to the left of their columns
    texts = [first[position] for position in numeric if position in first]
    if len(texts) > 2 and all(re.fullmatch(r"\d{1,6}", text) for text in texts):
        if any(int(right) != int(left) + 1 for left, right in pairwise(texts)):  # 0, 1, 2 numbers the columns
            return "numbers"
    elif known := [text for text in texts if text.lower() not in MISSING_NUMBER]:
        return "numbers" if all(re.match(rf"[<>]=? ?\d|(?:{NUMBER.pattern})$", text) for text in known) else None
    others = [row for row in below if row != first]
    votes = [
        _likeness(text, [row[at] for row in others if at in row]) for at, text in first.items() if at not in numeric
    ]
    return "values of its columns" if sum(votes) > 0 else None


def _likeness(text: str, column: list[str]) -> int:
    """1 if `text` looks like one more cell of the column, -1 if like its name, and 0 if nothing shows."""
    if len(set(column)) < 2:
        return -1 if column and text not in column else 0
    if text in column:
        return 1
    if any(map(str.isdigit, text)) and 2 * sum(_shape(cell) == _shape(text) for cell in column) > len(column):
        return 1
    sentences = len(set(column)) > len(column) / 2 and median_high(len(cell.split()) for cell in column) > 3
    return -1 if not sentences or len(text.split()) < 3 else int(not text.endswith(("?", ":")))


def _shape(text: str) -> str:
    return re.sub(r"\d+", "0", text)
