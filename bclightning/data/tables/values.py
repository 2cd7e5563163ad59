"""See a column as numbers or as levels, alike whether it arrived as numbers, text or a mixture."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype, is_bool_dtype, is_complex_dtype, is_numeric_dtype

from bclightning.data.tables import cells
from bclightning.data.tables.origin import Origin
from bclightning.data.tables.schema import DECIMALS

Level = str | int | float | bool


class Numbers(NamedTuple):
    values: np.ndarray  # float64, NaN where missing or unreadable
    unreadable: np.ndarray


class Distinct(NamedTuple):
    codes: np.ndarray  # each row's position in `text`, or -1 where missing
    text: pa.Array
    counts: np.ndarray


class Levels(NamedTuple):
    """A column's distinct values, most frequent first and then in sorted order."""

    codes: np.ndarray  # each row's position in the lists, or -1 where missing
    values: list[Level]  # text that is a number has become that number
    spellings: list[Level]  # as most rows spell it


def holds_numbers(series: pd.Series) -> bool:
    return is_numeric_dtype(series) and not is_bool_dtype(series) and not is_complex_dtype(series)


def holds_durations(series: pd.Series) -> bool:
    return series.dtype.kind == "m" or (series.dtype == object and infer_dtype(series).startswith("timedelta"))


def as_ticks(series: pd.Series) -> pd.Series:
    """Durations as Parquet and NumPy store them: as counts of the column's own resolution."""
    durations = _durations(series)
    unit: Any = np.datetime_data(durations.dtype)[0]
    return pd.Series(durations / np.timedelta64(1, unit), series.index, name=series.name)


def _durations(series: pd.Series) -> np.ndarray:
    durations = pd.to_timedelta(series) if series.dtype == object else series
    return durations.to_numpy(f"m8[{durations.dt.unit}]", na_value=np.timedelta64("NaT"))


def distinct_text(series: pd.Series) -> Distinct:
    """The column's distinct cells as trimmed text. Working on these spares a pass over every row."""
    if isinstance(series.dtype, pd.StringDtype):
        text = pa.array(series)
        encoded = (text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text).dictionary_encode()
        codes = np.asarray(encoded.indices.fill_null(-1))
        text = encoded.dictionary.cast(pa.string())
    else:
        if isinstance(series.dtype, pd.ArrowDtype) and pa.types.is_nested(series.dtype.pyarrow_dtype):
            series = series.astype(object)
        # Mixed objects are told apart as text, since 1 == True and a list has no hash.
        plain = series.dtype != object or infer_dtype(series) == "string"
        codes, values = pd.factorize(series if plain else series.map(str).mask(series.isna()))
        text = pa.array([str(value) for value in values.to_numpy(object)], pa.string())
    encoded = cells.without(cells.trim(text), cells.MISSING).dictionary_encode()
    codes = np.append(np.asarray(encoded.indices.fill_null(-1)), -1)[codes]
    return Distinct(codes, encoded.dictionary, np.bincount(codes + 1, minlength=len(encoded.dictionary) + 1)[1:])


def as_numbers(series: pd.Series, *, booleans: bool = True) -> Numbers:
    """Read every cell as a number. With `booleans`, true is 1 and false is 0. Durations are in seconds."""
    if holds_durations(series):
        return Numbers(_durations(series) / np.timedelta64(1, "s"), np.zeros(len(series), bool))
    if holds_numbers(series):
        return Numbers(series.to_numpy(np.float64, na_value=np.nan), np.zeros(len(series), bool))
    codes, text, counts = distinct_text(series)
    text = cells.without(text, cells.MISSING_NUMBER)
    values = read_numbers(text, counts, series, booleans=booleans)
    return Numbers(np.append(values, np.nan)[codes], np.append(cells.present(text) & np.isnan(values), False)[codes])


def read_numbers(
    text: pa.Array, counts: np.ndarray, series: pd.Series, *, booleans: bool, likely_decimal: str = "."
) -> np.ndarray:
    """The distinct cells `text` of `series` as numbers, with NaN for the rest."""
    values = cells.to_floats(text, _decimal(series, text, counts) or likely_decimal)
    percent = cells.matches(text, "%")
    mixed = (~np.isnan(values) & ~percent).any()  # beside 13, is 12% meant as 12 or as 0.12?
    values = np.where(percent & mixed, np.nan, values)
    if booleans:
        values = np.select([cells.matches(text, "(?i)^true$"), cells.matches(text, "(?i)^false$")], [1, 0], values)
    return values


