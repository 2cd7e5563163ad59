"""Decide each column's type from the whole file, so that every chunk of it is read alike."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bclightning.data.tables import cells
from bclightning.data.tables.limits import MAX_LEVELS
from bclightning.data.tables.origin import Origin
from bclightning.errors import InputError

DECIMALS = "decimal_marks"  # key in DataFrame.attrs: the decimal mark of each column that stayed text among numbers
DECIMAL_COMMA = "decimal_comma"  # and whether any column had decimal commas


@dataclass(frozen=True)
class Schema:
    types: dict[str, str]  # "integer", "float", "boolean", "duration", "text" or "verbatim"
    decimals: dict[str, str]
    origin: Origin

    @classmethod
    def infer(
        cls,
        blocks: Iterable[pa.Table],
        origin: Origin,
        text_columns: Iterable[object],
        *,
        doubt_point: bool = False,
        before: dict[str, Any] | None = None,
    ) -> "Schema":
        """With `doubt_point`, or beside semicolons, some cell must show a decimal point before 1.234 is read with one.

        `before` is the `Origin.options` of a like file, which serve where nothing else settles the mark.
        """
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
        decimal = origin.options.get("decimal") or (next(iter(marks)) if len(marks) == 1 else None)
        doubt_point = doubt_point or origin.options.get("delimiter") == ";"
        before = {} if marks else before or {}
        decimals = {
            name: shown[name] or decimal or before.get("decimal") or _assumed(name, forms, doubt_point, before)
            for name, forms in numeric.items()
        }
        percent = [name for name, kind in types.items() if kind in ("integer", "float") and tallies[name]["percent"]]
        options = origin.options | ({"shown_decimal": next(iter(marks))} if len(marks) == 1 else {})
        signs = {name: "".join(sign for sign in cells.CURRENCIES if tallies[name][sign]) for name in numeric}
        currencies = {name: found for name, found in signs.items() if found}
        return cls(types, decimals, replace(origin, options=options, percent=percent, currencies=currencies))

    def with_levels(self, table: pa.Table, level_columns: Iterable[object]) -> "Schema":
        """Keep 1.1 apart from 1.10 in `level_columns` and declared categories. Note other columns that have both."""
        declared = [name for name, kind in self.origin.declared.items() if kind in ("category", "text")]
        asked = set(map(cells.fold, [*level_columns, *declared]))
        types = dict(self.types)
        twins = {}
        for name, kind in self.types.items():
            if kind != "float" or not pa.types.is_string(table[name].type):
                continue
            is_level = cells.fold(name) in asked
            if is_level or (_repeats(table[name]) and len(table[name].unique()) <= MAX_LEVELS):
                found = cells.twins(cells.trim(table[name].unique()).unique(), self.decimals.get(name, "."))
                if found and is_level:
                    types[name] = "text"
                elif found:
                    twins[name] = found
        return replace(self, types=types, origin=replace(self.origin, twins=twins))

    def apply(self, block: pa.Table, first_row: int) -> pd.DataFrame:
        frame = pd.DataFrame({name: self._convert(name, block[name]) for name in self.types}, copy=False)
        frame.index = pd.RangeIndex(first_row, first_row + block.num_rows)
        if marks := {name: mark for name, mark in self.decimals.items() if self.types[name] == "text"}:
            frame.attrs[DECIMALS] = marks
        if "," in self.decimals.values():
            frame.attrs[DECIMAL_COMMA] = True
        self.origin.attach(frame)
        return frame

    def _convert(self, name: str, column: pa.ChunkedArray) -> np.ndarray | pd.Series:
        kind = self.types[name]
        if kind == "boolean":
            return column.to_pandas().astype("boolean")
        if kind == "duration":
            return column.to_numpy()
        if kind in ("verbatim", "text") or pa.types.is_string(column.type):
            column = column.cast(pa.string())
            rows = None
            if _repeats(column):
                encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
                column = encoded.dictionary
                rows = np.asarray(encoded.indices)
            column = cells.trim(column)
            if kind in ("verbatim", "text"):
                column = column if kind == "verbatim" else _composed(cells.without(column, cells.MISSING))
                return (column if rows is None else column.take(rows)).to_pandas()
            values = cells.to_floats(column, self.decimals.get(name, "."))
            values = values if rows is None else values[rows]
        else:
            values = np.asarray(column)
        return values.astype(np.int64 if kind == "integer" else np.float64)


def _repeats(column: pa.ChunkedArray) -> bool:
    """Whether it is quicker to work on the column's distinct cells."""
    first = column[:1000]
    return len(first.unique()) <= max(len(first) / 2, MAX_LEVELS)


def _tally(column: pa.ChunkedArray) -> Counter[str]:
    if pa.types.is_boolean(column.type):
        return Counter(boolean=1)
    if pa.types.is_duration(column.type):
        return Counter(duration=1)
    if pa.types.is_string(column.type):
        if not _repeats(column):
            return cells.tally(cells.trim(column))
        distinct, counts = column.value_counts().flatten()
        return cells.tally(cells.trim(distinct), np.asarray(counts))
    values = np.asarray(column, dtype=np.float64)
    large = int((np.abs(values) >= cells.EXACT_INTEGERS).sum())
    return Counter(
        number=int((~np.isnan(values)).sum()),
        fraction=int(cells.fractions(values).sum()),
        large=large,
        code=large if pa.types.is_integer(column.type) else 0,
    )


def _type(forms: Counter[str], rows: int) -> str:
    for kind in ("verbatim", "boolean", "duration"):
        if forms[kind]:
            return kind
    mixed = (forms["."] and forms[","]) or 0 < forms["percent"] < forms["number"]
    identifiers = forms["code"] and not forms["fraction"]
    if forms["word"] or mixed or identifiers or (forms["filled"] and not forms["number"]):
        return "text"
    whole = not (forms["fraction"] or forms["either"] or forms["large"])
    return "integer" if whole and forms["number"] == rows else "float"


def _assumed(name: str, forms: Counter[str], doubt_point: bool, before: dict[str, Any]) -> str:
    """The decimal mark where no cell shows it: a point, unless that would be a guess."""
    if forms["either"] and forms["either comma"] == {",": forms["either"], ".": 0}.get(before.get("shown_decimal", "")):
        return before["shown_decimal"]  # the cells use the mark that a like file had for decimals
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
