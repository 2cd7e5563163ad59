"""Find the encoding of a text file, and read its lines."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from bclightning.data.tables.packing import File
from bclightning.errors import DataWarning, InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MAX_LINE = 2**24
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")
# Western text has a few accents inside ASCII words. Anything else is another script, or UTF-8 with stray bytes.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,}(?![A-Za-z])"
    rb"|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]|[\xe1-\xef][\x80-\xbf]{2}"
)


def detect_encoding(file: File, given: str | None, likely: str | None = None) -> str:
    """A byte-order mark decides, then `given`, UTF-8, `likely`, and Windows-1252 if the text looks Western."""
    head = file.head(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if given is not None:
        return given
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(_CONTROL.findall(head)) > len(head) / 50 or even + odd > len(head) / 2:
        raise InputError("It is a binary file, not a table. Give a CSV, ARFF, Parquet, Excel or npz file.")

    problem = _first_non_utf8(file)
    if problem is None:
        return "utf-8"
    if likely is not None and not codecs.lookup(likely).name.startswith("utf"):
        return likely
    if any(not block.isascii() and _NOT_WESTERN.search(block) for block in file.blocks()):
        raise InputError(
            f"{problem}, and the file does not say which encoding it has. Save it as UTF-8, or set read.encoding: "
            "cp1252 (Western), cp1250 (Central European), cp1251 (Cyrillic), gbk, shift_jis, cp949 or another."
        )
    warnings.warn(
        f"{file.name}: {problem}, so the file is read as Windows-1252. If letters look wrong, set read.encoding.",
        DataWarning,
        stacklevel=2,
    )
    return "cp1252"


def _first_non_utf8(file: File) -> str | None:
    if all(block.isascii() for block in file.blocks()):
        return None
    decoder = codecs.getincrementaldecoder("utf-8")()
    line = 1
    try:
        for block in file.blocks():
            decoder.decode(block)
            line += block.count(b"\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        return f"Line {line:,} is not UTF-8 (byte 0x{error.object[error.start]:02X})"
    return None


@contextmanager
def open_text(file: File, encoding: str) -> Iterator[TextIO]:
    try:
        with file.open() as stream, io.TextIOWrapper(stream, encoding=encoding) as text:
            yield text
    except UnicodeError as error:
        raise InputError(
            f"It is not valid {encoding} text ({error}). Save it again as UTF-8, or set read.encoding."
        ) from None


def whole_line(stream: TextIO) -> str:
    line = stream.readline(_MAX_LINE)
    if len(line) == _MAX_LINE:
        raise InputError(f"A line has over {_MAX_LINE:,} characters. Give a table with a row on each line.")
    return line


def text_lines(file: File, encoding: str) -> Iterator[str]:
    with open_text(file, encoding) as stream:
        while line := whole_line(stream):
            yield line
