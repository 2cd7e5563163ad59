"""Split a CSV or TSV file into rows of text."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bclightning.data.tables.blocks import FOOTER_ROWS
from bclightning.data.tables.cells import PADDING
from bclightning.data.tables.charset import open_text, text_lines, whole_line
from bclightning.data.tables.layout import NUMBER, SAMPLE_ROWS, Layout, Row
from bclightning.data.tables.packing import File
from bclightning.errors import InputError

_DELIMITERS = "\t;,|"  # ties go to the first: a comma is likelier than a semicolon to be part of a cell
_BATCH = 2**22  # characters
_RECORD_NUMBER = re.compile(r"\.\|\d+ *$", re.MULTILINE)  # how C4.5 ends a row, as in UCI's thyroid files


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    runs: bool = False  # any run of spaces and tabs is one delimiter
    quoted: bool = True  # a quotation mark opens a cell, and is no text
    numbered: bool = False  # lines end in _RECORD_NUMBER

    def tidy(self, text: str) -> str:
        """Whole lines, as the csv module and Arrow can split them."""
        if self.numbered:
            text = _RECORD_NUMBER.sub("", text)
        if self.delimiter == " ":
            text = re.sub(r'\\"(?=[^ \n]|[^"\n]*"(?: |$))', '""', text, flags=re.MULTILINE)  # R's escape
        if self.runs:
            text = "\n".join(line.strip(" ").removeprefix("# ") for line in text.replace("\t", " ").split("\n"))
        return text

    def reader(self, lines: Iterable[str], *, strict: bool = False) -> Any:
        quoting: Any = csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE
        padded = self.runs or self.delimiter != " "
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=padded, quoting=quoting, strict=strict)

    def split(self, lines: list[str]) -> list[list[str]]:
        """The rows that are not empty, as far as they can be read."""
        rows = []
        with suppress(csv.Error):
            for cells in self.reader(map(self.tidy, lines)):
                if "".join(cells).strip(PADDING):
                    rows.append(cells)
        return rows


def detect_dialect(file: File, encoding: str, delimiter: str | None, header_row: int | None) -> Dialect:
    """Without `delimiter`: the one that a `sep=` line names, else the one that splits most lines alike."""
    start = (header_row or 1) - 1
    lines = list(islice(text_lines(file, encoding), start + SAMPLE_ROWS))
    delimiter = delimiter or (_declared_delimiter(lines[0]) if lines else None)
    lines = lines[start:]
    if delimiter in (None, ",") and 2 * sum(bool("," in line and _RECORD_NUMBER.search(line)) for line in lines) > len(
        lines
    ):
        return Dialect(",", numbered=True)
    spaces = max(Dialect(" ", runs=True), Dialect(" "), key=lambda dialect: _agreement(dialect, lines))
    if delimiter is None:
        scores = {candidate: _agreement(Dialect(candidate), lines) for candidate in _DELIMITERS}
        best = max(scores, key=scores.__getitem__)
        delimiter = " " if _is_spaced(spaces, lines, best, scores[best]) else best if scores[best] else ","
    if delimiter == " ":
        return spaces
    return Dialect(delimiter, quoted=delimiter not in "\t|" or not _quotes_are_text(file, encoding, delimiter))


def delimited_rows(file: File, encoding: str, dialect: Dialect, layout: Layout | None = None) -> Iterator[Any]:
    """Each `Row`. Given the `layout`, a long run of regular data lines comes as one Arrow table, which is quicker."""
    waiting: deque[str] = deque()
    record: list[str] = []
    number = 1
    with open_text(file, encoding) as stream:

        def recorded() -> Iterator[str]:
            while line := waiting.popleft() if waiting else dialect.tidy(whole_line(stream)):
                record.append(line)
                yield line

        reader = dialect.reader(recorded())
        try:
            while True:
                if layout is not None and number >= layout.first_line and not waiting:
                    table, rest = _regular_lines(
                        dialect.tidy(stream.read(_BATCH) + whole_line(stream)), dialect, layout
                    )
                    waiting.extend(io.StringIO(rest))
                    if table is not None:
                        yield table
                        number += table.num_rows
                if (cells := next(reader, None)) is None:
                    return
                if len(record) > 1:  # a stray quote swallows the lines after it, which only strict reading notices
                    list(dialect.reader(record, strict=True))
                if number > 1 or not _declared_delimiter(record[0]):
                    yield Row(number, cells)
                number += len(record)
                record.clear()
        except csv.Error as error:
            raise InputError(
                f"Line {number:,} has a quote that is never closed, or an overlong cell ({error}). Correct that line."
            ) from None


def _regular_lines(text: str, dialect: Dialect, layout: Layout) -> tuple[pa.Table | None, str]:
    """Split all but the last lines with Arrow, if each is a whole row of data. Returns the text that is left too."""
    filled = text.rstrip()
    head = filled.rsplit("\n", FOOTER_ROWS)[0] + "\n"
    if len(head) < _BATCH / 64 or not dialect.delimiter.isascii() or len(head) > len(filled):
        return None, text
    body = re.sub("  +", " ", head) if dialect.runs and '"' not in head else head
    mark = _escaped(dialect.delimiter)
    lines = pa.array([body])
    cell = rf'(?:"(?:[^"\n]|"")*"|[^"{mark}\n]*)'
    blank = rf'(?:^|\n)[{_escaped(PADDING.replace(chr(10), ""))}{mark}"]*\n'
    if (
        (dialect.runs and "  " in body)
        or pc.match_substring_regex(lines, blank)[0].as_py()
        or not filled[len(head) :].strip(f'{PADDING}{dialect.delimiter}"')
        or (
            dialect.quoted
            and '"' in body
            and not pc.match_substring_regex(lines, rf"^(?:{cell}[{mark}\n])*$")[0].as_py()
        )
    ):
        return None, text
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(lines.buffers()[2]),
            pyarrow.csv.ReadOptions(column_names=layout.names, use_threads=False, block_size=lines.nbytes),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, quote_char='"' if dialect.quoted else False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(layout.names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None, text
    if layout.header is not None:
        position, name = max(enumerate(layout.header.cells), key=lambda named: len(named[1]))
        if pc.any(pc.ends_with(table.column(position), name)).as_py():  # perhaps the header again
            return None, text
    return table, text[len(head) :]


def _escaped(characters: str) -> str:
    return "".join(rf"\x{{{ord(character):x}}}" for character in characters)


def _agreement(dialect: Dialect, lines: list[str]) -> float:
    """The share of lines that have the commonest number of cells, if that is more than one."""
    counts = [len(cells) for cells in dialect.split(lines)]
    if dialect.delimiter == " " and len(counts) > 1 and 1 < counts[0] == counts[1] - 1:
        counts[0] += 1  # R gives its row names no heading
    widths = Counter(counts)
    if widths[1] > 2 * (widths.total() - widths[1]) and len(lines) == SAMPLE_ROWS:
        return 0  # a stray character in a single column
    return max((count for width, count in widths.items() if width > 1), default=0) / max(widths.total(), 1)


def _is_spaced(spaces: Dialect, lines: list[str], rival: str, rival_score: float) -> bool:
    """Spaces are common inside cells, so they must split the lines better than the `rival`, and not just into words."""
    rows = spaces.split(lines)
    score = _agreement(spaces, lines)
    if score < 0.9 or len(rows) < 2:
        return False
    last = next(line for line in reversed(lines) if line.strip(PADDING))
    if rival == "\t" and rival_score >= score:
        words = last.split("\t")[0].split()
        return rival_score == score and len(words) > 3 and all(map(NUMBER.fullmatch, words))
    if score <= rival_score or (rival != "\t" and rival_score > 0.5 and f"{rival} " in last and '" ' not in last):
        return False
    plain = '"' in last or any(map(NUMBER.fullmatch, rows[-1])) or (len(rows[-1]) > 2 and len(rows) > 10)
    return plain and (len(rows[0]) > 1 or len(rows[-1]) > 2)


def _quotes_are_text(file: File, encoding: str, delimiter: str) -> bool:
    """Whether every line has as many delimiters as the first, and some quotation mark encloses no cell."""
    if not any(b'"' in block for block in file.blocks()):
        return False
    width = None
    bare = False
    for line in filter(str.strip, text_lines(file, encoding)):
        width = line.count(delimiter) if width is None else width
        if line.count(delimiter) != width:
            return False
        bare = bare or ('"' in line and _misquoted([line], delimiter))
    return bare and (bool(width) or _misquoted(text_lines(file, encoding), delimiter))


def _misquoted(lines: Iterable[str], delimiter: str) -> bool:
    try:
        deque(csv.reader(lines, delimiter=delimiter, strict=True), maxlen=0)
    except csv.Error:
        return True
    return False


def _declared_delimiter(line: str) -> str | None:
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.IGNORECASE)
    return declared[1] if declared else None
