"""Rows that are in memory already, as a loader would give them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.data.tables import has_column, read_labels
from bclightning.data.tables.cells import fold
from bclightning.data.tables.columns import as_weights, column_list
from bclightning.data.tables.limits import check_shape
from bclightning.data.tables.times import as_times
from bclightning.errors import InputError


def load_arrays(X: Any, y: Any, name: str, kinds: Mapping[str, Sequence[str]], **roles: Any) -> Loaded:
    """`roles` are `group`, `split`, `time` and `weight`, each with a value for every row, matched by position."""
    frame = as_frame(X)
    given = {role: _column(values, role, len(frame)) for role, values in roles.items() if values is not None}
    target = _column(y, "y", len(frame))
    named = column_list(kinds.get("categorical", ()))
    # As for a file, naming the target among the categories keeps labels such as A and a apart.
    categorical = [name for name in named if fold(name) != fold(target.name) or has_column(frame, name)]
    labels = read_labels(target, exact=len(categorical) < len(named))
    # A file's cells are tidied into labels; here the user's own values come back.
    own = target.iloc[np.unique(labels.codes, return_index=True)[1]].tolist()
    return Loaded(
        name,
        "table",
        frame,
        labels.codes,
        own if all(isinstance(value, str | int | float) for value in own) else labels.names,
        split=given["split"].to_numpy() if "split" in given else None,
        groups=given["group"].to_numpy() if "group" in given else None,
        column_kinds={**kinds, "categorical": categorical},
        times=as_times(given["time"]) if "time" in given else None,
        weights=as_weights(given["weight"]) if "weight" in given else None,
    )


def as_frame(X: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A DataFrame under its own names. An array's rows are flattened, and its columns are `names`, or 1, 2, ..."""
    if isinstance(X, pd.DataFrame):
        frame = X.reset_index(drop=True).rename(columns=str)
        for position, kind in enumerate(frame.dtypes):
            if isinstance(kind, pd.SparseDtype):
                check_shape(*frame.shape)
                frame.isetitem(position, frame.iloc[:, position].sparse.to_dense())
        return frame
    array = _array(X)
    if not array.ndim or not array.size:
        raise InputError(f"X has shape {array.shape}. Pass an array or a DataFrame with a row for each case.")
    array = array.reshape(len(array), -1)
    if names is not None and len(names) != array.shape[1]:
        raise InputError(f"X has {array.shape[1]:,} columns, and the model was given {len(names):,}. Pass the same.")
    return pd.DataFrame(array, columns=names or [str(n + 1) for n in range(array.shape[1])], copy=False).infer_objects()


def _array(values: Any) -> np.ndarray:
    if sparse.issparse(values) or (isinstance(values, Tensor) and values.layout != torch.strided):
        check_shape(values.shape[0], math.prod(values.shape[1:]))
    if isinstance(values, Tensor):
        return values.detach().cpu().to_dense().numpy()
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def _column(values: Any, role: str, rows: int) -> pd.Series:
    if isinstance(values, str):
        raise InputError(f"{role} is the name {values!r}. Pass the values, as X.pop({values!r}) gives them.")
    if not isinstance(values, pd.Series):
        array = _array(values)
        if array.shape[1:] not in ((), (1,)) or not array.ndim:
            raise InputError(f"{role} has shape {array.shape}. Pass one value for each row of X.")
        values = pd.Series(array.ravel())
    if len(values) != rows:
        raise InputError(f"X has {rows:,} rows and {role} has {len(values):,}. They must match.")
    return values.reset_index(drop=True).rename(role if values.name is None else str(values.name))
