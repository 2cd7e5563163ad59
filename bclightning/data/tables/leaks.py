"""Find the columns that would make a test look better than new rows will."""

from statistics import fmean

import numpy as np
import pandas as pd

from bclightning.data.tables.columns import as_setting, find_column
from bclightning.data.tables.drift import Survey, warn_of_columns
from bclightning.data.tables.encoder import TableEncoder
from bclightning.data.tables.features import NumberFeature

_NEARLY = 0.98  # the AUC of one column
_ROWS = 6000  # are enough to judge by, shared among the classes
_CHANCE = 4.5  # standard errors above an AUC of 0.5


def warn_of_leaks(frame: pd.DataFrame, encoder: TableEncoder, labels: np.ndarray, train_rows: np.ndarray) -> None:
    """Warn of each feature column that alone nearly gives the class, or that only follows the order of the rows.

    `labels` has a class for each row of `frame`. Only the rows at the positions `train_rows` are looked at.
    """
    rows = np.sort(np.asarray(train_rows))
    classes = pd.factorize(np.asarray(labels)[rows])[0]
    members = [np.flatnonzero(classes == code) for code in range(classes.max() + 1)]
    chosen = np.sort(np.concatenate([_evenly(some, max(_ROWS // len(members), 100)) for some in members]))
    sample = frame.iloc[rows[chosen]]
    spread = frame.iloc[_evenly(rows, _ROWS)]
    sampled = classes[chosen]
    own_names = {str(column): column for column in frame.columns}
    findings = []
    for name, feature in encoder.features.items():
        column = own_names[name] if name in own_names else find_column(frame, name, "the column")
        is_number = isinstance(feature, NumberFeature)
        values = feature.read(sample[column], Survey())
        follows = is_number and _follows_order(feature.read(spread[column], Survey()))
        if is_number and not follows and len(members) == 2 and _overlap(values, sampled == 1):
            continue
        auc = _auc_alone(values, sampled, ordered=is_number)
        remedy = f"leave it out with data.drop={as_setting(name)}"
        if follows:
            finding = (
                "follows the order of the rows, as a record number or a timestamp does"
                + (f", and alone gives an AUC of {auc:.2f}" if auc > 0.6 else "")
                + f". Unless the file is sorted by this measurement, {remedy}, or test on the latest rows by data.time."
            )
        elif auc >= _NEARLY:
            finding = f"alone nearly gives the class (AUC {auc:.3f}). If it is known only after the outcome, {remedy}."
        else:
            continue
        findings.append((name, finding))
    warn_of_columns(findings)


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    return items if len(items) <= most else items[np.linspace(0, len(items) - 1, most).astype(int)]


def _overlap(values: np.ndarray, positive: np.ndarray) -> bool:
    """A quick way to clear most columns: a quarter of each class lies within the middle half of the other."""
    first = np.sort(values[positive])
    second = np.sort(values[~positive])
    return all(
        ((one >= other[len(other) // 4]) & (one <= other[3 * len(other) // 4])).mean() > 0.25
        for one, other in ((first, second), (second, first))
    )


def _follows_order(values: np.ndarray) -> bool:
    """Whether nearly every step goes one way, which allows a counter to restart, or the ranks are the positions."""
    values = values[~np.isnan(values)]
    steps = np.sign(np.diff(values))
    moves = np.count_nonzero(steps)
    if moves < max(20, len(values) / 5):
        return False
    if abs(steps.sum()) >= 0.9 * moves:
        return True
    half = len(values) // 2
    apart = abs(np.sign(values[-half:] - values[:half]).mean()) > 0.8  # spares most columns the ranking
    return bool(apart and abs(np.corrcoef(_ranks(values), np.arange(len(values)))[0, 1]) > 0.98)


def _auc_alone(values: np.ndarray, classes: np.ndarray, *, ordered: bool) -> float:
    """The AUC of the column's own order, or of its bins' class rates in the other rows; 0.5 if chance could give it.

    With more than two classes it is the mean over them, each against the rest.
    """
    sizes = np.bincount(classes)
    if len(sizes) < 2 or not (judged := np.flatnonzero((sizes >= 5) & (len(classes) - sizes >= 5))).size:
        return 0.5
    known = ~np.isnan(values)
    bins = np.unique(values, return_inverse=True)[1]
    if ordered and bins.max() > 20:
        parts = [part for code in judged if len(part := values[known & (classes == code)])]
        edges = np.unique([np.quantile(part, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1]) for part in parts])
        bins = np.where(known, np.searchsorted(edges, values) + np.searchsorted(edges, values, "right") + 1, 0)
    folds = np.argsort(np.argsort(classes, kind="stable")) % 5
    counts = np.zeros((5, bins.max() + 1, len(sizes)))
    np.add.at(counts, (folds, bins, classes), 1 / sizes[classes])
    others = (counts.sum(axis=0) - counts + 1e-9)[folds, bins]
    rates = others / others.sum(axis=1, keepdims=True)
    scored = judged[:1] if len(sizes) == 2 else judged
    auc = fmean(_auc(rates[:, code], classes == code) for code in scored)
    if ordered and len(sizes) == 2:
        auc = max(auc, 0.5 + abs(_auc(np.where(known, values, -np.inf), classes == 1) - 0.5))
    rarest = sizes[judged].min()
    error = np.sqrt((len(classes) + 1) / (12 * rarest * (len(classes) - rarest)))
    return auc if auc - 0.5 > _CHANCE * error else 0.5


def _auc(scores: np.ndarray, positive: np.ndarray) -> float:
    count = positive.sum()
    return (_ranks(scores)[positive].mean() - (count + 1) / 2) / (len(positive) - count)


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank().to_numpy()
