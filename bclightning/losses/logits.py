"""The correction on logits, as two losses that go wherever torch's go."""

from collections.abc import Callable
from numbers import Real
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from bclightning.errors import InputError
from bclightning.losses.contradiction import CountCheck
from bclightning.losses.correction import LARGEST_LOGIT, PURITY_POWER, binary_correction, class_correction
from bclightning.losses.counts import Counts, CountTable, checked_class_counts, checked_label_counts, is_number
from bclightning.losses.sample import RowSample
from bclightning.losses.targets import binary_inputs, checked_reduction, class_inputs, counted_rows


class _CorrectedOnLogits(nn.Module):
    """What both losses share. `counts` has a list for each label, with the rows of each of its classes."""

    def __init__(self, counts: list[list[float]], check: CountCheck, strength: float, reduction: str) -> None:
        super().__init__()
        if not (is_number(strength) and strength >= 0):
            raise InputError(f"strength is {strength!r}. Set it to 0 or more; 0 is logit adjustment.")
        self.strength = float(strength)
        self.reduction = checked_reduction(reduction)
        self.delta0 = torch.zeros((), device="cpu")
        self._counts = CountTable(counts)
        self._check = check

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Compiled code cannot keep the counts on the device itself, and would copy them there at every step.
        self._counts.like(fn(torch.empty(0, device="cpu")).float())
        return super()._apply(fn, recurse)

    @property
    def _torch_reduction(self) -> str:
        """The mean is taken here, as torch's is NaN where no target counts."""
        return "none" if self.reduction == "none" else "sum"

    def _samples(self, logits: Tensor) -> bool:
        """Whether this is a training step that needs a `RowSample`, for the correction or for the check."""
        training = self.training and torch.is_grad_enabled() and logits.numel() > 0
        return training and (self.strength > 0 or self._check.active)

    def _corrected(self, loss: Tensor, corrections: Tensor, sample: RowSample, counted: Tensor | int) -> Tensor:
        """The loss, summed or of shape (N, labels, ...), plus the (taken, labels) corrections of a sample."""
        total = corrections.sum() * sample.stride
        self.delta0 = total.detach() / counted
        if self.reduction == "none":
            return sample.add_to(loss, corrections * (self.strength * sample.stride))
        return loss + self.strength * total


