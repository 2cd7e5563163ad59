"""The weights of `auto`'s members."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from bclightning.estimator.problem import FOLDS
from bclightning.rows import Labelled
from bclightning.scoring.calibration import PENALTY, Calibration, balanced_shares, rarest_rows

EVENNESS = 1.0
"""Divided by the held-out rows of the rarest class, it holds the weights near each other."""


class Weights(NamedTuple):
    """How a `Stack` mixes its members."""

    shares: list[float]
    """Of every member; they sum to 1."""
    calibration: Calibration
    """Of the mean with those shares."""


class Stack:
    """Non-negative weights that minimise the balanced cross-entropy of a sum of (held-out rows, classes) logits.

    Args:
        logits: Of each member.
        judges: The positions, labels and weights of the rows to fit on.
        copies: For each held-out row, the position of its first copy.
    """

    def __init__(self, logits: Sequence[Tensor], judges: Labelled, seed: int, copies: np.ndarray | None = None) -> None:
        self.logits = torch.stack([one.double() for one in logits])
        self.present, self.labels = np.unique(judges.labels.numpy(), return_inverse=True)
        self.weights = np.ones(len(self.labels)) if judges.weights is None else judges.weights.numpy()
        own = self.logits[:, judges.values].numpy().transpose(0, 2, 1)[:, self.present]
        self.odds = np.ascontiguousarray(own[:, 1:] - own[:, :1])
        order = np.lexsort((np.random.default_rng(seed).random(len(self.labels)), self.labels))
        self.row_folds = np.arange(self.logits.shape[1]) % FOLDS
        self.row_folds[judges.values.numpy()[order]] = np.arange(len(order)) % FOLDS
        if copies is not None:
            self.row_folds = self.row_folds[copies]
        self.judge_folds = self.row_folds[judges.values.numpy()]

    def fit(self, members: Sequence[int], without: int | None = None) -> Weights:
        """The weights of `members`; the others get none. `without` is a fold of rows to leave out."""
        weights = self.weights * (self.judge_folds != without)
        if not np.bincount(self.labels, weights).all():
            weights = self.weights
        count = len(members)
        classes = len(self.present)
        odds = self.odds[list(members)].reshape(count, -1)
        shares = balanced_shares(self.labels, weights)
        targets = (self.labels == np.arange(1, classes)[:, None]) * shares
        firmness = 1 / rarest_rows(self.labels, weights)

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            """The value and its gradient. `z` holds each later class's log odds against the first."""
            factors, offsets = np.split(point, [count])
            z = (factors @ odds).reshape(classes - 1, -1) + offsets[:, None]
            top = np.maximum(z.max(0), 0)
            chances = np.exp(z - top)
            total = chances.sum(0) + np.exp(-top)
            slopes = chances * (shares / total) - targets
            uneven = factors - factors.mean()
            excess = factors.sum() - 1
            moved = offsets - offsets.sum() / classes
            penalty = EVENNESS * uneven @ uneven + PENALTY * (excess**2 + offsets @ moved / 2)
            pull = np.r_[2 * EVENNESS * uneven + 2 * PENALTY * excess, PENALTY * moved]
            value = shares @ (np.log(total) + top) - np.vdot(targets, z) + firmness * penalty
            return value, np.r_[odds @ slopes.ravel(), slopes.sum(1)] + firmness * pull

        start = np.r_[np.full(count, 1 / count), np.zeros(classes - 1)]
        bounds = [(0, None)] * count + [(None, None)] * (classes - 1)
        point = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x
        factors = np.zeros(len(self.odds))
        factors[list(members)] = point[:count] if point[:count].sum() > 1e-3 else 1e-3 / count
        offsets = np.full(self.logits.shape[2], point[count:].sum() / classes)
        offsets[self.present] = np.r_[0, point[count:]]
        scale = float(factors.sum())
        return Weights((factors / scale).tolist(), Calibration(scale, tuple((offsets - offsets[0]).tolist())))

    def held_out(self, members: Sequence[int], calibration: Calibration) -> Tensor:
        """The blend's logits, each row's with shares fitted on other rows: else it would be judged on its own fit."""
        logits = torch.empty_like(self.logits[0])
        for fold in range(FOLDS):
            rows = torch.from_numpy(self.row_folds == fold)
            logits[rows] = torch.tensordot(logits.new_tensor(self.fit(members, fold).shares), self.logits[:, rows], 1)
        return calibration.apply(logits)
