"""Dates as people write them, and a column of them as numbers."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bclightning.data.tables import cells
from bclightning.data.tables.values import as_numbers, distinct_text, name_cells
from bclightning.errors import InputError

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    r"(?i)^((\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/](\d\d|\d{4})|\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d"
    rf"|\d{{4}}年\d\d?月\d\d?日|(\w+, )?(\d\d?[-. ]*{_MONTH}[-, ]*|{_MONTH} \d\d?(st|nd|rd|th)?,? )(\d\d|\d{{4}}))"
    r"(,?[ T]\d\d?:\d\d.*)?|(19|20)\d\d-(0\d|1[012])|\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?)$"
)
_YEAR_LAST = r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)\b,?"
_REWRITES = [
    (r"^(\d{4})[年/.](\d\d?)[月/.](\d\d?)日?", r"\1-\2-\3"),
    (r"^(\d\d?)[-/.](\d{4})$", r"\2-\1"),
    (r"(?i)^(\d{4})[- ]?q([1-4])$", r"\1Q\2"),
    (r"(?i)^q([1-4])[- /]?(\d{4})$", r"\2Q\1"),
    (r"(?i)^(\d\d[a-z]{3}\d{4}):", r"\1 "),  # SAS
]


def as_times(series: pd.Series) -> np.ndarray:
    """A number for each row that grows with time: the column's own numbers, or its dates as seconds since 1970."""
    times = as_numbers(series, booleans=False).values
    if np.isfinite(times).sum() <= series.count() / 2:
        codes, text, _ = distinct_text(series)
        times = np.append(_dates(text, series.name), np.nan)[codes]
    if (bad := ~np.isfinite(times)).any():
        raise InputError(
            f"The time column {series.name!r} needs a date in every row, or a number in every row, but {bad.sum():,} "
            f"of {len(bad):,} have none: {name_cells(series, bad)}. Write them like 2024-01-31, or remove those rows."
        )
    return times


def _dates(text: pa.Array, name: object) -> np.ndarray:
    year_last = cells.matches(text, _YEAR_LAST)
    dated = cells.matches(text, r"\d{4}") | (cells.matches(text, DATE) & ~cells.matches(text, r"^\d\d?:"))
    written = pc.if_else(dated | year_last, text, None)
    for pattern, replacement in _REWRITES:
        written = pc.replace_substring_regex(written, pattern, replacement)
    if not year_last.any():
        return _seconds(written)
    day_first, month_first = (_seconds(_year_first(written, order)) for order in (r"\3-\2-\1", r"\3-\1-\2"))
    lost_by_day, lost_by_month = np.isnan(day_first).sum(), np.isnan(month_first).sum()
    if lost_by_day != lost_by_month:
        return day_first if lost_by_day < lost_by_month else month_first
    differ = (day_first != month_first) & ~cells.matches(text, r"^\d\d?\.")  # with full stops, the day is first
    if differ.any() and not lost_by_day:
        raise InputError(
            f"The time column {name!r} does not show whether {text[int(differ.argmax())].as_py()!r} begins with the "
            "day or the month. Write its dates with the year first, like 2024-01-31."
        )
    return day_first


def _year_first(text: pa.Array, order: str) -> pa.Array:
    text = pc.replace_substring_regex(text, _YEAR_LAST, order)
    text = pc.replace_substring_regex(text, r"^([0-6]\d-\d\d?-)", r"20\1")
    return pc.replace_substring_regex(text, r"^([7-9]\d-\d\d?-)", r"19\1")


def _seconds(text: pa.Array) -> np.ndarray:
    """NaN for what is no date. A time with no zone counts as UTC."""
    written = text.to_pandas()
    moments = pd.to_datetime(written, format="ISO8601", errors="coerce", utc=True)
    seconds = np.array((moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds())
    # The lenient parser would take the 13 of 2024-13-01 for a day.
    if (rest := np.isnan(seconds) & cells.present(text) & ~cells.matches(text, r"^\d{4}-(1[3-9]|[2-9]\d)")).any():
        with warnings.catch_warnings(action="ignore"):
            moments = pd.to_datetime(written[rest], format="mixed", errors="coerce", utc=True)
        seconds[rest] = (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return seconds
