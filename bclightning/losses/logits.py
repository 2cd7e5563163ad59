"""The correction on logits, as two losses that go wherever torch's go."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from bclightning.errors import InputError
from bclightning.losses.contradiction import CountCheck
from bclightning.losses.correction import binary_correction, class_correction
from bclightning.losses.counts import Counts, CountTable, checked_class_counts, is_number, listed_numbers
from bclightning.losses.targets import at_least_float32, checked_reduction, class_inputs


class _CorrectedOnLogits(nn.Module):
    def __init__(self, counts: list[list[float]], strength: float, reduction: str) -> None:
        super().__init__()
        if not (is_number(strength) and strength >= 0):
            raise InputError(f"strength is {strength!r}. Set it to 0 or more; 0 is logit adjustment.")
        self.strength = float(strength)
        self.reduction = checked_reduction(reduction)
        self.delta0 = torch.zeros((), device="cpu")
        self._counts = CountTable(counts)
        self._check = CountCheck(counts, "class_counts")


class BiasCorrectedCrossEntropy(_CorrectedOnLogits):
    """In place of `nn.CrossEntropyLoss`."""

    def __init__(
        self,
        class_counts: Counts,
        strength: float = 1.0,
        ignore_index: int = -100,
        label_smoothing: float = 0.0,
        reduction: str = "mean",
    ) -> None:
        counts = checked_class_counts(class_counts)
        super().__init__([counts], strength, reduction)
        self.class_counts = counts
        self.ignore_index = ignore_index
        self.label_smoothing = label_smoothing

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        logits, targets = class_inputs(logits, targets, len(self.class_counts))
        counts = self._counts.like(logits)[0]
        adjusted = logits + counts.log().view(-1, *[1] * (logits.ndim - 2))
        losses = functional.cross_entropy(
            adjusted, targets, ignore_index=self.ignore_index, label_smoothing=self.label_smoothing, reduction="none"
        )
        soft = targets.is_floating_point()
        known = torch.ones_like(losses, dtype=torch.bool) if soft else targets != self.ignore_index
        self.delta0 = losses.new_zeros(())
        if self.training and torch.is_grad_enabled() and self.strength:
            labels = targets.argmax(1) if soft else targets.where(known, 0)
            rows = adjusted.movedim(1, -1).flatten(0, -2)
            shares = (1 - counts / counts.max())[labels] * known
            added = shares * class_correction(rows, labels.flatten(), known.flatten()).view_as(losses)
            self.delta0 = added.detach().sum() / shares.sum().clamp(min=1e-9)
            losses = losses + self.strength * added
        if self.reduction == "none":
            return losses
        return losses.sum() if self.reduction == "sum" else losses.sum() / known.sum().clamp(min=1)


class BiasCorrectedBCE(_CorrectedOnLogits):
    """In place of `nn.BCEWithLogitsLoss`."""

    def __init__(
        self, positives: float | Counts, rows: float | Counts, strength: float = 1.0, reduction: str = "mean"
    ) -> None:
        found = listed_numbers(positives)
        totals = listed_numbers(rows)
        totals = totals * len(found) if len(totals) == 1 else totals
        super().__init__([[n - p, p] for p, n in zip(found, totals, strict=True)], strength, reduction)

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        logits = at_least_float32(logits)
        negatives, positives = self._counts.like(logits).T.reshape(2, -1, *[1] * (logits.ndim - 2))
        known = ~targets.isnan()
        targets = targets.to(logits.dtype).nan_to_num()
        adjusted = logits + (positives / negatives).log()
        losses = functional.binary_cross_entropy_with_logits(adjusted, targets, reduction="none") * known
        self.delta0 = losses.new_zeros(())
        if self.training and torch.is_grad_enabled() and self.strength:
            shares = (1 - positives / negatives).clamp(min=0) * targets
            added = shares * binary_correction(adjusted, targets, known)
            self.delta0 = added.detach().sum() / shares.sum().clamp(min=1e-9)
            losses = losses + self.strength * added
        if self.reduction == "none":
            return losses
        return losses.sum() if self.reduction == "sum" else losses.sum() / known.sum().clamp(min=1)