def written_levels(series: pd.Series) -> Levels:
    """Each distinct cell as a level of its own, in no order. The spellings are text, as written."""
    if holds_numbers(series) or is_bool_dtype(series.dtype):
        codes, distinct = pd.factorize(series)
        values = [_level(value) for value in distinct.tolist()]
        return Levels(codes, values, list(map(str, values)))
    codes, text, counts = distinct_text(series)
    numbers = cells.to_floats(text, _decimal(series, text, counts) or ".")
    is_number = np.isfinite(numbers) & ~cells.codes(text, numbers)
    words = pc.replace_substring_regex(text, r"\s+", " ").to_pylist()
    values = [_level(n) if ok else word for word, n, ok in zip(words, numbers.tolist(), is_number, strict=True)]
    return Levels(codes, values, words)


def as_levels(series: pd.Series, *, exact: bool = False) -> Levels:
    """Group the cells that differ only in case, spacing or the spelling of a number.

    With `exact`, letter case and the last zero of 1.10 set levels apart.
    """
    raw_codes, values, words = written_levels(series)
    first = np.zeros(len(values) + 1, int)
    first[raw_codes[::-1]] = np.arange(len(raw_codes))[::-1]
    cell = series.iloc[first[:-1]]
    spellings = [word if isinstance(v, str) else _level(v) for word, v in zip(words, cell, strict=True)]
    keys = level_keys(values)
    if exact:
        split = {i for group in _lookalikes(values, words) for i in group}
        keys = [f"={_exact_key(values[i], words[i])}" if i in split else key for i, key in enumerate(keys)]
        values = [words[i] if i in split else value for i, value in enumerate(values)]

    counts = np.bincount(raw_codes[raw_codes >= 0], minlength=len(values)).tolist()
    totals: Counter[str] = Counter()
    commonest: dict[str, int] = {}
    for i in sorted(range(len(values)), key=lambda i: (-counts[i], str(spellings[i]))):
        totals[keys[i]] += counts[i]
        commonest.setdefault(keys[i], i)
    order = sorted(commonest.values(), key=lambda i: (-totals[keys[i]], _sort_key(values[i])))
    position = {keys[i]: code for code, i in enumerate(order)}
    codes = np.array([*(position[key] for key in keys), -1], np.int64)[raw_codes]
    return Levels(codes, [values[i] for i in order], [spellings[i] for i in order])


def count_levels(series: pd.Series) -> int:
    """As `as_levels` counts them, or the distinct cells where those are thousands and a few more change nothing."""
    count = len(distinct_text(series).text)
    return count if count > 5000 else len(set(level_keys(written_levels(series).values)))


def lookalikes(series: pd.Series) -> list[str]:
    """The first spellings that are one level unless it is read exactly, such as Aa and aa, or 1.1 and 1.10."""
    if holds_numbers(series):
        return Origin.of(series).twins.get(str(series.name), [])
    _, values, words = written_levels(series)
    return next((sorted({str(words[i]) for i in group}) for group in _lookalikes(values, words)), [])


def _lookalikes(values: list[Level], words: list[Level]) -> list[list[int]]:
    groups = defaultdict(list)
    for i, key in enumerate(level_keys(values)):
        groups[key].append(i)
    return [
        group
        for key, group in groups.items()
        if len(group) > 1 and key not in ("true", "false") and len({_exact_key(values[i], words[i]) for i in group}) > 1
    ]


def _exact_key(value: Level, word: Level) -> str:
    zeros = len(str(word)) - len(str(word).rstrip("0")) if isinstance(value, float) else 0
    return f"{value}{'0' * zeros}"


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


def _decimal(series: pd.Series, text: pa.Array, counts: np.ndarray) -> str | None:
    known = series.attrs.get(DECIMALS, {}).get(series.name)
    return known or (
        cells.shown_decimal(cells.tally(text, counts)) if cells.matches(text, "[.,]|[^ -~]").any() else None
    )


def _level(value: Any) -> Level:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and np.isfinite(value):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else str(value)


def _sort_key(value: Level) -> tuple[float, str]:
    return (np.inf, cells.fold(value)) if isinstance(value, str) else (value, "")
