"""From the X of `fit_resample` to numbers, and from synthetic numbers back to its own container and types.

A model's table encoder cannot serve here: it rounds to float32, rereads text and leaves out names and dates.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from bclightning.errors import DataWarning, InputError, listing
from bclightning.rows import as_tensor

MOST_LEVELS = 64
"""A column with more values that are not numbers holds names or free text, which are copied and not generated."""


class Drawn(NamedTuple):
    """The synthetic rows of one class."""

    rows: np.ndarray
    members: np.ndarray
    """Positions of the class's real rows."""
    templates: np.ndarray
    """For each synthetic row, the real row that fills in what is not generated."""


class Container(Protocol):
    def take(self, positions: np.ndarray, lent: bool = False) -> Any:
        """Rows as numbers. Categories lend no spread, so with `lent` they are 0."""

    def extended(self, parts: Sequence[Drawn], rng: np.random.Generator) -> Any:
        """The real rows as they came, then the synthetic ones."""


def container(X: Any, labels: np.ndarray) -> Container:
    X = X if isinstance(X, pd.DataFrame | Tensor) or sparse.issparse(X) else np.asarray(X)
    if X.shape[:1] != labels.shape:
        raise InputError(f"X has shape {tuple(X.shape)}, and y {len(labels):,} labels. Pass one label for each row.")
    mixed = isinstance(X, np.ndarray) and X.ndim == 2 and (X.dtype.kind not in "iuf" or pd.isna(X).any())
    return _Table(X, labels) if mixed or isinstance(X, pd.DataFrame) else _Numbers(X)


