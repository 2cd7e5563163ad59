"""See a column as numbers or as levels, alike whether it arrived as numbers, text or a mixture."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import is_bool_dtype, is_complex_dtype, is_numeric_dtype

from bclightning.data.tables import cells
from bclightning.data.tables.schema import DECIMALS

Level = str | int | float | bool


class Numbers(NamedTuple):
    values: np.ndarray  # float64, NaN where missing or unreadable
    unreadable: np.ndarray


class Levels(NamedTuple):
    """A column's distinct values, most frequent first and then in sorted order."""

    codes: np.ndarray  # each row's position in the lists, or -1 where missing
    values: list[Level]  # text that is a number has become that number
    spellings: list[Level]  # as most rows spell it


def holds_numbers(series: pd.Series) -> bool:
    return is_numeric_dtype(series) and not is_bool_dtype(series) and not is_complex_dtype(series)


def as_text(series: pd.Series) -> pa.Array:
    """Trimmed text, null where missing."""
    if isinstance(series.dtype, pd.StringDtype):
        text = pa.array(series)
        text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    else:
        text = pa.array([str(value) for value in series.to_numpy(object)], pa.string(), mask=series.isna().to_numpy())
    return cells.without(cells.trim(text.cast(pa.string())), cells.MISSING)


def as_numbers(series: pd.Series, *, booleans: bool = True) -> Numbers:
    """Read every cell as a number. With `booleans`, true is 1 and false is 0."""
    if holds_numbers(series):
        return Numbers(series.to_numpy(np.float64, na_value=np.nan), np.zeros(len(series), bool))
    text = cells.without(as_text(series), cells.MISSING_NUMBER)
    values = cells.to_floats(text, _decimal(series, text))
    percent = cells.matches(text, "%")
    if (~np.isnan(values) & ~percent).any():  # beside 13, is 12% meant as 12 or as 0.12?
        values = np.where(percent, np.nan, values)
    if booleans:
        values = np.select([cells.matches(text, "(?i)^true$"), cells.matches(text, "(?i)^false$")], [1, 0], values)
    return Numbers(values, cells.present(text) & np.isnan(values))


def as_levels(series: pd.Series) -> Levels:
    """Group the cells that differ only in case, spacing or the spelling of a number."""
    if holds_numbers(series) or is_bool_dtype(series.dtype):
        raw_codes, distinct = pd.factorize(series)
        values = spellings = [_level(value) for value in distinct.tolist()]
    else:
        encoded = as_text(series).dictionary_encode()
        raw_codes, text = np.asarray(encoded.indices.fill_null(-1)), encoded.dictionary
        numbers = cells.to_floats(text, _decimal(series, text))
        is_number = np.isfinite(numbers) & ~cells.codes(text, numbers)
        words = pc.replace_substring_regex(text, r"\s+", " ").to_pylist()
        values = [_level(n) if ok else word for word, n, ok in zip(words, numbers.tolist(), is_number, strict=True)]
        first = np.unique(raw_codes, return_index=True)[1][-len(words) :] if words else raw_codes[:0]
        spellings = [w if isinstance(v, str) else _level(v) for w, v in zip(words, series.iloc[first], strict=True)]

    counts = np.bincount(raw_codes[raw_codes >= 0], minlength=len(values)).tolist()
    keys = level_keys(values)
    totals: Counter[str] = Counter()
    commonest: dict[str, int] = {}
    for i in sorted(range(len(values)), key=lambda i: (-counts[i], str(spellings[i]))):
        totals[keys[i]] += counts[i]
        commonest.setdefault(keys[i], i)
    order = sorted(commonest.values(), key=lambda i: (-totals[keys[i]], _sort_key(values[i])))
    position = {keys[i]: code for code, i in enumerate(order)}
    codes = np.array([*(position[key] for key in keys), -1], np.int64)[raw_codes]
    return Levels(codes, [values[i] for i in order], [spellings[i] for i in order])


def level_keys(levels: Iterable[Level | None]) -> list[str]:
    """The form in which levels are compared. Missing is the empty string."""
    return ["" if level is None else cells.fold(level) for level in levels]


def name_cells(series: pd.Series, marked: np.ndarray, most: int = 5) -> str:
    """Quote the marked cells for a message. Data rows count from 1, below the header."""
    positions = np.flatnonzero(marked)
    named = [
        f"{'empty' if pd.isna(value) is True else repr(str(value)[:40])} in "
        + (f"data row {label + 1:,}" if isinstance(label, int | np.integer) else f"row {label!r}")
        for label, value in series.iloc[positions[:most]].items()
    ]
    return ", ".join(named) + (f" and {len(positions) - most:,} more" if len(positions) > most else "")


def _decimal(series: pd.Series, text: pa.Array) -> str:
    return series.attrs.get(DECIMALS, {}).get(series.name) or cells.shown_decimal(cells.tally(text)) or "."


def _level(value: Any) -> Level:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and np.isfinite(value):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else str(value)


def _sort_key(value: Level) -> tuple[float, str]:
    return (np.inf, cells.fold(value)) if isinstance(value, str) else (value, "")
