"""Linear fits of one training set, which share their synthetic draws and start from each other."""

from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.estimator.solver import Solution, linear_logits, minimise
from bclightning.losses import Guards, class_logits, sample_losses
from bclightning.scoring.priors import shift_logits
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.augmentation import Augmentation
from bclightning.synthesis.batches import Batch, Batches


class Labelled(NamedTuple):
    rows: Tensor
    labels: Tensor
    weights: Tensor | None = None


def default_l2(counts: list[int]) -> float:
    """The penalty to use until validation says otherwise. The rarest class limits what can be learnt."""
    return 0.3 / min(counts)


def row_losses(coefficients: Tensor, data: Labelled) -> Tensor:
    return sample_losses(class_logits(linear_logits(data.rows, coefficients)), data.labels)


class LinearFits:
    """Fits by one method, at any penalty and strength. Coefficients are returned for balanced classes."""

    def __init__(self, data: Augmentation, method: str, guards: Guards) -> None:
        self.data, self.method, self.guards = data, method, guards
        self.batch: Batch = Batches(data, method, guards).batch(0, 0)
        outputs = 1 if len(data.counts) == 2 else len(data.counts)
        self._zeros = self.batch.inputs.new_zeros(self.batch.inputs.shape[1] + 1, outputs, dtype=torch.float64)
        intercepts = shift_logits(self._zeros.new_zeros(1, len(data.counts)), data.class_weights(method))
        self._to_balanced = self._zeros.clone()
        self._to_balanced[-1] = intercepts[0, -outputs:]
        self._uncorrected: dict[float, Tensor] = {}
        self._corrected: dict[tuple[float, float], Solution] = {}

    def fit(self, l2: float, strength: float = 0.0, validation: Labelled | None = None) -> Solution:
        """After a runaway, the result is the iterate that `validation` likes best, or else the uncorrected fit."""
        if l2 not in self._uncorrected:
            nearest = min(self._uncorrected, key=lambda known: abs(known - l2), default=None)
            start = -self._to_balanced if nearest is None else self._uncorrected[nearest]
            objective = self.data.objective(self.method, 0.0, self.guards)
            self._uncorrected[l2] = minimise(self.batch, objective, l2, start).coefficients
        path = [self._uncorrected[l2]]
        if not (strength and self.data.synthetic_counts):
            return Solution(path[0] + self._to_balanced)
        if (l2, strength) not in self._corrected:
            objective = self.data.objective(self.method, strength, self.guards)
            solution = minimise(self.batch, objective, l2, path[0], path.append)
            if not solution.runaway:
                self._corrected[l2, strength] = Solution(solution.coefficients + self._to_balanced)
        if (l2, strength) in self._corrected:
            return self._corrected[l2, strength]
        path = [point + self._to_balanced for point in path]
        if validation is not None:
            path.sort(key=lambda point: balanced_mean(row_losses(point, validation), validation.labels).value)
        return Solution(path[0], runaway=True)

    def overgrown(self, coefficients: Tensor, l2: float) -> bool:
        """Whether a fit at penalty `l2` breaks `Guards.max_growth`, on the real training rows."""
        real = self.batch.inputs[: sum(self.data.counts)]
        logits = (class_logits(linear_logits(real, point)) for point in (coefficients, self._uncorrected[l2]))
        return self.guards.overgrown(*logits)

    def delta0(self, coefficients: Tensor) -> float:
        """Δ̂₀ of a fit, neither capped nor scaled; NaN for a method that does not split the majority."""
        counts, core = (
            list(self.data.synthetic_counts.values()),
            len(self.data.counts) + len(self.data.synthetic_counts),
        )
        if len(self.batch.sizes) <= core:
            return float("nan")
        skipped = sum(self.batch.sizes[:core])
        rest = Labelled(self.batch.inputs[skipped:], self.batch.labels[skipped:])
        parts = row_losses(coefficients - self._to_balanced, rest).split(self.batch.sizes[core:])
        gaps = [count * float(parts[k].mean() - parts[len(counts) + k].mean()) for k, count in enumerate(counts)]
        return sum(gaps) / sum(counts)
