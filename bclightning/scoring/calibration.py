"""One scale and an offset for each class, which make balanced logits as sure as held-out rows allow."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

PENALTY = 0.3
"""Divided by the held-out rows of the rarest class, it holds log(scale) and the offsets near 0."""


@dataclass(frozen=True)
class Calibration:
    """`scale · logits + offsets`, for (rows, classes) logits of balanced classes. By default, no change."""

    scale: float = 1.0
    offsets: tuple[float, ...] = ()
    """One for each class, the first being 0; none for no offsets."""

    def apply(self, logits: Tensor) -> Tensor:
        return self.scale * logits + logits.new_tensor(self.offsets or 0.0)

    def undo(self, logits: Tensor) -> Tensor:
        return (logits - logits.new_tensor(self.offsets or 0.0)) / self.scale

    def fold_into(self, coefficients: Tensor) -> Tensor:
        """The calibrated model of (features + 1, outputs) coefficients, whose last row is the intercept."""
        folded = self.scale * coefficients
        folded[-1] += folded.new_tensor(self.offsets[-folded.shape[1] :] or 0.0)
        return folded


def balanced_shares(labels: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Each row's share of a balanced mean. They sum to 1, and to the same for each class that is present."""
    totals = np.bincount(labels, weights)
    shares = 1 / (np.where(totals > 0, totals, np.inf)[labels] * np.count_nonzero(totals))
    return shares if weights is None else shares * weights


def rarest_rows(labels: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The rows of the rarest class that is present; with weights, as many equal rows as are as precise."""
    totals, squares = (np.bincount(labels, None if weights is None else weights**power) for power in (1, 2))
    return float((totals[totals > 0] ** 2 / squares[totals > 0]).min())


def fit_calibration(logits: Tensor, labels: Tensor, weights: Tensor | None = None) -> Calibration:
    """Minimise balanced cross-entropy on rows that the model did not train on.

    The scale stays positive, so with two classes the ranking is unchanged. A class without rows gets the others' mean
    offset. With rows of one class only, or a logit that is not finite, the result is the identity.
    """
    z = np.ascontiguousarray(logits.detach().cpu().double().numpy().T)
    y = labels.cpu().numpy()
    w = None if weights is None else weights.cpu().double().numpy()
    present = np.bincount(y, w, len(z)) > 0
    if present.sum() < 2 or not np.isfinite(z).all():
        return Calibration()
    point = _minimise(z[present], (present.cumsum() - 1).clip(0)[y], w)
    offsets = np.full(len(z), point[1:].sum() / len(point))
    offsets[present] = np.r_[0, point[1:]]
    return Calibration(math.exp(point[0]), tuple((offsets - offsets[0]).tolist()))


def _minimise(z: np.ndarray, y: np.ndarray, w: np.ndarray | None) -> np.ndarray:
    """Damped Newton steps on (classes, rows) logits, for log(scale) and the offsets after the first."""
    classes = len(z)
    shares = balanced_shares(y, w)
    z = z[1:] - z[0]
    own = shares @ np.where(y > 0, z[y - 1, np.arange(len(y))], 0)
    # With two classes the penalty is log² + offset² / 4.
    ridge = np.eye(classes) * 2
    ridge[1:, 1:] = np.eye(classes - 1) - 1 / classes
    ridge *= PENALTY / rarest_rows(y, w)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        moved = math.exp(point[0]) * z + point[1:, None]
        top = np.maximum(moved.max(0), 0)
        odds = np.exp(moved - top)
        total = odds.sum(0) + np.exp(-top)
        loss = shares @ (np.log(total) + top) - math.exp(point[0]) * own - point[1:].sum() / classes
        return loss + point @ ridge @ point / 2, odds / total

    point = np.zeros(classes)
    value, p = evaluate(point)
    for _ in range(60):
        scale = math.exp(point[0])
        expected = (p * z).sum(0)
        mass = p * shares
        slope = scale * (shares @ expected - own)
        centred = scale * (mass * (z - expected)).sum(1)
        gradient = np.r_[slope, mass.sum(1) - 1 / classes] + ridge @ point
        hessian = ridge.copy()
        hessian[0, 0] += scale**2 * max((mass * z * z).sum() - shares @ expected**2, 0) + max(slope, 0)
        hessian[0, 1:], hessian[1:, 0] = centred, centred
        hessian[1:, 1:] += np.diag(mass.sum(1)) - mass @ p.T
        step = -np.linalg.solve(hessian, gradient)
        if -gradient @ step < 1e-10:
            break
        step /= max(1, abs(step[0]))
        for _ in range(30):
            if (trial := evaluate(point + step))[0] < value:
                break
            step /= 2
        else:
            break
        point = point + step
        value, p = trial
    return point
