"""The metrics of a classifier: the one core behind a job's test scores and `evaluate`."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from bclightning.scoring.estimates import effective_count
from bclightning.scoring.predictions import Predictions, log_odds
from bclightning.scoring.resampled import CalibrationLine, Cases, Means, Ranking

METRICS = (
    "balanced_bce",
    "roc_auc",
    "average_precision",
    "balanced_accuracy",
    "g_mean",
    "brier",
    "recall",
    "precision",
    "accuracy",
    "f1",
    "f_beta",
    "mcc",
    "fowlkes_mallows",
    "jaccard",
    "specificity",
    "npv",
    "calibration_slope",
    "calibration_intercept",
)
"""In the order of results.csv."""

DEFAULT_BETA = 2.0
NEED_TWO_CLASSES = ("balanced_bce", "balanced_accuracy", "g_mean", "mcc")
"""These are not reported for rows of a single class."""

_OF_ALL_CLASSES = ("balanced_bce", "balanced_accuracy", "g_mean", "accuracy", "mcc")
_ZERO_IF_UNDEFINED = ("recall", "precision", "f1", "f_beta", "fowlkes_mallows", "jaccard", "specificity", "npv")


class Scores:
    """Every metric of one model on some rows, for each class and each resample.

    Args:
        counts: (units, resamples) how often each unit is drawn. The first column holds ones, for the rows as they are.
        positive: With two classes, the one that recall, precision and the like are of.
        beta: Of `f_beta`.

    Attributes:
        means: The two metrics that are means over rows, `balanced_bce` and `brier`.
        actual, called: (classes, units) the weight of each class's rows, and of the rows that are given it.
        present: The classes that have rows.
    """

    @np.errstate(divide="ignore", invalid="ignore")
    def __init__(
        self, predictions: Predictions, cases: Cases, counts: np.ndarray, positive: int = 1, beta: float = DEFAULT_BETA
    ) -> None:
        self.counts = counts
        self._cases = cases
        self._predicted = predictions.predicted
        size = predictions.classes
        self._scored = [positive] if size == 2 else list(range(size))
        self.actual = cases.sums_by(cases.labels, size)
        self.called = cases.sums_by(predictions.predicted, size)
        losses = -predictions.log_probabilities[np.arange(len(cases.labels)), cases.labels]
        squares = np.stack([cases.sums((predictions.risks[:, c] - (cases.labels == c)) ** 2) for c in range(size)])
        self.means = {
            "balanced_bce": Means(cases.sums_by(cases.labels, size, losses), self.actual),
            "brier": Means(squares, cases.sums(1.0)[None]),
        }
        actual = self.actual @ counts
        self.present = np.flatnonzero(actual[:, 0]).tolist()
        hits = cases.sums_by(cases.labels, size, predictions.predicted == cases.labels) @ counts
        self._values = {name: means.at(counts) for name, means in self.means.items()}
        self._values |= _from_confusion(hits, actual, self.called @ counts, beta)
        curves = np.full((4, size, counts.shape[1]), np.nan)
        for label in self._scored:
            curves[:2, label] = Ranking(cases, label, predictions.ranks[:, label]).at(counts)
            curves[2:, label] = CalibrationLine(cases, label, predictions.risks[:, label]).at(counts)
        names = ("roc_auc", "average_precision", "calibration_slope", "calibration_intercept")
        self._values |= dict(zip(names, curves, strict=True))

    def classes_of(self, metric: str, among: Sequence[int] | None = None) -> list[int]:
        """The classes that a metric is the mean over: those for which it is defined, `among` the given ones."""
        if among is None:
            among = range(len(self._values[metric])) if metric in _OF_ALL_CLASSES else self._scored
        if metric == "brier":
            return list(among)
        known = ~np.isnan(self._values[metric][:, 0])
        if metric in _OF_ALL_CLASSES or (metric in ("precision", "fowlkes_mallows") and len(among) > 1):
            known = np.isin(np.arange(len(known)), self.present)  # a class that is never predicted has a precision of 0
        return [label for label in among if known[label]]

    def rows_behind(self, metric: str, label: int) -> float:
        """The equal rows that a class's recall, specificity, precision or NPV is a share of. Of others, infinity."""
        own = self._cases.labels == label
        called = self._predicted == label
        rows = {"recall": own, "specificity": ~own, "precision": called, "npv": ~called}.get(metric)
        return math.inf if rows is None else effective_count(self._cases.weights[rows])

    def mean(self, metric: str, classes: Sequence[int]) -> np.ndarray:
        """(resamples,) means over `classes`. Where one of several is not drawn, it keeps its value."""
        values = self._values[metric][list(classes)]
        if not len(values):
            return np.full(values.shape[1], np.nan)
        if len(values) > 1:
            first = np.nan_to_num(values[:, :1]) if metric in _ZERO_IF_UNDEFINED else values[:, :1]
            values = np.where(np.isnan(values), first, values)
        return values.mean(0)


