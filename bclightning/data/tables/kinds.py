"""Judge from its training rows whether a column is a number, a category, or no feature at all."""

import re
import warnings
from collections.abc import Sized
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype
from scipy import sparse

from bclightning.data.tables import cells
from bclightning.data.tables.columns import as_setting
from bclightning.data.tables.limits import MAX_LEVELS
from bclightning.data.tables.measures import as_measures
from bclightning.data.tables.times import DATE
from bclightning.data.tables.values import (
    as_numbers,
    count_levels,
    distinct_text,
    holds_durations,
    holds_numbers,
    name_cells,
)
from bclightning.errors import DataWarning

Kind = Literal["number", "category", "identifier", "date", "text", "vectors", "embedded", "empty", "dropped"]

_ROW_NAME = re.compile(
    r"id|(.* )?(uuid|guid|mrn)|index|idx|row|row ?names?|unnamed \d+( \d+)?|index level \d+|level 0"
    r"|(patient|subject|participant|customer|client|user|account|record|case|sample|passenger|transaction|row|serial)"
    r" ?(id|no|nr|num|number)"
)
_BAND = (
    r"(?i)^\D?\d[\d.,]*\D{0,2}\s*(\+|(-|\x{2013}|to)\s*\D?\d.*|(or |and )?(more|over|above|less))$"
    r"|^(more|less|over|under)\b"
)
_MOST_BANDS = 12
_LIST = r"""(?s)^(\w+\()?[\[({]\s*([-+.\d'"\[({]|nan|True|False|None|np\.).*[\])}]$"""
_ID_NAME = re.compile(r"(.* )?(id|identifier)|id .*")


def detect_kind(series: pd.Series, positions: np.ndarray, declared: str | None = None) -> Kind:
    """`series` holds the training rows, which are at `positions` in the table. `declared` is what its file calls it.

    A column of numbers with some unreadable cells is a "number", so that reading it names those cells.
    """
    if series.isna().all():
        return "empty"
    if declared == "date" or is_datetime64_any_dtype(series):
        return "date"
    if holds_durations(series):
        return "number"
    if _holds_long_vectors(series):
        return "vectors"
    if isinstance(series.dtype, pd.CategoricalDtype) and holds_numbers(series.cat.categories.to_series()):
        return "category"
    if declared == "category":
        return "identifier" if series.nunique() > max(0.9 * series.count(), MAX_LEVELS) else "category"
    if holds_numbers(series):
        values = as_numbers(series).values
        kind = _number_kind(str(series.name), values[~np.isnan(values)], positions[~np.isnan(values)])
    else:
        kind = _text_kind(series, positions)
    if declared == "text" and kind == "number":
        return "identifier" if series.nunique() > max(0.9 * series.count(), 3) else "category"
    return "number" if declared == "number" and kind == "category" else kind


def _holds_long_vectors(series: pd.Series) -> bool:
    """Known from a few cells, since writing every one out as text would take long. Short ones may be levels."""
    if series.dtype != object:
        return False
    sample = series.dropna()[:20]
    return all(map(_is_long_vector, sample)) and sample.map(str).nunique() > len(sample) / 2


def _is_long_vector(cell: object) -> bool:
    if sparse.issparse(cell):
        return True
    return not isinstance(cell, str | bytes) and np.iterable(cell) and isinstance(cell, Sized) and len(cell) > 10


