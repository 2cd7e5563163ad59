"""Turn a column of class labels into codes."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bclightning.data.tables.columns import as_setting
from bclightning.data.tables.limits import MAX_CLASSES
from bclightning.data.tables.values import Level, as_levels, level_keys, lookalikes, name_cells
from bclightning.errors import DataWarning, InputError, listing


@dataclass(frozen=True)
class Labels:
    """Row `i` belongs to the class `names[codes[i]]`. Code 0 is the largest class, and the last code the rarest."""

    codes: np.ndarray
    names: list[Level]


def read_labels(series: pd.Series, *, exact: bool = False, most: int = MAX_CLASSES) -> Labels:
    """Code the classes by falling count, ties in sorted order.

    Spacing and a last full stop do not set labels apart. Letter case and the last zero of 1.10 do so only if `exact`.
    More than `most` classes are an error.
    """
    target = "The target" if series.name is None else f"The target column {series.name!r}"
    codes, values, names = as_levels(series, exact=exact)
    if len(names) <= 2 * most:
        plain = {key: name for key, name in zip(level_keys(names), names, strict=True) if isinstance(name, str)}
        stopped = {name: plain[key[:-1]] for key, name in plain.items() if key.endswith(".") and key[:-1] in plain}
        if stopped:
            message = f"{target} has {listing(stopped, 5)} with and without the full stop. Each is one class."
            warnings.warn(message, DataWarning, stacklevel=2)
            cells = np.array([*(stopped.get(str(name), name) for name in names), None], object)[codes]
            codes, values, names = as_levels(pd.Series(cells), exact=exact)
        if not exact and (alike := lookalikes(series)):
            remedy = f"If they differ, set data.categorical={as_setting(str(series.name or 'TARGET'))}."
            warnings.warn(
                f"{target} has {listing(alike)}, which count as one class. {remedy}", DataWarning, stacklevel=2
            )
    infinite = [code for code, key in enumerate(level_keys(values)) if key in ("inf", "-inf")]
    if (missing := np.isin(codes, [-1, *infinite])).any():
        raise InputError(
            f"{target} has no label in {missing.sum():,} of {len(codes):,} rows: {name_cells(series, missing)}. "
            "Fill them in or remove those rows. NA, null and ? count as empty, so a class needs another name."
        )
    if len(names) < 2:
        found = f"only one class, {listing(names)}, in its {len(codes):,} rows" if names else "no rows"
        raise InputError(f"{target} has {found}. Add rows of a second class, or choose another target column.")

    mostly_distinct = len(names) > max(2, len(codes) / 2)
    too_many = len(names) > most or (len(names) > 10 and mostly_distinct)
    fractional = any(isinstance(value, float) for value in values)
    numeric = not any(isinstance(value, str) for value in values)
    if numeric and (too_many or (fractional and (len(names) > 10 or mostly_distinct))):
        raise InputError(
            f"{target} looks continuous: it has {len(names):,} different numbers in {len(codes):,} rows, such as "
            f"{listing(names[:3])}. Cut it into classes at a threshold, or choose another target column."
        )
    if too_many:
        raise InputError(
            f"{target} has too many classes: {len(names):,} in {len(codes):,} rows, such as {listing(names[:3])}. "
            f"The limit is {most:,}, with several rows each. Merge classes, or choose another target column."
        )
    return Labels(codes, names)
