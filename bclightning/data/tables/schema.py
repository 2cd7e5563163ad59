"""Decide each column's type from the whole file, so that every chunk of it is read alike."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bclightning.data.tables import cells
from bclightning.errors import InputError

DECIMALS = "decimal_marks"  # key in DataFrame.attrs: the decimal mark of each column that stayed text among numbers
DECIMAL_COMMA = "decimal_comma"  # and whether any column had decimal commas


@dataclass(frozen=True)
class Schema:
    types: dict[str, str]  # "integer", "float", "boolean", "text" or "verbatim"
    decimals: dict[str, str]

    @classmethod
    def infer(
        cls, blocks: Iterable[pa.Table], text_columns: Iterable[object], decimal: str | None, doubt_point: bool
    ) -> "Schema":
        """With `doubt_point`, a decimal point must be shown by some cell before 1.234 is read with one."""
        verbatim = set(map(cells.fold, text_columns))
        tallies: dict[str, Counter[str]] = defaultdict(Counter)
        rows = 0
        for block in blocks:
            rows += block.num_rows
            for name, column in zip(block.column_names, block.columns, strict=True):
                tallies[name] += Counter(verbatim=1) if cells.fold(name) in verbatim else _tally(column)
        if not rows:
            raise InputError("It has column names but no rows of data. Export it again, or check read.header_row.")
        types = {
            name: _type(forms, rows)
            for name, forms in tallies.items()
            if forms or not re.fullmatch(r"Unnamed: \d+", name)  # left by a delimiter at the end of each line
        }
        numeric = {name: forms for name, forms in tallies.items() if forms["number"] >= max(forms["word"], 1)}
        shown = {name: cells.shown_decimal(forms) for name, forms in numeric.items()}
        marks = set(shown.values()) - {None}
        decimal = decimal or (marks.pop() if len(marks) == 1 else None)
        decimals = {name: shown[name] or decimal or _assumed(name, numeric[name], doubt_point) for name in numeric}
        return cls(types, decimals)

    def apply(self, block: pa.Table, first_row: int) -> pd.DataFrame:
        frame = pd.DataFrame({name: self._convert(name, block[name]) for name in self.types})
        frame.index = pd.RangeIndex(first_row, first_row + block.num_rows)
        if marks := {name: mark for name, mark in self.decimals.items() if self.types[name] == "text"}:
            frame.attrs[DECIMALS] = marks
        if "," in self.decimals.values():
            frame.attrs[DECIMAL_COMMA] = True
        return frame

    def _convert(self, name: str, column: pa.ChunkedArray) -> np.ndarray | pd.Series:
        kind = self.types[name]
        if kind == "boolean":
            return column.to_pandas().astype("boolean")
        if kind == "verbatim":
            return cells.trim(column.cast(pa.string())).to_pandas()
        if kind == "text":
            return _composed(cells.without(cells.trim(column.cast(pa.string())), cells.MISSING)).to_pandas()
        if pa.types.is_string(column.type):
            values = cells.to_floats(cells.trim(column), self.decimals.get(name, "."))
        else:
            values = np.asarray(column)
        return values.astype(np.int64 if kind == "integer" else np.float64)


def _tally(column: pa.ChunkedArray) -> Counter[str]:
    if pa.types.is_boolean(column.type):
        return Counter(boolean=1)
    if pa.types.is_string(column.type):
        text = cells.trim(column)
        forms = cells.tally(text)
        forms["filled"] = len(text) - text.null_count
        return forms
    values = np.asarray(column, dtype=np.float64)
    large = int((np.abs(values) >= cells.EXACT_INTEGERS).sum())
    return Counter(
        number=int((~np.isnan(values)).sum()),
        fraction=int(cells.fractions(values).sum()),
        large=large,
        code=large if pa.types.is_integer(column.type) else 0,
    )


def _type(forms: Counter[str], rows: int) -> str:
    for kind in ("verbatim", "boolean"):
        if forms[kind]:
            return kind
    mixed = (forms["."] and forms[","]) or 0 < forms["percent"] < forms["number"]
    identifiers = forms["code"] and not forms["fraction"]
    if forms["word"] or mixed or identifiers or (forms["filled"] and not forms["number"]):
        return "text"
    whole = not (forms["fraction"] or forms["either"] or forms["large"])
    return "integer" if whole and forms["number"] == rows else "float"


def _assumed(name: str, forms: Counter[str], doubt_point: bool) -> str:
    """The decimal mark where no cell shows it: a point, unless that would be a guess."""
    if forms["either comma"] or (forms["either"] and doubt_point):
        mark = "," if forms["either comma"] else "."
        raise InputError(
            f"Column {name!r} has {forms['either']:,} numbers written like 1{mark}234, and the file does not show "
            f"whether {mark!r} marks decimals or thousands. Set read.decimal=point or read.decimal=comma."
        )
    return "."


def _composed(text: cells.Cells) -> cells.Cells:
    """Join accents to their letters, which macOS stores apart."""
    if not pc.any(pc.match_substring_regex(text, r"[\p{M}\x{1100}-\x{11FF}]")).as_py():
        return text
    return pa.array([cell and unicodedata.normalize("NFC", cell) for cell in text.to_pylist()], pa.string())
