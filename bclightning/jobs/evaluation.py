"""Scoring a job's models on the test rows, by the same metrics as the evaluate command."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bclightning.jobs.encoded import Encoded
from bclightning.jobs.fitted import FittedMethod
from bclightning.jobs.row_scores import RowScores
from bclightning.objective import sample_losses
from bclightning.scoring.estimates import effective_count
from bclightning.scoring.metrics import NEED_TWO_CLASSES, classification_metrics, ranking_metrics
from bclightning.scoring.repeats import sampling_record
from bclightning.scoring.selection import Estimate, balanced_mean


class Evaluation:
    """Every method's scores on one test set, or on all folds together.

    Args:
        encoded: Gives the rows' labels and weights, and their units: the rows of a group, or copies of one row.
        scores: Each method's, for the same rows.
    """

    def __init__(self, encoded: Encoded, scores: Mapping[str, RowScores]) -> None:
        self.encoded = encoded
        self.partition = encoded.partition
        self.scores = scores
        self.rows = next(iter(scores.values())).rows.numpy()
        self.labels = self.partition.labels_of(self.rows)
        self.weights = self.partition.weights_of(self.rows)
        self.groups = encoded.units_of(self.rows)

    def within(self, rows: np.ndarray) -> "Evaluation":
        return Evaluation(self.encoded, {method: one.within(rows) for method, one in self.scores.items()})

    def loss(self, logits: Tensor) -> Estimate:
        """The balanced BCE of (rows, classes) logits, with a standard error that counts groups."""
        return balanced_mean(sample_losses(logits, self.labels), self.labels, self.weights, self.groups)

    def figures(self, method: str, beta: float) -> dict[str, float]:
        """The columns of results.csv that start with `test_`."""
        scores = self.scores[method]
        figures = classification_metrics(
            scores.scored,
            self.labels,
            beta=beta,
            weights=self.weights,
            predicted=scores.predicted,
            risk_logits=scores.risk,
        )
        figures["balanced_bce_se"] = self.loss(scores.scored).std_error
        figures["shifted_balanced_bce"] = self.loss(scores.balanced).value
        figures["uncalibrated_balanced_bce"] = self.loss(scores.uncalibrated).value
        figures |= dict.fromkeys(self._undefined(scores.scored.shape[1]), math.nan)
        return {f"test_{name}": value for name, value in figures.items()}

    def sampling(self) -> dict[str, Any]:
        """What a sweep needs for its intervals."""
        losses = {method: sample_losses(one.scored, self.labels) for method, one in self.scores.items()}
        total = len(self.partition.loaded.labels)
        return sampling_record(losses, self.labels, self.weights, self.groups, rows=self.rows, total=total)

    def decision(self, fitted: FittedMethod) -> dict[str, Any] | None:
        """With two classes, what a method's threshold does. With weights, the counts are sums of them."""
        if fitted.model.threshold is None:
            return None
        flagged = self.scores[fitted.model.method].predicted == 1
        positive = self.labels == 1
        return {
            "threshold": fitted.model.threshold,
            "note": "" if fitted.threshold is None else fitted.threshold.note,
            "met": fitted.threshold is None or fitted.threshold.met,
            "label": str(fitted.model.classes[1]),
            "caught": self._count(flagged & positive),
            "missed": self._count(~flagged & positive),
            "false_alarms": self._count(flagged & ~positive),
            "rows": self._count(torch.ones_like(positive)),
            "weighted": self.weights is not None,
            "positive_units": self._units(positive),
            "flagged_units": self._units(flagged),
        }

    def _undefined(self, classes: int) -> list[str]:
        """The figures that a test set with a single class cannot give."""
        present = self.labels.unique().tolist()
        if len(present) > 1:
            return []
        names = [*NEED_TWO_CLASSES, "balanced_bce_se", "shifted_balanced_bce", "uncalibrated_balanced_bce"]
        if classes == 2:
            names += ["specificity"] if present == [1] else ["recall", "f1", "f_beta", "fowlkes_mallows", "jaccard"]
        return names

    def _count(self, among: Tensor) -> float:
        return int(among.sum()) if self.weights is None else float(self.weights[among].sum())

    def _units(self, among: Tensor) -> float:
        """How many equal, independent rows these are worth, if the rows of a group agree."""
        mass = among.double() if self.weights is None else among * self.weights
        return effective_count((mass if self.groups is None else self.groups.bincount(mass)).numpy())


def results_row(fitted: FittedMethod, tested: Mapping[str, float], bias: Mapping[str, float]) -> dict[str, Any]:
    """One method's columns of results.csv, in their order."""
    leading = {
        "method": fitted.model.method,
        "test_balanced_bce": tested["test_balanced_bce"],
        "test_roc_auc": tested["test_roc_auc"],
        "delta0": bias["delta0"],
    }
    figures = dict(tested)
    uncalibrated = figures.pop("test_uncalibrated_balanced_bce")
    logits, labels, weights = fitted.held_out
    return {
        **leading,
        **figures,
        **bias,
        "strength": fitted.strength,
        "best_epoch": math.nan if fitted.best_epoch is None else fitted.best_epoch,
        "runaway": fitted.runaway,
        "val_balanced_bce": fitted.loss,
        "test_uncalibrated_balanced_bce": uncalibrated,
        "threshold": math.nan if fitted.model.threshold is None else fitted.model.threshold,
        "val_roc_auc": ranking_metrics(logits, labels, weights=weights)["roc_auc"],
    }
