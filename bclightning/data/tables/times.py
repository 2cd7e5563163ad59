"""Dates as people write them, and a column of them as numbers."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bclightning.data.tables import cells
from bclightning.data.tables.values import as_numbers, distinct_text, holds_durations, name_cells
from bclightning.errors import DataWarning, InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
DATE = (
    r"(?i)^((\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/](\d\d|\d{4})|\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d"
    rf"|\d{{4}}年\d\d?月\d\d?日|(\w+, )?(\d\d?[-. ]*{_MONTH}[-, ]*|{_MONTH} \d\d?(st|nd|rd|th)?,? )(\d\d|\d{{4}}))"
    r"(,?[ T]\d\d?:\d\d.*)?|(19|20)\d\d-(0\d|1[012])|\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?)$"
)
_THREE_FIELDS = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<before>\d\d?:\d\d[\d:.]*(?: ?[ap]m)?,? )?"
    rf"(?P<first>\d\d?)(?P<mark>[-/._ ]) ?(?P<middle>\d\d?|{_MONTH})[-/._, ] ?(?P<last>\d{{4}}|\d\d)"
    r"(?P<after>$|[^\d:].*)"
)
"""A date that does not begin with a whole year, so that the order of its fields must be found from the column."""
_REWRITES = [
    (r"^(\d{4})[年/._:](\d\d?)[月/._:](\d\d?)日?", r"\1-\2-\3"),
    (r"^(\d\d?)[-/.](\d{4})$", r"\2-\1"),
    (r"(?i)^(\d{4})[- ]?q([1-4])$", r"\1Q\2"),
    (r"(?i)^q([1-4])[- /]?(\d{4})$", r"\2Q\1"),
    (r"(?i)^(\d\d)([a-z]{3})(\d\d|\d{4})(:|$)", r"\1-\2-\3 "),  # SAS
]
_ORDERS = {
    "day": ("last", "middle", "first"),
    "month": ("last", "first", "middle"),
    "year": ("first", "middle", "last"),
}
"""By what a date begins with: the fields that hold its year, month and day."""
_FEW_YEARS = 10
"""Two digits that keep within this span may be years, even where they could be days."""
_REMEDY = "Write its dates with the whole year first, like 2024-01-31."


def as_times(series: pd.Series) -> np.ndarray:
    """A number for each row that grows with time: the column's own numbers, or its dates as seconds since 1970."""
    if isinstance(series.dtype, pd.PeriodDtype):
        times = _since_1970(series.dt.start_time)
    elif series.dtype.kind == "M":
        times = _since_1970(series)
    else:
        times = as_numbers(series, booleans=False).values
        if np.isfinite(times).sum() <= series.count() / 2:
            codes, text, _ = distinct_text(series)
            times = np.append(_dates(text, series.name), np.nan)[codes]
        elif np.isfinite(times).all() and not holds_durations(series):
            distinct, codes = np.unique(times, return_inverse=True)
            times = _numbers_in_order(distinct, series.name)[codes]
    if (bad := ~np.isfinite(times)).any():
        raise InputError(
            f"The time column {series.name!r} needs a date in every row, or a number in every row, but {bad.sum():,} "
            f"of {len(bad):,} have none: {name_cells(series, bad)}. Write them like 2024-01-31, or remove those rows."
        )
    return times


