"""Judge from its training rows whether a column is a number, a category, or no feature at all."""

import re
import warnings
from typing import Literal

import numpy as np
import pandas as pd

from bclightning.data.tables import cells
from bclightning.data.tables.times import DATE
from bclightning.data.tables.values import as_levels, as_numbers, as_text, holds_numbers
from bclightning.errors import DataWarning

Kind = Literal["number", "category", "identifier", "date", "text", "embedded", "empty", "dropped"]

_ID_NAME = re.compile(
    r"(.* )?(id|uuid|guid|mrn|identifier)|id .*|index|idx|row|unnamed \d+( \d+)?|index level \d+|level 0"
    r"|(patient|subject|participant|customer|client|user|account|record|case|sample|passenger|transaction|row|serial)"
    r" ?(id|no|nr|num|number)"
)


def detect_kind(series: pd.Series, positions: np.ndarray) -> Kind:
    """`series` holds the training rows, which are at `positions` in the table.

    A column of numbers with some unreadable cells is a "number", so that reading it names those cells.
    """
    if isinstance(series.dtype, pd.CategoricalDtype) and holds_numbers(series.cat.categories.to_series()):
        return "category"
    values, unreadable = as_numbers(series, booleans=False)
    known = ~np.isnan(values)
    if not known.any() and not unreadable.any():
        return "category" if not holds_numbers(series) and cells.present(as_text(series)).any() else "empty"
    coded = (
        not holds_numbers(series) and not cells.fractions(values).any() and cells.codes(as_text(series), values).any()
    )
    if not coded and not unreadable.any():
        return _number_kind(str(series.name), values[known], positions[known])

    text = as_text(series).drop_null()
    if cells.matches(text, DATE).mean() > 0.5:
        return "date"
    distinct = len(as_levels(series).values)
    if distinct > 2 and _ID_NAME.fullmatch(_words(series.name)):
        return "identifier"
    share = known.sum() / (known.sum() + unreadable.sum())
    if not coded and (share >= 0.8 or (share > 0.5 and distinct > min(10, len(text) / 2))):
        return "number"
    if len(text) >= 4 and distinct > len(text) / 2 and cells.matches(text, r"(\S+\s+){3}\S|.{60}").mean() > 0.5:
        return "text"
    return "identifier" if len(text) >= 4 and distinct > 0.9 * len(text) else "category"


def _number_kind(name: str, values: np.ndarray, positions: np.ndarray) -> Kind:
    if not np.isfinite(values).all() or cells.fractions(values).any():
        return "number"
    low, high, count, distinct = float(values.min()), float(values.max()), len(values), len(np.unique(values))
    serial_days, year_month_day = low > 10_000 and high < 80_000, low > 1900_00_00 and high < 2100_00_00
    if "date" in _words(name).split() and (serial_days or year_month_day):
        return "date"
    counts_rows = count >= 10 and np.ptp(values - positions) == 0
    # Measurements as crowded as this would repeat a value; a shuffled counter does not.
    shuffled_counter = count >= 50 and distinct == count and high - low < 3 * count
    named = distinct > 2 and _ID_NAME.fullmatch(_words(name))
    too_long = low >= 0 and cells.EXACT_INTEGERS <= high < 2**64 and distinct > max(0.9 * count, 3)
    if named or counts_rows or shuffled_counter or too_long:
        return "identifier"
    if distinct > 2 and low >= 36_526 and high < 49_310:  # how a spreadsheet stores the years 2000 to 2034
        warnings.warn(
            f"Column {name!r} is read as numbers, but {low:,.0f} to {high:,.0f} could be spreadsheet dates. "
            "Name it in data.drop if they are, or in data.numeric if they are not.",
            DataWarning,
            stacklevel=2,
        )
    return "number"


def _words(name: object) -> str:
    """`PatientID` and `patient_id` both give "patient id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))
