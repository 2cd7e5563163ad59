"""Statistics that are prepared once, and then read at many resamples of the same rows.

Each keeps sums over the rows of every unit, such as a patient. `at` takes (units, resamples) counts of how often each
unit was drawn, so a resample costs a matrix product and no sort. Counts of one give the statistic itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from bclightning.scoring.predictions import LEAST_PROBABILITY

_CHUNK_VALUES = 1_000_000


@dataclass(frozen=True)
class Cases:
    """The rows that are scored.

    Attributes:
        labels: (rows,) class indices.
        weights: (rows,) how much each counts.
        units: (rows,) the number of the unit that each is resampled with.
        unit_count: How many units there are. Some may have no row here.
    """

    labels: np.ndarray
    weights: np.ndarray
    units: np.ndarray
    unit_count: int

    @classmethod
    def whole(cls, labels: np.ndarray, weights: np.ndarray | None = None) -> "Cases":
        """As one unit, for statistics that are not resampled."""
        return cls(labels, np.ones(len(labels)) if weights is None else weights, np.zeros(len(labels), np.int64), 1)

    def select(self, rows: np.ndarray) -> "Cases":
        return Cases(self.labels[rows], self.weights[rows], self.units[rows], self.unit_count)

    def sums(self, values: Any) -> np.ndarray:
        """(units,) weighted sums of the rows' values."""
        return np.bincount(self.units, self.weights * values, self.unit_count)

    def sums_by(self, bins: np.ndarray, size: int, values: Any = 1.0) -> np.ndarray:
        """(size, units) weighted sums of the rows' values, each in its row's bin."""
        cells = bins * self.unit_count + self.units
        return np.bincount(cells, self.weights * values, size * self.unit_count).reshape(size, self.unit_count)

    def weights_by(self, bins: np.ndarray, size: int) -> np.ndarray | sparse.csr_array:
        """The same of the weights alone, for as many bins as rows. One unit is not worth setting up a sparse array."""
        if self.unit_count == 1:
            return np.bincount(bins, self.weights, size)[:, None]
        return sparse.csr_array((self.weights, (bins, self.units)), shape=(size, self.unit_count))


@dataclass(frozen=True)
class Means:
    """Weighted means of the rows' values, from the (means, units) sums of the values and of the weights."""

    sums: np.ndarray
    weights: np.ndarray

    def at(self, counts: np.ndarray) -> np.ndarray:
        """(means, resamples)."""
        return (self.sums @ counts) / (self.weights @ counts)

    def variances(self, counts: np.ndarray) -> np.ndarray:
        """Each mean's squared standard error, as that resample alone would give it."""
        weights = np.broadcast_to(self.weights, self.sums.shape)
        parts = np.vstack([self.sums, weights, self.sums**2, self.sums * weights, weights**2]) @ counts
        sums, totals, squares, products, squared_weights = np.split(parts, 5)
        means = sums / totals
        return (squares - 2 * means * products + means**2 * squared_weights).clip(0) / totals**2

    def of(self, classes: Sequence[int]) -> "Means":
        """Some of the means. One row of weights stands for all."""
        shared = self.weights.shape[0] == 1
        return Means(self.sums[list(classes)], self.weights if shared else self.weights[list(classes)])

    def __sub__(self, other: "Means") -> "Means":
        return Means(self.sums - other.sums, self.weights)