def dense_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with each sparse column filled in, whatever its fill value."""
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    if not any(isinstance(column.dtype, pd.SparseDtype) for column in columns):
        return frame
    arrays = [np.asarray(one) if isinstance(one.dtype, pd.SparseDtype) else one.array for one in columns]
    return pd.DataFrame(dict(enumerate(arrays)), frame.index).set_axis(frame.columns, axis=1)


class _Numbers:
    """An array, a tensor or a sparse matrix."""

    def __init__(self, X: Any) -> None:
        self.X = X
        self._readable = X.tocsr() if sparse.issparse(X) else X

    def take(self, positions: np.ndarray, lent: bool = False) -> Tensor:
        rows = self._readable[positions]
        rows = as_tensor(rows.toarray() if sparse.issparse(rows) else rows)
        return rows if rows.is_floating_point() or rows.itemsize < 4 else rows.cpu().double()

    def extended(self, parts: Sequence[Drawn], rng: np.random.Generator) -> Any:
        X = self.X
        if isinstance(X, Tensor):
            like = np.dtype(float) if X.is_floating_point() else X[:0].cpu().numpy().dtype
            tensors = [torch.from_numpy(_as_type(part.rows, like)).to(X.dtype).to(X.device) for part in parts]
            return torch.cat([X, *tensors])
        added = [_as_type(part.rows, X.dtype) for part in parts]
        if sparse.issparse(X):
            return sparse.vstack([X, *map(type(X), added)], X.format)
        return np.concatenate([X, *added])


class _Table:
    """Numbers stay numbers, and categories become 0/1 columns. So does whether a number is missing."""

    def __init__(self, X: pd.DataFrame | np.ndarray, labels: np.ndarray) -> None:
        self.X = X
        self.frame = dense_columns(X) if isinstance(X, pd.DataFrame) else pd.DataFrame(X, dtype=X.dtype)
        self.numbers: dict[int, np.ndarray] = {}
        self.types: dict[int, Any] = {}
        self.codes: dict[int, np.ndarray] = {}
        nested = []
        for j, name in enumerate(self.frame.columns):
            column = self.frame.iloc[:, j].infer_objects()
            if _holds_collections(column):
                nested.append(name)
            else:
                self._read(j, column, labels)
        held = f"The columns {listing(nested)} hold lists or vectors"
        remedy = "To generate a vector, give each of its entries a column."
        if not self.numbers and not self.codes:
            cause = f"X has no column of numbers, or of at most {MOST_LEVELS} categories"
            raise InputError(f"{cause}. {held}. {remedy}" if nested else f"{cause}. Encode it first.")
        if nested:
            warnings.warn(f"{held}, which are copied from real rows. {remedy}", DataWarning, stacklevel=5)
        # Beside 0/1 columns, numbers need a like scale. Dividing by a power of two loses no digit.
        deviations = {j: values.std() if self.codes else 1 for j, values in self.numbers.items()}
        self.scales = {j: 2 ** np.round(np.log2(sd)) if 0 < sd < np.inf else 1 for j, sd in deviations.items()}

    def _read(self, j: int, column: pd.Series, labels: np.ndarray) -> None:
        if pd.api.types.is_any_real_numeric_dtype(column):
            values = pd.Series(column.to_numpy(np.float64, na_value=np.nan))
            if pd.api.types.is_integer_dtype(column) and values.abs().max() >= 2**53:
                return  # codes, which float64 would change
            if (missing := values.isna()).any():
                self.codes[j] = missing.to_numpy(np.int64)
                values = values.fillna(values.groupby(labels).transform("median")).fillna(values.median()).fillna(0)
            self.numbers[j] = values.to_numpy()
            self.types[j] = column.dtype
        elif column.dtype.kind not in "mM":
            codes, levels = pd.factorize(column, use_na_sentinel=False)
            if len(levels) <= MOST_LEVELS:
                self.codes[j] = codes

    def take(self, positions: np.ndarray, lent: bool = False) -> np.ndarray:
        numbers = [values[positions] / self.scales[j] for j, values in self.numbers.items()]
        levels = [np.eye(codes.max() + 1)[codes[positions]] * (not lent) for codes in self.codes.values()]
        return np.column_stack([*numbers, *levels])

    def extended(self, parts: Sequence[Drawn], rng: np.random.Generator) -> Any:
        frame = pd.concat([self.frame, *(self._decoded(part, rng) for part in parts)], ignore_index=True)
        if not isinstance(self.X, pd.DataFrame):
            return frame.to_numpy(self.X.dtype, copy=True)
        for j, kind in enumerate(self.X.dtypes):
            if isinstance(kind, pd.SparseDtype):
                frame.isetitem(j, pd.arrays.SparseArray(frame.iloc[:, j].to_numpy(), dtype=kind))
        return frame

    def _decoded(self, part: Drawn, rng: np.random.Generator) -> pd.DataFrame:
        frame = self.frame.iloc[part.templates].reset_index(drop=True)
        start = len(self.numbers)
        columns = {}
        for j, codes in self.codes.items():
            # One of the class's own levels, in proportion to its column, and for each a real row that has it.
            levels, first = np.unique(codes[part.members], return_index=True)
            cumulative = part.rows[:, start + levels].clip(1e-12).cumsum(1)
            drawn = (cumulative < rng.random((len(frame), 1)) * cumulative[:, -1:]).sum(1)
            holders = part.members[first][drawn]
            columns[j] = self.frame.iloc[holders, j].reset_index(drop=True)
            start += codes.max() + 1
        for values, (j, kind) in zip(part.rows.T, self.types.items(), strict=False):
            plain = np.dtype(getattr(kind, "numpy_dtype", kind))
            numbers = pd.Series(_as_type(values * self.scales[j], plain), dtype=self.frame.dtypes.iloc[j])
            columns[j] = numbers.mask(columns[j].isna(), columns[j]) if j in columns else numbers
        for j, column in columns.items():
            frame.isetitem(j, column)
        return frame


def _holds_collections(column: pd.Series) -> bool:
    """Whether cells are lists, arrays, dicts or the like. A few distinct tuples are levels."""
    if column.dtype != object and getattr(column.dtype, "type", None) not in (list, dict):
        return False
    if not any(map(pd.api.types.is_list_like, column)):
        return False
    try:
        return len(set(column.dropna())) > MOST_LEVELS
    except TypeError:
        return True


def _as_type(values: np.ndarray, kind: np.dtype) -> np.ndarray:
    """Whole numbers are rounded, and do not wrap around."""
    if kind.kind == "b":
        return values > 0.5
    if kind.kind in "iu":
        values = values.round().clip(np.iinfo(kind).min, min(np.iinfo(kind).max, 2**62))
    return values.astype(kind, copy=False)
