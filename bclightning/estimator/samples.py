"""What comes with each row: its label, its weight and its group."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.utils import _safe_indexing, check_X_y, indexable
from sklearn.utils.multiclass import check_classification_targets

from bclightning.errors import DataWarning, InputError
from bclightning.rows import Labelled, as_tensor, encode_labels
from bclightning.synthesis.copies import COMMON_SHARE, PROBED_ROWS

MOST_CHANCE_TIES = 0.01
"""A column is continuous if fewer than this share of its values recur in rows that differ elsewhere."""
COMMON_COPIES = 10
"""A row that recurs more often than this and than `COMMON_SHARE` is a common state, such as "no activity"."""
NOTED_SHARE = 0.2
"""The user is told if more than this share of a class are copies."""


class Weighed(NamedTuple):
    """What a user passed, without the rows of weight 0."""

    X: Any
    y: Any
    weights: np.ndarray | None
    groups: np.ndarray | None


def weighed(X: Any, y: Any, weights: Any, groups: Any = None) -> Weighed:
    """Drop the rows of weight 0 before anything reads them, so that no cell or label of theirs changes the model."""
    if weights is None and groups is None:
        return Weighed(X, y, None, None)
    X, y = indexable(X, y)
    count = X.shape[0] if hasattr(X, "shape") else len(X)
    weights = _checked_weights(weights, count)
    groups = None if groups is None else group_codes(groups, count)
    if weights is None or weights.all() or y is None:
        return Weighed(X, y, weights, groups)
    kept = np.flatnonzero(weights)
    groups = None if groups is None else groups[kept]
    return Weighed(_safe_indexing(X, kept), _safe_indexing(y, kept), weights[kept], groups)


def labelled(
    rows: np.ndarray, given: Weighed, estimator: Any, classes: np.ndarray | None = None
) -> tuple[Labelled, np.ndarray]:
    """The `rows` with their `given` labels and weights, and the classes that those labels index."""
    y = given.y
    if y is not None and np.asarray(y).dtype.kind == "O" and pd.isna(np.asarray(y)).any():
        encode_labels(y)  # counts the missing labels
    _, y = check_X_y(np.empty((len(rows), 1)), y, ensure_all_finite=False, estimator=estimator)
    if y.dtype.kind not in "biu":  # whole numbers always pass, and the check sorts them
        check_classification_targets(y)
    labels, classes = encode_labels(y, classes)
    weights = None if given.weights is None else as_tensor(given.weights)
    return Labelled(as_tensor(rows), labels, weights), classes


def group_codes(groups: Any, count: int) -> np.ndarray:
    """A number for each row's group. A row that names none is a group of its own."""
    names = np.asarray(groups, dtype=None if hasattr(groups, "dtype") else object)
    if names.shape not in ((count,), (count, 1)):
        raise InputError(f"groups has shape {names.shape}, but X has {count:,} rows. Pass one group for each row.")
    codes = pd.factorize(names.ravel())[0]
    return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)


def without_copies(data: Labelled, fewest: int) -> Labelled:
    """Turn the copies of a row into its weight: held out from its own copy, a row makes a model overconfident.

    Among discrete values equal rows arise by chance and are evidence, so such data is returned as it is; so is data
    that would be left with under `fewest` rows of a class. Weighted rows come back in an order of their own, so that
    it makes no difference whether weights or copies were given.
    """
    rows = data.values.numpy()
    labels = data.labels.numpy()
    probe = np.sort(rows[:: -(-len(rows) // PROBED_ROWS)], axis=0)
    key = rows[:, ((probe[1:] != probe[:-1]) & (probe[1:] % 1 != 0)).sum(0).argmax()]
    values, ranks, counts = np.unique(key, return_inverse=True, return_counts=True)
    tied = np.flatnonzero(counts[ranks] > 1)
    if not (len(tied) or data.weights is not None) or not (values % 1).any():
        return data
    if counts.max() > max(COMMON_COPIES, COMMON_SHARE * len(rows)):
        return data
    variants = np.zeros(len(rows), np.int64)
    variants[tied] = np.unique(rows[tied], axis=0, return_inverse=True)[1].ravel()
    _, first, position = np.unique(ranks * len(rows) + variants, return_index=True, return_inverse=True)
    if len(first) > (1 + MOST_CHANCE_TIES) * len(values) or (labels[first][position] != labels).any():
        return data
    weights = np.bincount(position, None if data.weights is None else data.weights.numpy()).astype(np.float64)
    left = np.bincount(labels[first])
    if left.min() < fewest or (len(first) == len(rows) and np.ptp(weights) == 0):
        return data
    if (left < (1 - NOTED_SHARE) * np.bincount(labels)).any():
        warnings.warn(
            f"{len(rows) - len(first):,} of the {len(rows):,} rows are identical to another. Copies add to a row's "
            "weight, but not to the evidence. If you oversampled, pass the original rows.",
            DataWarning,
            stacklevel=4,
        )
    return Labelled(data.values[first], data.labels[first], torch.from_numpy(weights))


def _checked_weights(weights: Any, count: int) -> np.ndarray | None:
    if weights is None:
        return None
    try:
        values = np.array(np.asarray(weights), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must be numbers ({error}). Pass one for each row.") from error
    values = np.full(count, values) if values.ndim == 0 else values
    if values.shape != (count,):
        raise InputError(f"sample_weight has shape {values.shape}, but X has {count:,} rows. Pass one for each row.")
    if wrong := int((~np.isfinite(values) | (values < 0)).sum()):
        raise InputError(f"{wrong:,} of {count:,} sample weights are negative, missing or infinite. Use 0 or more.")
    if not values.any():
        raise InputError("Every sample weight is zero. Give the rows to learn from a weight above zero.")
    return values
