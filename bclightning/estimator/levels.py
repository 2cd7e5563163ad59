"""Which columns of a matrix are the levels of one category."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from bclightning.errors import InputError


def detect_groups(rows: np.ndarray, known: Sequence[Sequence[int]] = ()) -> list[list[int]]:
    """The `known` groups, and every run of other 0/1 columns in which no row has two 1s, be it a single column.

    Runs with a 1 in every row are found first, so that one with a dropped level cannot take their columns.
    """
    free = np.array(_binary(rows[:64]).all(0))
    free[[column for group in known for column in group]] = False
    ones = {}
    for column in np.flatnonzero(free).tolist():
        if _binary(values := np.ascontiguousarray(rows[:, column])).all():
            ones[column] = np.flatnonzero(values > 0.5)
    groups = [list(group) for group in known]
    for complete in (True, False):
        for start in list(ones):
            covered = np.zeros(len(rows), bool)
            run: list[int] = []
            while (found := ones.get(start + len(run))) is not None and not covered[found].any():
                covered[found] = True
                run.append(start + len(run))
            if covered.any() and covered.all() == complete:
                groups.append(run)
                for column in run:
                    del ones[column]
    return sorted(groups)


def checked_groups(groups: Any, rows: np.ndarray) -> list[list[int]]:
    """A user's `one_hot_groups`, if they are that in `rows`."""
    try:
        listed = [list(group) for group in groups]
    except TypeError:
        listed = [[None]]
    columns = [column for group in listed for column in group]
    valid = all(isinstance(c, Integral) and c in range(rows.shape[1]) for c in columns)
    if not valid or len(set(columns)) < len(columns):
        raise InputError(
            f"one_hot_groups is {groups!r}. Use 'auto', or lists of column positions below {rows.shape[1]:,} in which "
            "none comes twice, such as [[0, 1, 2], [5, 6]]."
        )
    for group in listed:
        block = rows[:, group]
        if wrong := int((~_binary(block).all(1) | (block.sum(1) > 1.5)).sum()):
            raise InputError(
                f"The columns {group} of one_hot_groups are not one-hot in {wrong:,} of {len(rows):,} rows. They must "
                "hold 0 and at most one 1, so do not scale them first."
            )
    return [[int(column) for column in group] for group in listed if group]


def _binary(values: np.ndarray) -> np.ndarray:
    return abs(values - (values > 0.5)) < 1e-6
