"""One method's model, with what is known of it before any test row is seen."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor, nn

from bclightning.jobs.context import History
from bclightning.jobs.encoded import Encoded
from bclightning.methods import Method, method_named
from bclightning.objective import sample_losses
from bclightning.rows import Labelled
from bclightning.saved import SavedModel
from bclightning.scoring.calibration import Calibration
from bclightning.scoring.decision import Decision, Threshold, choose_threshold
from bclightning.scoring.priors import shift_logits
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.copies import counted_once, find_copies

Network = nn.Module | Callable[[int], nn.Module]
"""The user's own head, or a function that makes one for a number of features."""


@dataclass(frozen=True)
class FittedMethod:
    """What fitting one method on one partition gives: a whole model, and its logits for rows it did not train on.

    Attributes:
        model: Inputs in, scores out. It is the model that is tested and saved.
        encoded: Every row through `model.preprocessing`, which spares encoding them again.
        held_out: Balanced (rows, classes) logits of the validation rows, and of any training rows out of fold.
        held_out_rows: Those rows' positions in the data.
        trained_ratio: The class ratio that its logits were for in training.
        calibration: What its head has been given since.
        strength: Of the correction.
        best_epoch: The epoch whose weights were kept.
        runaway: Whether its objective turned negative or was no longer finite.
        history: Its curves.
        shares: For a blend, what it is made of.
        synthetic_gain: For a blend, how much its held-out loss rises without the members that saw synthetic rows.
        threshold: How the model's threshold was found, if the user set an aim.
    """

    model: SavedModel
    encoded: Encoded
    held_out: Labelled
    held_out_rows: np.ndarray
    trained_ratio: Sequence[float]
    calibration: Calibration = field(default_factory=Calibration)
    strength: float = math.nan
    best_epoch: int | None = None
    runaway: bool = False
    history: History = field(default_factory=list)
    shares: Mapping[str, float] = field(default_factory=dict)
    synthetic_gain: float = math.nan
    threshold: Threshold | None = None

    @property
    def method(self) -> Method:
        return method_named(self.model.method)

    @property
    def losses(self) -> Tensor:
        """Of each held-out row."""
        return sample_losses(self.held_out.values, self.held_out.labels)

    @property
    def loss(self) -> float:
        """The balanced mean of `losses`."""
        return balanced_mean(self.losses, self.held_out.labels, self.held_out.weights).value

    @property
    def description(self) -> str:
        """What a blend is made of."""
        if len(self.shares) == 1:
            return next(iter(self.shares))
        return "a blend of " + ", ".join(f"{name} {share:.0%}" for name, share in self.shares.items() if share >= 0.05)

    def logits_of(self, rows: np.ndarray) -> Tensor:
        """The model's balanced logits for the rows at these positions."""
        return self.model.balanced_logits(self.encoded.features[rows])

    def scored(self, balanced: Tensor) -> Tensor:
        """The logits that metrics judge: balanced ones, except for the baseline that does not balance."""
        return balanced if self.method.balances else self._at_trained_ratio(balanced)

    def as_trained(self, features: Tensor) -> Tensor:
        """The logits that the objective saw, in which Δ̂₀ is measured."""
        return self._at_trained_ratio(self.calibration.undo(self.model.balanced_logits(features)))

    def deciding(self, decision: Decision) -> "FittedMethod":
        """With the threshold that meets `decision` on the held-out rows, of which copies count as one."""
        if not decision:
            return self
        copies = find_copies(self.encoded.features[self.held_out_rows].numpy(), self.held_out.labels.numpy())
        logits, labels, weights = counted_once(self.held_out, copies)
        threshold = choose_threshold(
            decision,
            logits.softmax(1)[:, 1].numpy(),
            labels.numpy() == 1,
            weights=None if weights is None else weights.numpy(),
            prevalence=self.model.prevalence[1],
        )
        return replace(self, model=replace(self.model, threshold=threshold.value), threshold=threshold)

    def _at_trained_ratio(self, balanced: Tensor) -> Tensor:
        return shift_logits(balanced, [1.0] * len(self.trained_ratio), self.trained_ratio)


def model_for(encoded: Encoded, method: str, head: nn.Sequential, class_weights: Sequence[float]) -> SavedModel:
    """The whole model of a `head` on `encoded`'s features, whose logits are for the class ratio `class_weights`."""
    prevalence = encoded.partition.prevalence
    threshold = None
    if len(prevalence) == 2:
        # At the real prevalence, a probability of 1/2 is a balanced score of the other class's share.
        threshold = 0.5 if method_named(method).balances else prevalence[0]
    classes = encoded.partition.loaded.classes
    return SavedModel(
        method, classes, prevalence, class_weights, encoded.preprocessing, head, threshold, encoded.bounds
    )
