"""What scikit-learn's users pass as X, as a dense matrix: arrays, sparse matrices and DataFrames as they are."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype, is_object_dtype, is_scalar, is_string_dtype
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from bclightning.data.tables import TableEncoder
from bclightning.data.tables.features import NumberFeature
from bclightning.data.tables.limits import check_shape
from bclightning.errors import DataWarning, InputError, listing
from bclightning.generators.containers import dense_columns

MEDIAN_ROWS = 4096
_CHECKS: dict[str, Any] = {"dtype": (np.float64, np.float32), "accept_sparse": "csr"}
_LEFT_OUT = {"identifier": "an identifier", "date": "a date", "text": "free text", "vectors": "lists or vectors"}


class TableEstimator(BaseEstimator):
    """An estimator that takes numbers as they are, and any other DataFrame through a `TableEncoder`."""

    encoder_: TableEncoder | None
    _medians: np.ndarray | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than some settings and attributes."""
        added = {"encoder_": None, "_medians": None} if "n_features_in_" in state else {}
        super().__setstate__(added | state)

    def _read_training(self, X: Any) -> np.ndarray:
        X = without_sparse_columns(X)
        self._medians = None
        self.encoder_ = fit_encoder(X, stacklevel=4)
        if self.encoder_ is not None:
            validate_data(self, X, skip_check_array=True)
            return encode(self.encoder_, X)
        rows = dense(validate_data(self, X, **_CHECKS))
        if isinstance(X, pd.DataFrame):
            self._medians = np.median(rows[:: -(-len(rows) // MEDIAN_ROWS)], axis=0)
        return rows

    def _read(self, X: Any) -> Any:
        """New rows in the columns of the training matrix. Sparse ones stay sparse."""
        X = without_sparse_columns(X)
        if self.encoder_ is not None:
            return encode(self.encoder_, X)
        if self._medians is None or not isinstance(X, pd.DataFrame):
            return validate_data(self, X, reset=False, **_CHECKS)
        rows = dense(validate_data(self, X, reset=False, ensure_all_finite="allow-nan", **_CHECKS))
        if (missing := np.isnan(rows)).any():
            gaps = f"The columns {listing(X.columns[missing.any(0)])} have missing values, and had none in training"
            warnings.warn(f"{gaps}. They take the training median.", DataWarning, stacklevel=4)
            rows = np.where(missing, self._medians, rows)
        return rows


def fit_encoder(X: Any, stacklevel: int) -> TableEncoder | None:
    """For durations, and a DataFrame of more than numbers. One of numbers with gaps loses no filled column."""
    if _is_duration_matrix(X):
        X = pd.DataFrame(X)
    if not isinstance(X, pd.DataFrame) or X.empty:
        return None
    kinds = X.dtypes.tolist()
    numbers = all(is_numeric_dtype(kind) or _spells_numbers(X.iloc[:, k]) for k, kind in enumerate(kinds))
    if numbers and not X.isna().to_numpy().any():
        return None
    frame = prepared(X)
    categorical = [name for name, kind in frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype)]
    numeric = frame.columns[frame.notna().any().to_numpy()].tolist() if numbers else []
    with _in_python():
        encoder = TableEncoder.fit(frame, np.arange(len(frame)), categorical=categorical, numeric=numeric)
    if unused := [(name, kind) for name, kind in encoder.kinds.items() if name not in encoder.features]:
        named = ", ".join(f"{name!r} ({_LEFT_OUT.get(kind, kind)})" for name, kind in unused)
        remedy = "derive a measurement from it or give it the dtype 'category'"
        if all(kind == "vectors" for _, kind in unused):
            remedy = "give each of its entries a column, as pd.DataFrame(X[name].tolist()) does"
        warnings.warn(
            f"Columns are left out: {named}. Drop them to say so. To use one, {remedy}.",
            DataWarning,
            stacklevel=stacklevel,
        )
    return encoder


def encode(encoder: TableEncoder, X: Any) -> np.ndarray:
    """The encoder's matrix, with numbers back in their own units, so that coefficients are in those too."""
    if not isinstance(X, pd.DataFrame):
        cells = X if _is_duration_matrix(X) else np.asarray(X, dtype=object)
        if cells.ndim != 2 or cells.shape[1] != len(encoder.kinds):
            raise InputError(
                f"X has shape {cells.shape}, but the model was fitted on a DataFrame with the {len(encoder.kinds):,} "
                f"columns {listing(encoder.kinds)}. Pass a DataFrame like it."
            )
        X = pd.DataFrame(cells, columns=list(encoder.kinds)).infer_objects()
    with _in_python():
        rows = encoder.transform(prepared(X)).astype(np.float64)
    start = 0
    for feature in encoder.features.values():
        if isinstance(feature, NumberFeature):
            rows[:, start] = rows[:, start] * feature.scale + feature.mean
        start += len(feature.names)
    return rows


def dense(rows: Any) -> np.ndarray:
    if not sparse.issparse(rows):
        return rows
    check_shape(*rows.shape)
    return rows.toarray()


def _is_duration_matrix(X: Any) -> bool:
    """scikit-learn would read it as ticks, whose length depends on the array's resolution."""
    return isinstance(X, np.ndarray) and X.dtype.kind == "m" and X.ndim == 2


def _spells_numbers(column: pd.Series) -> bool:
    if not (is_object_dtype(column.dtype) or is_string_dtype(column.dtype)):
        return False
    if not all(map(is_scalar, column.dropna()[:1])):  # NumPy would read a vector of one entry as a number
        return False
    try:
        column.dropna().astype(np.float64)
    except (TypeError, ValueError):
        return False
    return True


def prepared(X: pd.DataFrame | np.ndarray) -> pd.DataFrame:
    """As a frame with text for names, seconds for durations and no sparse columns."""
    frame = _dense_frame(X if isinstance(X, pd.DataFrame) else pd.DataFrame(X))
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind == "m":
            frame.isetitem(position, frame.iloc[:, position].dt.total_seconds())
    return frame


def without_sparse_columns(X: Any) -> Any:
    """scikit-learn reads a frame as a sparse matrix only if all its columns are sparse numbers around 0."""
    if not isinstance(X, pd.DataFrame):
        return X
    return X if all(map(_is_sparse_around_zero, X.dtypes)) else _dense_frame(X)


def _is_sparse_around_zero(kind: Any) -> bool:
    if not isinstance(kind, pd.SparseDtype) or pd.isna(kind.fill_value):
        return False
    return kind.subtype.kind in "biuf" and kind.fill_value == 0


def _dense_frame(frame: pd.DataFrame) -> pd.DataFrame:
    if not any(isinstance(kind, pd.SparseDtype) for kind in frame.dtypes):
        return frame
    check_shape(*frame.shape)
    return dense_columns(frame)


@contextmanager
def _in_python() -> Iterator[None]:
    """The encoder's remedies are options of the commands."""
    try:
        yield
    except InputError as error:
        if " data." not in str(error):
            raise
        raise InputError(
            f"{error} In a DataFrame, pd.to_numeric(errors='coerce'), astype('category') and drop(columns=) do that."
        ) from None
