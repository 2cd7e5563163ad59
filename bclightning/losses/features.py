"""The objective as a loss object, for one's own LightningModule or loop. Lightning is not imported here."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.distributed import whole_batch, world_size
from bclightning.errors import InputError, listing
from bclightning.losses.bank import FeatureBank
from bclightning.losses.draws import Draws, cheap_generator, draw, rows_needed
from bclightning.losses.step import Head, Step
from bclightning.methods import OBJECTIVES, method_named
from bclightning.objective import CorrectedLoss, Guards, Objective
from bclightning.synthesis.augmentation import Synthesis

STRENGTH = 1.0
MAJORITY_BANKS = 3
"""The majority's bank is this many times the largest other: it holds a generation set, and rows to compare it with."""
SNAPSHOT_STEPS = 8
"""Fitting generators and drawing cost more than all else, so this many steps share one snapshot and its draws."""


class BiasCorrectedLoss(nn.Module):
    """Fills up rare classes with synthetic features. The head learns logits for balanced classes, except with "raw".

    A class of n₁ rows beside a majority of n₀ is raised to a weight of √(n₁ n₀), and an offset on its logit stands
    for the rest of the way. Synthetic rows come from a bank of recent features and go through the head alone.

    >>> criterion, head = BiasCorrectedLoss([9500, 500]), nn.Linear(8, 1)
    >>> out = criterion(head, torch.randn(64, 8), torch.arange(64) < 8)
    >>> out.loss.requires_grad, out.delta0.requires_grad
    (True, False)

    Args:
        class_counts: The training rows with label 0, 1, ... Batches must be drawn from them without rebalancing.
        generator: A name or a `Generator` that is not costly.
        method: "raw", "weighted", "syn", "bc_paper" or "bc".
        strength: The multiplier of Δ̂₀ in "bc" and "bc_paper".
        rho: Shrinks synthetic rows towards their class's centroid in the bank; 1 leaves them as they are.
        bank_size: The most rows to keep of a rare class.
        synthetic_share: The part of a rare class's weight that synthetic rows carry. A real row keeps at least 1.
        guards: Of these, "bc" reads `align`, `loss_cap` and `non_negative`.
        seed: Of the draws. Torch's global random stream is not used.
        shared: Keep one bank for all ranks of the process group. Each must then call the loss equally often.
    """

    def __init__(
        self,
        class_counts: Sequence[int] | Mapping[int, int] | Tensor | np.ndarray,
        generator: Any = "smote",
        method: str = "bc",
        *,
        strength: float | None = None,
        rho: float = 1.0,
        bank_size: int = 64,
        synthetic_share: float = 0.5,
        guards: Guards | Mapping[str, Any] | None = None,
        seed: int = 0,
        shared: bool = True,
    ) -> None:
        super().__init__()
        method_named(method, OBJECTIVES)
        if not (_is_number(bank_size) and bank_size >= 1):
            raise InputError(f"bank_size is {bank_size!r}. Set it to a number of rows, 1 or more.")
        if not (_is_number(synthetic_share) and 0 < synthetic_share < 1):
            raise InputError(f"synthetic_share is {synthetic_share!r}. Set it above 0 and below 1.")
        self.class_counts, self.method, self.seed, self.shared = _counts(class_counts), method, int(seed), shared
        self.guards = Guards.of(guards)
        self.strength, self.synthetic_share = _strength(strength, method), float(synthetic_share)
        synthesises = method not in ("raw", "weighted")
        self.synthesis = Synthesis(cheap_generator(generator) if synthesises else None, rho)
        most = max(self.class_counts)
        self._majority = self.class_counts.index(most)
        self._rare = [c for c, count in enumerate(self.class_counts) if count < most and synthesises]
        self._needed = rows_needed(self.synthesis.generator) if synthesises else 1
        capacities = [max(min(count, int(bank_size)), self._needed) for count in self.class_counts]
        capacities[self._majority] = MAJORITY_BANKS * max(n for c, n in enumerate(capacities) if c != self._majority)
        self.bank = FeatureBank(capacities)
        self._drawn: tuple[Tensor, Draws] | None = None

    def forward(self, head: Head, features: Tensor, labels: Tensor) -> CorrectedLoss:
        """The loss, and Δ̂₀ before it is aligned, capped or scaled: 0 where the step has no correction.

        In evaluation mode the bank is left alone and the loss is the class-weighted one, but for "raw". A plain loop
        seldom calls `eval()` on its loss, so it is enough that the head is in evaluation mode and gradients are off.
        """
        validating = torch.is_inference_mode_enabled() or not (torch.is_grad_enabled() or _is_training(head))
        return self.step(features, labels, self.training and not validating).loss(head, features, self.strength)

    def step(self, features: Tensor, labels: Tensor, training: bool = True) -> Step:
        """Add a batch to the bank and find its synthetic rows, for one head or for several."""
        labels, listed = _labels(features, labels, len(self.class_counts))
        everyone, ranks, draws = features, world_size() if training and self.shared else 1, None
        if ranks > 1:
            everyone, all_labels = whole_batch(features, labels)
            listed = all_labels.tolist()
        if training and self._rare:
            self.bank.add(everyone, listed)
            draws = self._current_draws()
        masses, rows_per_rank = self._masses(training), max(len(everyone), 1) / ranks
        objective, weights = self._objective(masses, draws.filled if draws else ())
        balanced = not training or self.method in ("raw", "weighted")
        by_class = [w / rows_per_rank for w in weights], [0 if balanced else math.log(m / masses[0]) for m in masses]
        dtype = torch.promote_types(features.dtype, torch.float32)
        shares, offsets = torch.tensor(by_class, dtype=dtype, device=features.device)
        return Step(objective, offsets, labels, shares.index_select(0, labels), rows_per_rank, draws)

    def extra_repr(self) -> str:
        return f"class_counts={self.class_counts}, method={self.method!r}, strength={self.strength}"

    def _masses(self, training: bool) -> list[float]:
        """Each class's total weight, where a row of the majority weighs 1."""
        most = max(self.class_counts)
        power = 0 if self.method == "raw" else 0.5 if training and self.method != "weighted" else 1
        return [count * (most / count) ** power for count in self.class_counts]

    def _objective(self, masses: Sequence[float], filled: Sequence[int]) -> tuple[Objective, list[float]]:
        """The objective, and the weight of a real row of each class, whose mean over the training rows is 1."""
        counts = self.class_counts
        synthetic = {c: min(self.synthetic_share * masses[c], masses[c] - counts[c]) for c in filled}
        real = [mass - synthetic.get(c, 0) for c, mass in enumerate(masses)]
        guarded = (self.guards.loss_cap, self.guards.non_negative, self.guards.align) if self.method == "bc" else ()
        scale = sum(counts) / sum(real)
        weights = [scale * mass / count for mass, count in zip(real, counts, strict=True)]
        return Objective((sum(real),), tuple(synthetic.values()), 0.0, *guarded), weights

    def _ready(self, counts: Sequence[int]) -> list[int]:
        """The rare classes that banks of these sizes allow to fill up. The real rows of the others weigh more."""
        leads = sum(count >= counts[self._majority] for count in counts) == 1
        return [c for c in self._rare if leads and counts[c] >= self._needed]

    def _current_draws(self) -> Draws | None:
        bank = self.bank
        filled = self._ready(bank.snapshot_counts)
        if bank.steps - bank.snapshot_step >= SNAPSHOT_STEPS or len(self._ready(bank.counts)) > len(filled):
            bank.take_snapshot()
            filled = self._ready(bank.snapshot_counts)
        if not filled:
            return None
        if self._drawn is None or self._drawn[0] is not bank.snapshot:  # moving and loading replace it too
            self._drawn = bank.snapshot, draw(bank, filled, self.synthesis, self.method, self.seed)
        return self._drawn[1]