class BiasCorrectedCrossEntropy(_CorrectedOnLogits):
    """Cross-entropy for rare classes, in place of `nn.CrossEntropyLoss`. It trains logits for balanced classes.

    It is logit adjustment plus a correction for the rare rows that a network memorises: what a new row would cost more
    than the known rare row i. Two rows j and k of one class show how far off a new row lies, and a margin stands for
    its lying nearer to the other classes:

        a         = logits + log(class_counts)
        few       = 100 / (100 + n), for the n training rows of class y[i]
        spread(i) = mean over pairs and signs of CE(a[i] ± (a[k] − a[j]), y[i]) − CE(a[i], y[i])
        margin(i) = CE(a[i] − 0.6 · few · log(n_largest / n) · onehot(y[i]), y[i]) − CE(a[i], y[i])
        gate      = 1 / (1 + (error / 0.05)²)
        Δ̂₀(i)     = gate · (3.5 · few · (1 − n / n_largest) · spread(i) + margin(i))
        loss(i)   = CE(a[i], y[i]) + strength · Δ̂₀(i)

    `error` is the batch's mean of what a row's own logit lacks to lead by 0.5, weighted towards rare classes. So the
    correction fades while the network still errs on its training rows, and as a class grows. The gradient of `spread`
    flows through the pair alone. Pairs are drawn from torch's random stream, as dropout is. In evaluation mode and
    without gradients, nothing is added. This form is not the paper's, and nothing is proved for it.

    Examples:
        >>> criterion = BiasCorrectedCrossEntropy([9000, 900, 100])
        >>> criterion(torch.randn(64, 3, requires_grad=True), torch.arange(64) % 3).backward()

    Args:
        class_counts: The training rows (or pixels, or tokens) with label 0, 1, ..., as `count_labels` gives them.
            Batches must be drawn from them without rebalancing. A class with no row counts as half a row.
        strength: The multiplier of the correction. At 0 the loss is torch's, of `logits + log(class_counts)`.
        ignore_index: A class index whose rows do not count. The mean of no rows is 0.
        label_smoothing: As in torch. It does not change the correction.
        reduction: "mean", "sum" or "none".

    Shapes:
        Logits are (N, C, ...). Targets are class indices, (N, ...), or probabilities, (N, C, ...). Of more than 2,048
        rows, pixels or tokens, a random sample bears the correction. The loss is in at least float32.

    Attributes:
        delta0: The last call's mean correction, before `strength` and detached.
    """

    def __init__(
        self,
        class_counts: Counts,
        strength: float = 1.0,
        ignore_index: int = -100,
        label_smoothing: float = 0.0,
        reduction: str = "mean",
    ) -> None:
        counts = checked_class_counts(class_counts)
        # The rows of an ignored class are never seen, so they are not expected either.
        expected = [0 if index == ignore_index else count for index, count in enumerate(counts)]
        super().__init__([counts], CountCheck([expected], "class_counts"), strength, reduction)
        if not (is_number(label_smoothing) and 0 <= label_smoothing <= 1):
            raise InputError(f"label_smoothing is {label_smoothing!r}. Set it between 0 and 1.")
        self.class_counts = counts
        self.ignore_index = ignore_index
        self.label_smoothing = float(label_smoothing)

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        logits, targets = class_inputs(logits, targets, len(self.class_counts))
        counts = self._counts.like(logits)[0]
        loss = functional.cross_entropy(
            logits + counts.log().view(-1, *[1] * (logits.ndim - 2)),
            targets,
            ignore_index=self.ignore_index,
            label_smoothing=self.label_smoothing,
            reduction=self._torch_reduction,
        )
        counted = counted_rows(targets, self.ignore_index)
        self.delta0 = logits.new_zeros(())
        if self._samples(logits):
            sample = RowSample.of(logits, random=self.strength > 0)
            labels, purity = self._labels(targets, sample, logits.dtype)
            if self._check.active:
                seen = torch.zeros_like(counts).index_add(0, labels, purity.sign())
                self._check.add(seen[None] * sample.stride, min(len(logits), len(labels)))
            if self.strength > 0:
                corrections = class_correction(sample.take(logits), labels, purity, counts)[:, None]
                if self.reduction == "none":
                    return self._corrected(loss[:, None], corrections, sample, counted)[:, 0]
                loss = self._corrected(loss, corrections, sample, counted)
        return loss / counted if self.reduction == "mean" else loss

    def extra_repr(self) -> str:
        return f"classes={len(self.class_counts)}, strength={self.strength}"

    def _labels(self, targets: Tensor, sample: RowSample, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The class of each row of the sample, and how far the row is of that class alone."""
        if targets.is_floating_point():
            likeliest, labels = sample.take(targets.detach()).max(1)
            return labels, likeliest**PURITY_POWER * sample.inside
        labels = sample.take(targets[:, None])[:, 0]
        known = (labels != self.ignore_index) & sample.inside
        return labels * known, known.to(dtype)


class BiasCorrectedBCE(_CorrectedOnLogits):
    """Binary cross-entropy for rare labels, in place of `nn.BCEWithLogitsLoss`. A logit of 0 means balanced odds.

    Each label is a two-class case of `BiasCorrectedCrossEntropy`. Its pairs are those of its commoner class, and they
    enter by their variance, so that no pair is drawn. One gate serves all labels.

    Examples:
        >>> criterion = BiasCorrectedBCE(positives=[500, 40, 7], rows=10_000)
        >>> criterion(torch.randn(2, 3, requires_grad=True), torch.tensor([[1, 0, 0], [0, torch.nan, 1]])).backward()

    Args:
        positives: The positive training rows (or pixels, or tokens) of each label, or one number for one label.
            `count_labels(..., multilabel=True)` gives these and `rows`. A class with no row counts as half a row.
        rows: The training rows whose label is known: one number, or one for each label.
        strength: The multiplier of the correction. At 0 the loss is torch's, of
            `logits + log(positives / (rows - positives))`.
        reduction: "mean", "sum" or "none". The mean is over the known targets, and 0 if there is none.

    Shapes:
        Logits are (N, labels, ...); with one label, also (N,) or (N, ...). Targets have the same shape and lie from 0
        to 1, or are NaN where they are unknown. The loss is in at least float32.

    Attributes:
        delta0: The last call's mean correction, before `strength` and detached.
    """

    def __init__(
        self, positives: float | Counts, rows: float | Counts, strength: float = 1.0, reduction: str = "mean"
    ) -> None:
        counts = checked_label_counts(positives, rows)
        super().__init__(counts, CountCheck(counts, "positives and rows"), strength, reduction)
        self.positives = [positive for _, positive in counts]
        self.rows = [negative + positive for negative, positive in counts]
        self._one_number = isinstance(positives, Real) or getattr(positives, "ndim", 1) == 0

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        by_label, targets = binary_inputs(logits, targets, len(self.positives), self._one_number)
        counts = self._counts.like(by_label)
        offsets = (counts[:, 1] / counts[:, 0]).log().view(-1, *[1] * (by_label.ndim - 2))
        unknown = targets.isnan()
        adjusted = by_label + offsets
        # An unknown target becomes a negative that is predicted for certain, whose loss and gradient are 0.
        with torch.no_grad():
            adjusted.masked_fill_(unknown, -LARGEST_LOGIT)
        loss = functional.binary_cross_entropy_with_logits(
            adjusted, targets.nan_to_num(), reduction=self._torch_reduction
        )
        counted = (unknown.numel() - unknown.count_nonzero()).clamp(min=1)
        self.delta0 = by_label.new_zeros(())
        if self._samples(by_label):
            sample = RowSample.of(by_label, random=self.strength > 0)
            taken = sample.take(targets.detach())
            labels = taken > 0.5
            purity = taken.maximum(1 - taken).nan_to_num() ** PURITY_POWER * sample.inside[:, None]
            if self._check.active:
                seen = (torch.stack([~labels, labels], 2) * purity.sign()[..., None]).sum(0)
                self._check.add(seen * sample.stride, min(len(by_label), len(labels)))
            if self.strength > 0:
                corrections = binary_correction(sample.take(by_label), labels, purity, counts)
                loss = self._corrected(loss, corrections, sample, counted)
        if self.reduction == "none":
            return loss.view(logits.shape)
        return loss / counted if self.reduction == "mean" else loss

    def extra_repr(self) -> str:
        return f"labels={len(self.positives)}, strength={self.strength}"
