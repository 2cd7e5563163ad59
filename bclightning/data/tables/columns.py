"""Find a column by the name that a user typed."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from bclightning.data.tables.cells import fold
from bclightning.data.tables.values import as_numbers, name_cells
from bclightning.errors import InputError, listing


def column_list(names: str | int | Iterable[Any]) -> list[Any]:
    """A setting that names one column or several."""
    return [names] if isinstance(names, str | int) else list(names)


def has_column(frame: pd.DataFrame, name: str | int) -> bool:
    return fold(name) in map(fold, frame.columns)


def find_column(frame: pd.DataFrame, name: str | int, option: str) -> str:
    """The frame's own spelling of `name`, ignoring case and stray spaces. `option` is the setting that gave it."""
    return _find(frame, name, f"Set {option} to one of them.")


def numeric_column(frame: pd.DataFrame, name: str | int) -> np.ndarray:
    """The column as float64. Every cell must hold a finite number."""
    series = frame[_find(frame, name, "Add that column, or rename one of these.")]
    values = as_numbers(series).values
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"Column {series.name!r} needs a finite number in every row, but {bad.sum():,} of {len(bad):,} have none: "
            f"{name_cells(series, bad)}. Correct those cells or remove their rows."
        )
    return values.copy()


def as_weights(series: pd.Series) -> np.ndarray:
    """How much each row counts: a finite number, 0 or more."""
    weights = numeric_column(series.to_frame(), str(series.name))
    if (negative := weights < 0).any():
        raise InputError(
            f"The weight column {series.name!r} is negative in {negative.sum():,} of {len(weights):,} rows: "
            f"{name_cells(series, negative)}. Give each row a weight of 0 or more."
        )
    if not weights.any():
        raise InputError(f"The weight column {series.name!r} is 0 in every row. Give some rows a weight above 0.")
    return weights


def as_setting(name: str) -> str:
    """A list of this one column, as it is typed on the command line."""
    return f"[{name}]" if name.isascii() and name.isidentifier() else f'"[{name!r}]"'


def _find(frame: pd.DataFrame, name: str | int, remedy: str) -> str:
    found = [column for column in frame.columns if fold(column) == fold(name)]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {str(name)!r}, letter case aside. Rename all but one.")
    if not found:
        spellings = {fold(column): str(column) for column in frame.columns}
        closest = get_close_matches(fold(name), spellings, n=1)
        hint = f" The closest is {spellings[closest[0]]!r}." if closest else ""
        raise InputError(
            f"The table has no column {str(name)!r}.{hint} Its columns are {listing(frame.columns, 40)}. {remedy}"
        )
    return found[0]
