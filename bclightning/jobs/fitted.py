"""One method's model, with what is known of it before any test row is seen."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor, nn

from bclightning.jobs.context import History
from bclightning.jobs.partitions import Partition
from bclightning.objective import sample_losses
from bclightning.rows import Labelled
from bclightning.saved import SavedModel
from bclightning.scoring.calibration import Calibration
from bclightning.scoring.decision import Decision, Threshold, choose_threshold
from bclightning.scoring.priors import shift_logits
from bclightning.scoring.selection import balanced_mean


@dataclass(frozen=True)
class FittedMethod:
    model: SavedModel
    held_out: Labelled
    """Its balanced logits for the validation rows and, where there are folds, for the training rows out of fold."""
    trained_ratio: Sequence[float]
    """The class ratio of the rows that it was trained on."""
    calibration: Calibration = field(default_factory=Calibration)
    """What its head has been given since."""
    strength: float = math.nan
    best_epoch: int | None = None
    runaway: bool = False
    history: History = field(default_factory=list)
    shares: Mapping[str, float] = field(default_factory=dict)
    """For `auto`, what it is made of."""
    synthetic_gain: float = math.nan
    """For `auto`, how much its held-out loss rises without the members that saw synthetic rows."""
    threshold: Threshold | None = None

    @property
    def losses(self) -> Tensor:
        return sample_losses(self.held_out.values, self.held_out.labels)

    @property
    def loss(self) -> float:
        return balanced_mean(self.losses, self.held_out.labels, self.held_out.weights).value

    @property
    def description(self) -> str:
        """What `auto` is made of."""
        if len(self.shares) == 1:
            return next(iter(self.shares))
        return "a blend of " + ", ".join(f"{name} {share:.0%}" for name, share in self.shares.items() if share >= 0.05)

    def scored(self, balanced: Tensor) -> Tensor:
        """The logits that metrics judge: balanced ones, except for `raw`, the baseline that does nothing."""
        ones = [1.0] * len(self.trained_ratio)
        return shift_logits(balanced, ones, self.trained_ratio) if self.model.method == "raw" else balanced

    def as_trained(self, rows: Tensor) -> Tensor:
        """The logits that the objective saw, in which Δ̂₀ is measured."""
        plain = self.calibration.undo(self.model.balanced_logits(rows))
        return shift_logits(plain, [1.0] * len(self.trained_ratio), self.trained_ratio)

    def deciding(self, decision: Decision) -> "FittedMethod":
        """With the threshold that meets `decision` on the held-out rows."""
        if not decision:
            return self
        logits, labels, weights = self.held_out
        threshold = choose_threshold(
            decision,
            logits.softmax(1)[:, 1].numpy(),
            labels.numpy() == 1,
            weights=None if weights is None else weights.numpy(),
            prevalence=self.model.prevalence[1],
        )
        return replace(self, model=replace(self.model, threshold=threshold.value), threshold=threshold)


def model_for(inputs: Partition, method: str, head: nn.Sequential, class_weights: Sequence[float]) -> SavedModel:
    prevalence = inputs.prevalence
    # raw decides at the real prevalence, where a probability of 1/2 is a balanced score of the majority's share.
    threshold = None if len(prevalence) > 2 else prevalence[0] if method == "raw" else 0.5
    classes, steps = inputs.loaded.classes, inputs.preprocessing
    return SavedModel(method, classes, prevalence, class_weights, steps, head, threshold, inputs.bounds)
