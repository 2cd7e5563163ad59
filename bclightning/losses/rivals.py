"""The usual losses for rare classes, to compare with. Logit adjustment is the correction at strength 0."""

from torch import Tensor, nn
from torch.nn import functional

from bclightning.errors import InputError
from bclightning.losses.counts import Counts, CountTable, checked_class_counts, is_number
from bclightning.losses.targets import checked_reduction, class_inputs, counted_rows


class FocalLoss(nn.Module):
    """Focal loss (Lin et al., 2017) with class weights: `−weight[y] (1 − p[y]) ** gamma log p[y]`.

    Every class has the same total weight, and the mean weight of a training row is 1. The mean divides by the number
    of rows, not by their weights as torch's does, so it does not depend on how rows fall into batches or ranks.

    Args:
        class_counts: The training rows with label 0, 1, ...
        gamma: How much less the rows count that are already fitted.
        ignore_index: A class index whose rows do not count.
        reduction: "mean", "sum" or "none".

    Shapes:
        As `nn.CrossEntropyLoss`: logits (N, C, ...), and class indices (N, ...) or probabilities (N, C, ...).
    """

    def __init__(
        self, class_counts: Counts, gamma: float = 2.0, ignore_index: int = -100, reduction: str = "mean"
    ) -> None:
        super().__init__()
        if not (is_number(gamma) and gamma >= 0):
            raise InputError(f"gamma is {gamma!r}. Set it to 0 or more.")
        self.class_counts = checked_class_counts(class_counts)
        self.gamma = gamma
        self.ignore_index = ignore_index
        self.reduction = checked_reduction(reduction)
        self._counts = CountTable(self.class_counts)

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        logits, targets = class_inputs(logits, targets, len(self.class_counts))
        counts = self._counts.like(logits)
        weights = (counts.mean() / counts).view(-1, *[1] * (logits.ndim - 2))
        scores = logits.log_softmax(1)
        if self.gamma:
            # The floors keep the gradient finite for a masked class, and at p = 1 where gamma is below 1.
            scores = scores.clamp(min=-1e30)
            scores = scores * (-scores.expm1()).clamp(min=1e-12) ** self.gamma
        if targets.is_floating_point():
            losses = -(weights * scores * targets).sum(1)
        else:
            losses = functional.nll_loss(weights * scores, targets, ignore_index=self.ignore_index, reduction="none")
        if self.reduction == "none":
            return losses
        return losses.sum() if self.reduction == "sum" else losses.sum() / counted_rows(targets, self.ignore_index)


class ClassWeightedCrossEntropy(FocalLoss):
    """Cross-entropy in which every class has the same total weight: `FocalLoss` with `gamma=0`, and its arguments."""

    def __init__(self, class_counts: Counts, ignore_index: int = -100, reduction: str = "mean") -> None:
        super().__init__(class_counts, 0.0, ignore_index, reduction)