def _is_training(head: Head) -> bool:
    return getattr(getattr(head, "__self__", head), "training", True)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _counts(class_counts: Any) -> list[int]:
    try:
        by_label = class_counts.to_dict() if hasattr(class_counts, "to_dict") else class_counts
        listed = [by_label[c] for c in range(len(by_label))]
        counts = [count.item() if hasattr(count, "item") else count for count in listed]
    except (LookupError, TypeError, ValueError, RuntimeError):
        counts = []
    if len(counts) < 2 or not all(_is_number(n) and n >= 1 and n == int(n) for n in counts):
        raise InputError(
            f"class_counts is {class_counts!r}. Give the number of training rows with label 0, 1, ..., for two or "
            "more classes and at least 1 for each, as torch.bincount(labels) does."
        )
    return [int(count) for count in counts]


def _strength(strength: Any, method: str) -> float:
    if strength is None:
        return {"bc": STRENGTH, "bc_paper": 1.0}.get(method, 0.0)
    if not (_is_number(strength) and strength >= 0):
        raise InputError(f"strength is {strength!r}. Set it to 0 or more, or leave it out.")
    return float(strength) if method in ("bc", "bc_paper") else 0.0


def _labels(features: Any, labels: Any, classes: int) -> tuple[Tensor, list[int]]:
    """The labels as integers beside the features, and on the host."""
    if not (isinstance(features, Tensor) and features.is_floating_point() and features.ndim > 1):
        got = f"{features.dtype} of shape {tuple(features.shape)}" if isinstance(features, Tensor) else type(features)
        raise InputError(f"features is {got}. Pass the backbone's output, a floating-point (rows, ...) tensor.")
    labels = torch.as_tensor(labels)
    if labels.shape not in ((len(features),), (len(features), 1)):
        raise InputError(
            f"labels has shape {tuple(labels.shape)}, for {len(features)} rows of features. Pass one class index for "
            "each row, not one-hot or soft labels."
        )
    listed = labels.flatten().tolist()
    if unknown := set(listed).difference(range(classes)):
        raise InputError(
            f"class_counts has {classes} classes, so labels must be whole numbers from 0 to {classes - 1}, but the "
            f"batch has {listing(sorted(unknown))}. Number the classes from 0, and drop unlabelled rows."
        )
    return labels.flatten().to(features.device, torch.long), list(map(int, listed))