def classification_metrics(
    logits: Tensor,
    labels: Tensor,
    minority: int = 1,
    beta: float = DEFAULT_BETA,
    *,
    weights: Tensor | None = None,
    predicted: Tensor | None = None,
    risk_logits: Tensor | None = None,
) -> dict[str, float]:
    """Each of `METRICS` for (rows, classes) logits.

    With two classes, one-class figures (recall, precision, ...) are those of `minority`; with more, they are
    means over the classes. Fowlkes-Mallows is the classification form, sqrt(precision · recall).

    Args:
        predicted: Each row's class. By default it is the most probable one.
        risk_logits: The logits at the real prevalence, if `logits` are for balanced classes. The Brier score and the
            calibration slope and intercept are of these.
    """
    predictions = Predictions.from_logits(logits, risk_logits, predicted)
    scores = Scores(predictions, _cases(labels, weights), np.ones((1, 1)), minority, beta)
    values = {name: float(scores.mean(name, scores.classes_of(name))[0]) for name in METRICS}
    return values | {name: float(np.nan_to_num(values[name])) for name in _ZERO_IF_UNDEFINED}


@np.errstate(divide="ignore", invalid="ignore")
def ranking_metrics(
    logits: Tensor, labels: Tensor, minority: int = 1, weights: Tensor | None = None
) -> dict[str, float]:
    """The `roc_auc` and `average_precision` of `classification_metrics`, at a fraction of its cost."""
    odds = log_odds(logits.detach().cpu().double()).numpy()
    cases = _cases(labels, weights)
    scored = [minority] if odds.shape[1] == 2 else range(odds.shape[1])
    values = np.hstack([Ranking(cases, label, odds[:, label]).at(np.ones((1, 1))) for label in scored])
    roc_auc, average_precision = np.nansum(values, 1) / np.isfinite(values).sum(1)
    return {"roc_auc": float(roc_auc), "average_precision": float(average_precision)}


def _cases(labels: Tensor, weights: Tensor | None) -> Cases:
    return Cases.whole(labels.cpu().numpy(), None if weights is None else weights.cpu().double().numpy())


def _from_confusion(hits: np.ndarray, actual: np.ndarray, called: np.ndarray, beta: float) -> dict[str, np.ndarray]:
    """From each class's (classes, resamples) weight of rows that are caught, that are its own, and that it is given."""
    total = actual.sum(0)
    recall = hits / actual
    others = total - actual
    passed = total - called
    rightly_passed = (others - called + hits).clip(0, np.minimum(others, passed))
    spread = (total**2 - (called**2).sum(0)) * (total**2 - (actual**2).sum(0))
    overall = {
        "accuracy": hits.sum(0) / total,
        "g_mean": np.exp(np.log(np.where(actual > 0, recall, 1)).sum(0) / (actual > 0).sum(0)),
        "mcc": np.where(spread > 0, (hits.sum(0) * total - (actual * called).sum(0)) / np.sqrt(spread), 0),
    }
    return {name: np.broadcast_to(values, hits.shape) for name, values in overall.items()} | {
        "recall": recall,
        "balanced_accuracy": recall,
        "precision": hits / called,
        "specificity": rightly_passed / others,
        "npv": rightly_passed / passed,
        "f1": 2 * hits / (actual + called),
        "f_beta": (1 + beta**2) * hits / (beta**2 * actual + called),
        "fowlkes_mallows": hits / np.sqrt(actual * called),
        "jaccard": hits / (actual + called - hits),
    }
