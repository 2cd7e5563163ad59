"""Numbers that carry a unit, as in 3.2 mg/L, or stand for a detection limit, as in <0.01."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bclightning.data.tables import cells
from bclightning.data.tables.origin import Origin
from bclightning.data.tables.schema import DECIMAL_COMMA
from bclightning.data.tables.values import as_numbers, distinct_text, holds_durations, holds_numbers, read_numbers

SECONDS = "s"
"""The unit of a column of durations."""

_DURATION = r"^-?\d+ days?\b|^-?P(\d+D|T\d)|^\d+:\d\d:\d\d(\.\d+)?$"
_MEGA = re.compile(r"M(W|Wh|J|Pa)\b")
_LIMIT = r"^([<>]=?|[≤≥＜＞])\s*"  # noqa: RUF001
_WITH_UNIT = (
    "^(?P<number>[-+\N{MINUS SIGN}]?[.,]?"
    r"\d(?:[\d.,']*\d)?(?: \d{3}(?:[.,]\d+)?)*(?:[eE][-+]?\d+)?)"
    r"[\s\x{a0}\x{202f}]*(?P<unit>(?:[\p{L}°‰℃℉]|/\p{L})\S{0,15}(?: [^\s\d]{1,8})?)$"
)


class Measures(NamedTuple):
    values: np.ndarray  # float64, NaN where missing or unreadable
    unreadable: np.ndarray
    units: dict[str, np.ndarray]  # the rows that have each unit, commonest first
    bare: np.ndarray  # the numbers without a unit, other than limits and zeros, which often go without
    percent: bool
    currencies: str = ""  # the signs that its numbers have

    @property
    def unit(self) -> str:
        """The commonest unit, or "" if more numbers have none."""
        unit = next(iter(self.units), "")
        return "%" if self.percent else unit if unit and self.units[unit].sum() > self.bare.sum() else ""

    def other_than(self, unit: str) -> np.ndarray:
        """Mark the cells in any other unit."""
        others = [rows for name, rows in self.units.items() if _unit_key(name) != _unit_key(unit)]
        return np.logical_or.reduce([np.zeros_like(self.bare), *others])


def as_measures(series: pd.Series, *, booleans: bool = True, durations: bool = False) -> Measures:
    """Read every cell as a number. A detection limit counts as the limit itself.

    With `durations`, text such as "1 days 02:00:00" and "PT26H" is read as seconds.
    """
    if holds_durations(series):
        values, unreadable = as_numbers(series)
        return Measures(values, unreadable, {SECONDS: ~np.isnan(values)}, np.zeros(len(values), bool), False)
    if holds_numbers(series):
        values, unreadable = as_numbers(series)
        origin = Origin.of(series)
        bare = ~np.isnan(values) & (values != 0)
        return Measures(
            values, unreadable, {}, bare, series.name in origin.percent, origin.currencies.get(str(series.name), "")
        )
    codes, text, counts = distinct_text(series)
    text = cells.without(text, cells.MISSING_NUMBER)
    if durations and (clocked := cells.matches(text, _DURATION)).any():
        seconds = pd.to_timedelta(pc.if_else(clocked, text, None).to_pandas(), errors="coerce").dt.total_seconds()
        text = pc.if_else(seconds.notna().to_numpy(), pa.array(seconds.map(f"{{:.9f}} {SECONDS}".format)), text)
    limit = cells.matches(text, _LIMIT)
    text = pc.replace_substring_regex(text, _LIMIT, "")
    parts = pc.extract_regex(
        pc.if_else(np.isnan(cells.to_floats(text, ",")) & np.isnan(cells.to_floats(text, ".")), text, None), _WITH_UNIT
    )
    number = pc.struct_field(parts, "number")
    written = pc.struct_field(parts, "unit")
    likely = "," if series.attrs.get(DECIMAL_COMMA) and cells.present(number).any() else "."
    values = read_numbers(pc.coalesce(number, text), counts, series, booleans=booleans, likely_decimal=likely)
    known = ~np.isnan(values)

    written = pc.if_else(known, written, None).to_pandas()
    keys = written.map(_unit_key, na_action="ignore")
    commonest = pd.Series(counts).groupby(keys).sum().sort_values(ascending=False, kind="stable").index
    groups = [(keys == key).to_numpy(bool, na_value=False) for key in commonest[:5]]
    units = {written[np.argmax(counts * group)]: np.append(group, False)[codes] for group in groups}
    values[keys.isin(commonest[5:]).to_numpy()] = np.nan  # so many units are words, as in an address
    unreadable = cells.present(text) & np.isnan(values)
    bare = known & keys.isna().to_numpy() & ~limit & (values != 0)
    percent = bool((known & cells.matches(text, "%") & keys.isna().to_numpy()).any())
    return Measures(
        np.append(values, np.nan)[codes],
        np.append(unreadable, False)[codes],
        units,
        np.append(bare, False)[codes],
        percent,
        "".join(cells.currencies(text, known)),
    )


def _unit_key(unit: str) -> str:
    """mg/l is mg/L, and "year" is "years", but MW is not mW."""
    if _MEGA.match(unit):
        return f"mega{cells.fold(unit[1:])}"
    key = cells.fold(unit).replace(" ", "").rstrip(".")
    return key.removesuffix("s") if len(key) > 2 and key.isalpha() else key
