"""Marks of the rows and groups that a job's models have seen, so that `evaluate` can tell when they come again.

They are kept in the job's folder and never in a model's, which gets passed on: short identifiers can be found again
from their hashes, by trying them all.
"""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from torch import Tensor

from bclightning.data.tables.cells import fold
from bclightning.files import write_bytes
from bclightning.jobs.result import JobResult
from bclightning.models.preprocessing import Preprocessing

SEEN_FILE = "seen.npz"

_GROUPS = "groups"
_SHARED = "rows"
_DIRECTIONS = 16
_TOLERANCE = 0.003
"""A network's features differ between devices and batch sizes by less than this share of their spread."""


def row_marks(steps: Preprocessing, features: Tensor) -> np.ndarray:
    """(rows,) hashes of a table's columns, or the (rows, 16) projections of features that are subject to rounding."""
    values = features.numpy(force=True)
    if steps.table is not None and len(steps.table.feature_names) == values.shape[1]:
        return pd.util.hash_pandas_object(pd.DataFrame(values, copy=False), index=False).to_numpy()
    return values @ np.random.RandomState(0).standard_normal((values.shape[1], _DIRECTIONS)).astype(np.float32)


def save_seen(folder: Path, result: JobResult) -> None:
    """Of the rows that the saved models were fitted or chosen on."""
    split = result.partition.split
    rows = np.concatenate([split.train, split.val])
    encodings = {id(one.encoded): one.encoded for one in result.fitted.values()}
    found = {key: row_marks(one.preprocessing, one.features)[rows] for key, one in encodings.items()}
    marks: dict[str, Any] = {f"{_SHARED} of {method}": found[id(one.encoded)] for method, one in result.fitted.items()}
    if len(found) == 1:
        marks = {_SHARED: next(iter(found.values()))}
    if (groups := result.partition.loaded.groups) is not None:
        marks[_GROUPS] = _group_marks(pd.Series(groups[rows]).dropna().drop_duplicates())
    np.savez(buffer := io.BytesIO(), **marks)
    write_bytes(folder / SEEN_FILE, buffer.getvalue())


class Seen:
    """What one model of a job has seen. Each answer is None where the job's folder does not tell."""

    def __init__(self, job: Path, method: str) -> None:
        marks: Mapping[str, np.ndarray] = {}
        try:
            with (job / SEEN_FILE).open("rb") as file:
                marks = dict(np.load(file))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            pass
        self._rows = marks.get(f"{_SHARED} of {method}", marks.get(_SHARED))
        self._groups = marks.get(_GROUPS)

    def rows_among(self, marks: np.ndarray) -> int | None:
        """How many of these `row_marks` it has seen."""
        if self._rows is None or self._rows.shape[1:] != marks.shape[1:]:
            return None
        if marks.ndim == 1:
            return int(np.isin(marks, self._rows).sum())
        reach = _TOLERANCE * float(self._rows.std(0).mean())
        distances, _ = KDTree(self._rows).query(marks, p=np.inf, distance_upper_bound=reach)
        return int(np.isfinite(distances).sum())

    def groups_among(self, groups: pd.Series) -> int | None:
        """How many different ones of these it has seen."""
        if self._groups is None:
            return None
        return int(np.isin(_group_marks(groups.dropna().drop_duplicates()), self._groups).sum())


def _group_marks(groups: pd.Series) -> np.ndarray:
    """The same for 7, 7.0 and "7"."""
    names = [fold(int(name) if isinstance(name, float) and name.is_integer() else name) for name in groups.tolist()]
    return pd.util.hash_array(np.array(names, object))