def _since_1970(moments: pd.Series) -> np.ndarray:
    """In seconds, at any resolution and in any zone."""
    ticks = np.asarray(pd.to_datetime(moments, utc=True).dt.tz_convert(None))
    return (ticks - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _numbers_in_order(values: np.ndarray, name: object) -> np.ndarray:
    """Distinct, rising numbers as they are, unless all are dates like 03.2024 or 31012024, which sort otherwise."""
    if len(values) < 2 or values[0] < 1 or values[-1] >= 1e14:
        return values
    if cells.fractions(values).any():
        return _decimals_in_order(values, name)
    numbers = values.astype(np.int64)
    clock_digits = max(0, len(str(numbers[-1])) - 7) // 2 * 2  # of hours, minutes and seconds after a whole date
    numbers, clock = np.divmod(numbers, 10**clock_digits)
    if _are_years(numbers // 10**4) and _within(numbers // 100 % 100, 12):
        return values
    if _are_years(numbers % 10**4) and _within(numbers // 10**6, 31) and _within(numbers // 10**4 % 100, 31):
        days = _dates(pa.array([f"{n // 10**6}/{n // 10**4 % 100}/{n % 10**4}" for n in numbers]), name)
        return days + 86_400 * clock / 10**clock_digits
    if clock_digits or (_are_years(numbers // 100) and _within(numbers % 100, 53)):
        return values
    if _are_years(numbers % 10**4) and _within(numbers // 10**4, 53):  # 032024
        return (numbers % 10**4 * 100 + numbers // 10**4).astype(float)
    unpadded = np.where(numbers < 10**5, numbers // 10 * 100 + numbers % 10, numbers)  # 20249 and 202410
    if numbers[-1] >= 10**5 and _are_years(unpadded // 100) and _within(unpadded % 100, 53):
        return unpadded.astype(float)
    if len(values) >= 5 and _may_be_short_dates(*np.divmod(numbers, 100)):
        _doubt_numbers(name, f"{numbers[-1]:04}")
    first = numbers // 10**4
    middle = numbers // 100 % 100
    last = numbers % 100
    day_or_month_first = _within(first, 31) and _within(middle, 31) and _within(np.minimum(first, middle), 12)
    year_first = _within(middle, 12) and _within(last, 31) and np.ptp(last) > max(int(np.ptp(first)), _FEW_YEARS)
    if day_or_month_first and not year_first and len(values) >= 5 and (first[0] < first[-1] or np.ptp(last)):
        _doubt_numbers(name, f"{numbers[-1]:06}")
    return values


def _decimals_in_order(values: np.ndarray, name: object) -> np.ndarray:
    whole = np.floor(values)
    digits = np.round((values - whole) * 10**4)
    if np.abs(values - whole - digits / 10**4).max() > 1e-5 * (1 if values[-1] < 100 else 10):  # as float32 rounds
        return values
    if _within(whole, 53) and _are_years(digits):  # 03.2024
        return digits * 100 + whole
    two = np.round((values - whole) * 100)
    if np.abs(values - whole - two / 100).max() > 2e-4:
        return values
    padded = two[two % 10 != 0]
    if _are_years(whole) and len(padded) and padded.min() == 11 and padded.max() <= 53 and two.max() > padded.max() + 7:
        raise InputError(
            f"The time column {name!r} has years and months or weeks like 2024.9 and 2024.11, and as a number 2024.1 "
            f"is 2024.10. {_REMEDY}"
        )
    if _may_be_short_dates(whole, two):
        _doubt_numbers(name, f"{values[-1]:05.2f}")
    return values


def _may_be_short_dates(first: np.ndarray, last: np.ndarray) -> bool:
    """Whether two fields of two digits could be a day and its month, or a month and its year."""
    years_in_a_row = last.min() > 0 and np.ptp(last) < min(len(set(last)) + 1, 30)
    return bool(_within(first, 31) and np.ptp(first) and np.ptp(last) and (last.max() <= 12 or years_in_a_row))


def _are_years(values: np.ndarray) -> bool:
    return bool(((values >= 1900) & (values < 2100)).all())


def _within(values: np.ndarray, most: int) -> bool:
    return bool(((values >= 1) & (values <= most)).all())


def _doubt_numbers(name: object, example: str) -> None:
    warnings.warn(
        f"The time column {name!r} is sorted as plain numbers, but all of them, such as {example}, could be dates "
        f"that begin with the day or the month. If they are, later rows are trained on. {_REMEDY}",
        DataWarning,
        stacklevel=2,
    )


def _dates(text: pa.Array, name: object) -> np.ndarray:
    written = text
    for pattern, replacement in _REWRITES:
        written = pc.replace_substring_regex(written, pattern, replacement)
    found = pc.extract_regex(written, _THREE_FIELDS)
    unordered = cells.present(found)
    # The lenient parser would guess the order anew for each cell, so it only gets dates that leave no choice.
    plain = cells.matches(
        written, rf"(?i)^\d{{4}}|\d{{4}}-\d\d-\d\d|{_MONTH}.*\d{{4}}|^(\w+, )?{_MONTH} \d+\w*,? \d\d\b"
    )
    seconds = _seconds(pc.if_else(plain & ~unordered, written, None).to_pandas())
    if unordered.any():
        fields = pa.Table.from_struct_array(found.filter(unordered)).to_pandas()
        seconds[unordered] = _ordered(fields, text.filter(unordered).to_pylist(), name)
    return seconds


def _ordered(fields: pd.DataFrame, written: list[str], name: object) -> np.ndarray:
    """The seconds of dates with three fields, in the one order that the whole column allows."""
    numbers = {month: str(number) for number, month in enumerate(_MONTHS, 1)}
    named = fields["middle"].str[:3].str.lower().map(numbers)
    fields = fields.assign(middle=named.where(named.notna(), fields["middle"]))
    readings = {"day": _read(fields, "day")}
    if named.isna().all():
        readings["month"] = _read(fields, "month")
    if (fields["first"].str.len() == 2).all() and (fields["last"].str.len() == 2).all():
        readings["year"] = _read(fields, "year")
    lost = {start: np.isnan(seconds).sum() for start, seconds in readings.items()}
    possible = [start for start in readings if lost[start] == min(lost.values())]
    if len(possible) == 1 or min(lost.values()):
        return readings[possible[0]]

    dotted, dashed = ((fields["mark"] == mark).all() for mark in ".-")
    if "year" in possible:
        first, last = (fields[field].astype(int).to_numpy() for field in ("first", "last"))
        if _are_days(last, beside=first):
            return readings["year"]
        if not (_are_days(first, beside=last) or _sort_alike(readings["year"], readings[possible[0]])):
            example = written[int(np.argmax(first != last))]
            doubt = f"The time column {name!r} does not show whether {example!r} begins or ends with the year."
            if dashed and named.isna().all():
                raise InputError(f"{doubt} {_REMEDY}")
            warnings.warn(f"{doubt} It is taken to end with it. {_REMEDY}", DataWarning, stacklevel=2)
    if {"day", "month"} <= set(possible) and not dotted and (differ := readings["day"] != readings["month"]).any():
        raise InputError(
            f"The time column {name!r} does not show whether {written[int(differ.argmax())]!r} begins with the "
            f"day or the month. {_REMEDY}"
        )
    return readings[possible[0]]


def _are_days(field: np.ndarray, beside: np.ndarray) -> bool:
    """Whether a field runs through the month, while the other keeps to a few values, as years do."""
    return bool(field.max() >= 28 and np.ptp(field) >= max(20, 2 * np.ptp(beside)))


def _sort_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return bool((np.diff(other[np.argsort(one)]) >= 0).all())


def _read(fields: pd.DataFrame, start: str) -> np.ndarray:
    year, month, day = (fields[field] for field in _ORDERS[start])
    clock = (fields["before"] + fields["after"]).str.replace(r"^[T,_ ]+|[, ]+$", "", regex=True)
    dates = _whole_years(year.astype(int)).astype(str) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
    return _seconds((dates + " " + clock).str.strip())


def _whole_years(years: pd.Series) -> pd.Series:
    """Two-digit years begin after their longest gap, so that 69 is before 70 and 99 before 00."""
    short = np.unique(years[years < 100])
    if not len(short):
        return years
    earliest = short[np.argmax(np.diff(short, prepend=short[-1] - 100))]
    pivot = earliest if earliest > short[0] or short[-1] >= 70 else 70
    return years.where(years >= 100, years + np.where(years >= pivot, 1900, 2000))


def _seconds(written: pd.Series) -> np.ndarray:
    """NaN for what is no date. A time with no zone counts as UTC."""
    seconds = _since_1970(pd.to_datetime(written, format="ISO8601", errors="coerce", utc=True))
    # The lenient parser would take the 13 of 2024-13-01 for a day, and is slow to fail on a date without a time.
    hopeless = cells.matches(pa.array(written, pa.string()), r"^\d{4}[-/. ]?(1[3-9]|[2-9]\d)|^\d{4}-\d\d-\d\d$")
    if (rest := np.isnan(seconds) & written.notna().to_numpy() & ~hopeless).any():
        with warnings.catch_warnings(action="ignore"):
            moments = pd.to_datetime(written[rest], format="mixed", errors="coerce", utc=True)
        seconds[rest] = _since_1970(moments.where(moments.dt.year > 1))  # that year stands in for a missing one
    return seconds
