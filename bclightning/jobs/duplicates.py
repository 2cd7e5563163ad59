"""Rows that a data set holds more than once."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.data.tables import TableEncoder
from bclightning.errors import DataWarning
from bclightning.synthesis.copies import find_copies, joined_by_copies
from bclightning.synthesis.splits import Split, unit_numbers


class Duplicates:
    """Which rows are copies, as a model would see them: they may differ in a column that is not used, such as an id.

    Rows that are identical by nature, as in a table of a few categories, are no copies. See `find_copies`.

    Args:
        split: The user's own. Its training rows then say how a table is read, and its test rows have no say in `first`.

    Attributes:
        first: For each row the position of its first copy, which may be itself.
    """

    def __init__(self, loaded: Loaded, split: Split | None = None) -> None:
        everything = np.arange(len(loaded.labels))
        self._loaded = loaded
        self._content = _content(loaded, everything if split is None else split.train)
        self._first_of_all = self._first_among(everything)
        self.first = self._first_of_all if split is None else self._first_among(np.delete(everything, split.test))

    def units(self) -> np.ndarray:
        """A number for each row, shared by those that a split must keep together: a group's, and copies."""
        groups = None if self._loaded.groups is None else unit_numbers(len(self.first), self._loaded.groups)
        units = joined_by_copies(groups, self.first, self._loaded.labels)
        return unit_numbers(len(self.first), units)

    def unseen_validation(self, split: Split) -> np.ndarray:
        """The validation rows without those that copy a training row. A class that has no others keeps them."""
        labels = self._loaded.labels[split.val]
        unseen = ~np.isin(self.first[split.val], self.first[self._loaded.counted(split.train)])
        judged = self._loaded.labels[self._loaded.counted(split.val[unseen])]
        return split.val[unseen | ~np.isin(labels, judged)]

    def warn(self, splits: Sequence[Split]) -> None:
        """Of the copies that one split or several folds part, or else of those that no group explains."""
        first = self._first_of_all
        trained_on = np.concatenate(
            [np.isin(first[np.r_[val, test]], first[self._loaded.counted(train)]) for train, val, test in splits]
        )
        units = unit_numbers(len(first), self._loaded.groups)
        if parted := int(trained_on.sum()):
            message = (
                f"{parted:,} of {len(trained_on):,} validation and test rows are duplicates of training rows. Such "
                "validation rows are left out where their class has others, but test rows can flatter the results."
            )
        elif repeated := int((units != units[first]).sum()):
            message = (
                f"{repeated:,} of {len(first):,} rows are duplicates of other rows. No model is tested on a copy of "
                "its training rows, but each copy counts in its loss and its scores."
            )
        else:
            return
        warnings.warn(f"{message} If they are the same cases, remove them.", DataWarning, stacklevel=2)

    def _first_among(self, rows: np.ndarray) -> np.ndarray:
        first = np.arange(len(self._content))
        content = self._content if len(rows) == len(first) else self._content[rows]
        if (found := find_copies(content, self._loaded.labels[rows], cautious=False)) is not None:
            first[rows] = rows[found]
        return first


def _content(loaded: Loaded, learnt_from: np.ndarray) -> np.ndarray:
    """(rows, ...) numbers that are equal where a model would see the same."""
    if isinstance(loaded.rows, Tensor):
        return loaded.rows.numpy()
    if not isinstance(loaded.rows, pd.DataFrame):
        return _as_bytes(loaded.rows.digests.numpy())
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # each fit reads the columns again
        table = TableEncoder.fit(loaded.rows, loaded.counted(learnt_from), **loaded.column_kinds)
        columns = np.nan_to_num(table.values(loaded.rows), copy=False, nan=np.inf)  # so that missing equals missing
    texts = [_as_bytes(pd.util.hash_array(np.array(cells, object))) for cells in table.texts(loaded.rows).values()]
    return np.column_stack([columns, *texts]) if texts else columns


def _as_bytes(digests: np.ndarray) -> np.ndarray:
    """(rows, 8). In one column, a digest that recurs would pass for a frequent value, and so for chance."""
    return np.ascontiguousarray(digests).view(np.uint8).reshape(len(digests), -1)