def _text_kind(series: pd.Series, positions: np.ndarray) -> Kind:
    values, unreadable = as_numbers(series, booleans=False)
    codes, text, counts = distinct_text(series)
    known = ~np.isnan(values)
    filled = counts.sum()
    if not known.any() and not unreadable.any():
        return "category" if filled else "empty"
    by_cell = np.full(len(text), np.nan)
    by_cell[codes[known]] = values[known]
    coded = not cells.fractions(values).any() and cells.codes(text, by_cell).any()
    if not coded and not unreadable.any():
        return _number_kind(str(series.name), values[known], positions[known])

    if counts[cells.matches(text, DATE)].sum() > filled / 2:
        return "date"
    distinct = count_levels(series)
    if named := _named_kind(series.name, distinct, filled):
        return named
    if distinct <= _MOST_BANDS and unreadable.any() and cells.matches(text, _BAND)[codes[unreadable]].all():
        return "category"
    share = known.sum() / (known.sum() + unreadable.sum())
    if not coded and (share >= 0.8 or (share > 0.5 and distinct > min(10, filled / 2))):
        return "number"
    if not coded and _is_measured(series, distinct):
        return "number"
    wordy = filled >= 4 and distinct > filled / 2
    if wordy and counts[cells.matches(text, _LIST)].sum() > filled / 2:
        return "vectors"
    if wordy and counts[cells.matches(text, r"(\S+\s+){3}\S|.{60}")].sum() > filled / 2:
        return "text"
    return "identifier" if filled >= 4 and distinct > 0.9 * filled else "category"


def _is_measured(series: pd.Series, distinct: int) -> bool:
    """Whether the cells are numbers in one unit, or detection limits. A few such values are doses or bands."""
    measures = as_measures(series, booleans=False)
    known = ~np.isnan(measures.values)
    unit = measures.unit
    if distinct <= (2 if cells.fractions(measures.values).any() else 10) or known.sum() < 4 * measures.unreadable.sum():
        return False
    odd = measures.unreadable | measures.other_than(unit) | (measures.bare if unit not in ("", "%") else False)
    if not odd.any():
        return bool(unit or measures.bare.any())
    if distinct > 10 and odd.sum() < 0.6 * known.sum():
        name = str(series.name)
        warnings.warn(
            f"Column {name!r} is not read as numbers, because {odd.sum():,} of its cells are no number"
            f"{f' in {unit}' if unit else ''}: {name_cells(series, odd, 3)}. Write all in one unit, or set "
            f"data.numeric={as_setting(name)} to count words and other units as missing.",
            DataWarning,
            stacklevel=2,
        )
    return False


def _named_kind(name: object, distinct: int, count: int) -> Kind | None:
    """What a name like `patient_id` makes of a column. One like `ward_id` with a few, repeated values is a code."""
    words = name_words(name)
    if distinct <= 2 or not (_ROW_NAME.fullmatch(words) or _ID_NAME.fullmatch(words)):
        return None
    return "category" if distinct <= min(MAX_LEVELS, count / 5) and not _ROW_NAME.fullmatch(words) else "identifier"


def _number_kind(name: str, values: np.ndarray, positions: np.ndarray) -> Kind:
    if not len(values):
        return "empty"
    if not np.isfinite(values).all() or cells.fractions(values).any():
        return "number"
    low = float(values.min())
    high = float(values.max())
    count = len(values)
    distinct = len(pd.unique(values))
    serial_days = low > 10_000 and high < 80_000
    year_month_day = low > 1900_00_00 and high < 2100_00_00
    if "date" in name_words(name).split() and (serial_days or year_month_day):
        return "date"
    counts_rows = count >= 10 and np.ptp(values - positions) == 0
    # Measurements as crowded as this would repeat a value; a shuffled counter does not.
    shuffled_counter = count >= 50 and distinct == count and high - low < 3 * count
    too_long = low >= 0 and cells.EXACT_INTEGERS <= high < 2**64 and distinct > max(0.9 * count, 3)
    if counts_rows or shuffled_counter or too_long:
        return "identifier"
    if named := _named_kind(name, distinct, count):
        return named
    if distinct > 2 and low >= 36_526 and high < 49_310:  # how a spreadsheet stores the years 2000 to 2034
        warnings.warn(
            f"Column {name!r} is read as numbers, but {low:,.0f} to {high:,.0f} could be spreadsheet dates. "
            "Name it in data.drop if they are, or in data.numeric if they are not.",
            DataWarning,
            stacklevel=2,
        )
    return "number"


def name_words(name: object) -> str:
    """`PatientID` and `patient_id` both give "patient id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))
