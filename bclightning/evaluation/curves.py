"""The points of the ROC, precision-recall, calibration and net-benefit curves, for one class against the rest."""

from dataclasses import dataclass

import numpy as np
from sklearn.metrics import precision_recall_curve, roc_curve

from bclightning.scoring.estimates import effective_count, wilson

_BINS = 10
_CASES_IN_A_BIN = 5


@dataclass(frozen=True)
class OneClass:
    """One model's view of one class.

    Attributes:
        outcome: (rows,) whether each row is of the class.
        ranks, risks: (rows,) as in `Predictions`.
        flagged: (rows,) whether each row is given the class.
        groups: (rows,) numbers from 0.
    """

    outcome: np.ndarray
    ranks: np.ndarray
    risks: np.ndarray
    flagged: np.ndarray
    weights: np.ndarray
    groups: np.ndarray

    @property
    def prevalence(self) -> float:
        return float(np.average(self.outcome, weights=self.weights))

    def roc(self) -> tuple[np.ndarray, np.ndarray]:
        """1 − specificity, and sensitivity."""
        return roc_curve(self.outcome, self.ranks, sample_weight=self.weights)[:2]

    def precision_recall(self) -> tuple[np.ndarray, np.ndarray]:
        """Falling sensitivity, and PPV. Drawn as steps, their area is the average precision."""
        precision, recall, _ = precision_recall_curve(
            self.outcome, self.ranks, sample_weight=self.weights, drop_intermediate=True
        )
        return recall, np.append(precision[:-1], precision[-2])

    def operating_point(self) -> tuple[float, float, float]:
        """1 − specificity, sensitivity and PPV of the model's own decisions."""
        caught = self.weights @ (self.flagged & self.outcome)
        false_alarms = self.weights @ (self.flagged & ~self.outcome)
        precision = caught / (caught + false_alarms) if self.flagged.any() else np.nan
        return false_alarms / (self.weights @ ~self.outcome), caught / (self.weights @ self.outcome), precision

    def calibration(self) -> np.ndarray:
        """(4, bins): the mean risk, the observed share, and the ends of that share's 95% interval.

        Bins of equal size would leave nearly all cases of a rare class in the last one. So each bin holds an equal
        part of a mass that is half the rows' weight and half their expected cases.
        """
        count = int(np.clip(min(self.outcome.sum(), (~self.outcome).sum()) // _CASES_IN_A_BIN, 3, _BINS))
        mass = self.weights * (1 + self.risks / max(np.average(self.risks, weights=self.weights), 1e-300))
        edges = np.quantile(self.risks, np.arange(1, count) / count, weights=mass, method="inverted_cdf")
        bins = np.searchsorted(edges, self.risks)
        return np.transpose([self._bin(bins == number) for number in np.unique(bins)])

    def net_benefit(self, thresholds: np.ndarray) -> np.ndarray:
        """Of acting where the risk is above each threshold, in cases for each row (Vickers and Elkin, 2006)."""
        order = self.risks.argsort()
        passed = np.searchsorted(self.risks[order], thresholds, side="right")
        cases = np.append(0, (self.weights * self.outcome)[order].cumsum())
        others = np.append(0, (self.weights * ~self.outcome)[order].cumsum())
        cost = thresholds / (1 - thresholds)
        return (cases[-1] - cases[passed] - (others[-1] - others[passed]) * cost) / self.weights.sum()

    def _bin(self, rows: np.ndarray) -> tuple[float, float, float, float]:
        weights = self.weights[rows] / self.weights[rows].sum()
        observed = min(float(weights @ self.outcome[rows]), 1.0)
        errors = np.bincount(self.groups[rows], weights * (self.outcome[rows] - observed))
        size = effective_count(np.bincount(self.groups[rows], weights))
        if errors @ errors > 1e-20:
            size = min(observed * (1 - observed) / float(errors @ errors), effective_count(weights))
        low, high = wilson(observed, size)
        return float(weights @ self.risks[rows]), observed, min(float(low), observed), max(float(high), observed)