class Ranking:
    """ROC-AUC and average precision of one class against the rest. Only that class's own scores are sorted."""

    def __init__(self, cases: Cases, label: int, scores: np.ndarray) -> None:
        positive = cases.labels == label
        levels, own_levels = np.unique(-scores[positive], return_inverse=True)
        others = -scores[~positive]
        above = np.searchsorted(levels, others)
        tied = np.append(levels, np.nan)[above] == others
        self._positive = cases.select(positive).weights_by(own_levels, len(levels))
        rest = cases.select(~positive)
        self._rest = rest.weights_by(above, len(levels) + 1)
        self._tied = rest.select(tied).weights_by(above[tied], len(levels)) if tied.any() else None

    def at(self, counts: np.ndarray) -> np.ndarray:
        """(2, resamples)."""
        step = max(1, _CHUNK_VALUES // self._rest.shape[0])
        starts = range(0, counts.shape[1], step)
        return np.hstack([self._at(np.ascontiguousarray(counts[:, start : start + step])) for start in starts])

    def _at(self, counts: np.ndarray) -> np.ndarray:
        positive = self._positive @ counts
        reached = (self._rest @ counts).cumsum(0)
        false_alarms = reached[:-1]
        caught = positive.cumsum(0)
        cases = positive.sum(0)
        misordered = np.einsum("lr,lr->r", positive, false_alarms)
        if self._tied is not None:
            misordered -= np.einsum("lr,lr->r", positive, self._tied @ counts) / 2
        precision = caught / np.maximum(caught + false_alarms, 1e-300)
        average_precision = np.einsum("lr,lr->r", positive, precision) / cases
        return np.stack([1 - misordered / (cases * reached[-1]), np.where(reached[-1] > 0, average_precision, np.nan)])


class CalibrationLine:
    """The calibration slope and intercept of one class's risks (Cox, 1958).

    The slope is that of a logistic regression of the outcome on the risk's log odds, and should be 1. The intercept is
    fitted with the slope held at 1, and should be 0: below it, the risks are too high on the whole.
    """

    def __init__(self, cases: Cases, label: int, risks: np.ndarray) -> None:
        outcome = cases.labels == label
        odds = logit(risks.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
        ones = np.ones((1, len(odds)))
        own = odds[outcome & (cases.weights > 0)]
        others = odds[~outcome & (cases.weights > 0)]
        self._slope = None
        self._intercept = None
        if len(own) and len(others) and np.isfinite(odds).all():
            self._intercept = _Regression(cases, outcome, ones, odds)
            if own.min() < others.max() and others.min() < own.max():  # or else the slope has no finite value
                self._slope = _Regression(cases, outcome, np.vstack([odds - odds.mean(), ones]), 0.0)

    def at(self, counts: np.ndarray) -> np.ndarray:
        """(2, resamples)."""
        unknown = np.full(counts.shape[1], np.nan)
        return np.stack([unknown if fit is None else fit.at(counts) for fit in (self._slope, self._intercept)])


class _Regression:
    """A logistic regression's first coefficient. A resample's is one Newton step from that of all rows."""

    def __init__(self, cases: Cases, outcome: np.ndarray, design: np.ndarray, offset: Any) -> None:
        self._fitted = _fit_logistic(design, offset, outcome, cases.weights)
        risks = expit(self._fitted @ design + offset)
        self._gradients = np.array([cases.sums((outcome - risks) * x) for x in design])
        self._hessians = np.array([[cases.sums(risks * (1 - risks) * x * z) for x in design] for z in design])

    def at(self, counts: np.ndarray) -> np.ndarray:
        gradients = self._gradients @ counts
        hessians = self._hessians @ counts
        if len(gradients) == 1:
            return self._fitted[0] + gradients[0] / hessians[0, 0]
        determinants = hessians[0, 0] * hessians[1, 1] - hessians[0, 1] ** 2
        return self._fitted[0] + (hessians[1, 1] * gradients[0] - hessians[0, 1] * gradients[1]) / determinants


def _fit_logistic(design: np.ndarray, offset: Any, outcome: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Damped Newton steps for a (coefficients, rows) design whose last row is the constant. NaN if none settles."""
    shares = weights / weights.sum()
    signs = np.where(outcome, -1.0, 1.0)

    def loss(point: np.ndarray) -> float:
        return float(shares @ np.logaddexp(0, signs * (point @ design + offset)))

    point = np.zeros(len(design))
    point[-1] = logit(shares @ outcome) - logit(np.clip(np.sum(shares * expit(offset)), 1e-12, 1 - 1e-12))
    value = loss(point)
    for _ in range(100):
        risks = expit(point @ design + offset)
        gradient = design @ (shares * (outcome - risks))
        hessian = (design * (shares * risks * (1 - risks))) @ design.T
        step = np.linalg.solve(hessian + 1e-14 * np.eye(len(design)), gradient)
        if gradient @ step < 1e-12:
            return point + step
        while (trial := loss(point + step)) > value:
            step /= 2
        point = point + step
        value = trial
    return point * np.nan
