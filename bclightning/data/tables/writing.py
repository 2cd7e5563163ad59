"""Write CSV that is safe to open in a spreadsheet."""

import re
from typing import TextIO

import pandas as pd

from bclightning.data.tables.values import holds_numbers

_HARMLESS = re.compile(r"[-+]|[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# A spreadsheet that splits at semicolons or tabs starts a new cell after one of those.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t]))(?=[\s\"]*[-=+@\uff1d\uff0b\uff0d\uff20])|^(?=\t)")


def write_csv(frame: pd.DataFrame, file: TextIO, *, header: bool = True) -> None:
    """Write `frame` without its index. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    columns = (series if holds_numbers(series) else _inert_column(series) for _, series in frame.items())
    safe = pd.DataFrame({position: series.array for position, series in enumerate(columns)})
    names = [_inert(name) for name in frame.columns]
    safe.to_csv(file, header=names if header else False, index=False, lineterminator="\n")


def _inert_column(series: pd.Series) -> pd.Series:
    return series.astype(object).map(_inert, na_action="ignore")


def _inert(value: object) -> str:
    text = re.sub(r"\r\n?", "\n", str(value))  # the csv module may leave a lone carriage return unquoted
    return text if _HARMLESS.fullmatch(text) else _FORMULA_START.sub("'", text)
