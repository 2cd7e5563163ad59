"""Rows that a data set holds more than once."""

import warnings

import numpy as np
import pandas as pd
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.data.tables import TableEncoder
from bclightning.errors import DataWarning
from bclightning.synthesis.splits import Split


def content_of(loaded: Loaded) -> np.ndarray:
    """(rows, ...) numbers that are equal where a model would see the same. Copies may differ in an unused id."""
    if isinstance(loaded.rows, Tensor):
        return loaded.rows.numpy()
    if not isinstance(loaded.rows, pd.DataFrame):
        return loaded.rows.digests.numpy()
    counted = np.arange(len(loaded.rows)) if loaded.weights is None else np.flatnonzero(loaded.weights)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # each fit reads the columns again
        table = TableEncoder.fit(loaded.rows, counted, **loaded.column_kinds)
        columns = table.transform(loaded.rows)
    texts = [pd.factorize(pd.Series(cells))[0].astype(columns.dtype) for cells in table.texts(loaded.rows).values()]
    return np.column_stack([columns, *texts])


def warn_of_duplicates(content: np.ndarray, split: Split) -> None:
    """`content` has (rows, ...) numbers for all rows of the data."""
    frame = pd.DataFrame(content.reshape(len(content), -1), copy=False)
    hashes = pd.util.hash_pandas_object(frame, index=False)
    held_out = np.concatenate([split.val, split.test])
    if repeated := int(hashes.iloc[held_out].isin(hashes.iloc[split.train]).sum()):
        warnings.warn(
            f"{repeated:,} of {len(held_out):,} validation and test rows are duplicates of training rows, which can "
            "flatter the results. If they are the same cases, remove them or set data.group.",
            DataWarning,
            stacklevel=2,
        )
