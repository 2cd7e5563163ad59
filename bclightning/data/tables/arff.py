"""Weka's ARFF files and KEEL's variant of them, which declare each column's kind."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from bclightning.data.tables.cells import PADDING
from bclightning.data.tables.charset import text_lines
from bclightning.data.tables.layout import Row
from bclightning.data.tables.packing import File
from bclightning.errors import InputError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s*({_QUOTED}|[^\s{{]+)\s*(.*)")
# KEEL does not quote a name that has spaces.
_SPACED_NAME = re.compile(r"(?i)@attribute\s+([^{\[]+?)\s*(\{.*|\b(?:real|integer|numeric)\s*(?:\[.*)?)$")
_BETWEEN_COMMAS = re.compile(rf"\s*((?:{_QUOTED})(?=\s*(?:,|$))|[^,]*)\s*(?:,|$)")
_BETWEEN_SPACES = re.compile(rf"{_QUOTED}|[^\s,]+")
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%]|(?<=[^\s,])%)*")
_KINDS = {"{": "category", "numeric": "number", "real": "number", "integer": "number", "string": "text", "date": "date"}


class Attribute(NamedTuple):
    name: str
    kind: str
    default: str  # what a sparse row means by leaving it out


def is_arff(file: File, encoding: str) -> bool:
    first = "".join(line for _, line in islice(_statements(file, encoding), 1))
    return bool(re.match(r"(?i)@(relation|attribute)(\s|$)", first))


def arff_header(file: File, encoding: str) -> tuple[list[Attribute], int]:
    """The columns, and the number of the line after `@data`."""
    attributes = []
    statement = ""
    for number, line in _statements(file, encoding):
        if line.startswith("@"):
            if statement.lower().startswith("@attribute"):
                attributes.append(_attribute(statement))
            if line.lower().startswith("@data") and attributes:
                return attributes, number + 1
            statement = ""
        statement += line  # a long list of levels runs on over lines
    raise InputError("It begins as an ARFF or KEEL file, but lacks @attribute or @data lines. Copy it again.")


def arff_rows(file: File, encoding: str, attributes: list[Attribute], first_line: int) -> Iterator[Row]:
    width = len(attributes)
    for number, line in _statements(file, encoding):
        if number < first_line:
            continue
        if weight := re.search(r",\s*\{\s*([\d.]+)\s*\}$", line) if line.endswith("}") else None:
            raise InputError(
                f"Line {number:,} gives its row the weight {weight[1]} in braces. Make the weights an attribute, "
                "and name it in data.weight."
            )
        cells = _sparse(line, attributes, number) if line.startswith("{") else _cells(line, width)
        if len(cells) != width:
            raise InputError(
                f"It declares {width:,} attributes, but line {number:,} has {len(cells):,} values. "
                "Correct or remove that line."
            )
        yield Row(number, cells)


def _statements(file: File, encoding: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text_lines(file, encoding), start=1):
        if "%" in line and (before := _BEFORE_COMMENT.match(line)):
            line = before[0]
        if line := line.strip(PADDING):
            yield number, line


def _attribute(statement: str) -> Attribute:
    for pattern in (_ATTRIBUTE, _SPACED_NAME):
        found = pattern.match(statement)
        if found and (word := re.match(r"\{|[a-z]+", found[2].lower())) and word[0] in _KINDS:
            default = _cells(found[2].strip("{}"), 0)[0] if word[0] == "{" else "0"
            return Attribute(_unquoted(found[1]), _KINDS[word[0]], default)
    raise InputError(
        f"It declares {statement[:60]!r}, and only numeric, nominal, string and date attributes can be read. "
        "Correct or remove that attribute."
    )


def _cells(line: str, width: int) -> list[str]:
    quoted = "'" in line or '"' in line
    cells = _BETWEEN_COMMAS.findall(line)[:-1] if quoted else line.split(",")
    if len(cells) > width:  # the format has no empty value, so these are stray commas
        cells = [cell for cell in cells if cell.strip()] or [""]
    if len(cells) < width and len(spaced := _BETWEEN_SPACES.findall(line)) == width:
        cells = spaced
    return [_unquoted(cell) for cell in cells] if quoted or "?" in line or "<" in line else cells


def _sparse(line: str, attributes: list[Attribute], number: int) -> list[str]:
    cells = [attribute.default for attribute in attributes]
    for position, value in re.findall(rf"(\d+)\s+({_QUOTED}|[^,}}]+)", line):
        if int(position) >= len(cells):
            raise InputError(
                f"Line {number:,} has a value for attribute {position}, which is not declared. Correct it."
            )
        cells[int(position)] = _unquoted(value)
    return cells


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"":
        return re.sub(r"\\(.)", lambda escape: {"n": "\n", "t": "\t", "r": "\r"}.get(escape[1], escape[1]), cell[1:-1])
    return "" if cell in ("?", "<null>") else cell
