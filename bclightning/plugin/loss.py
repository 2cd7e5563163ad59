"""The objective as a loss object, for one's own LightningModule or loop. Lightning is not imported here."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.errors import InputError, listing
from bclightning.generators import make_generator
from bclightning.losses import CorrectedLoss, Guards, Objective
from bclightning.methods import check_method
from bclightning.plugin.bank import FeatureBank, whole_batch, world_size
from bclightning.plugin.draws import Draws, rows_needed
from bclightning.plugin.step import Head, Step
from bclightning.synthesis.augmentation import Synthesis

STRENGTH = 0.5
MAJORITY_BANKS = 3
"""The majority's bank is this many times the largest other: it holds a generation set, and rows to compare it with."""
SNAPSHOT_STEPS = 8
"""Fitting generators costs more than all else, so it is done once in this many steps."""


class BiasCorrectedLoss(nn.Module):
    """Fills up the rare classes with synthetic features, so that the head's logits are for balanced classes."""

    def __init__(
        self,
        class_counts: Sequence[int] | Mapping[int, int] | Tensor | np.ndarray,
        generator: Any = "smote",
        method: str = "bc",
        *,
        strength: float | None = None,
        rho: float = 1.0,
        bank_size: int = 64,
        real_share: float = 0.0,
        guards: Guards | Mapping[str, Any] | None = None,
        seed: int = 0,
        shared: bool = True,
    ) -> None:
        super().__init__()
        check_method(method)
        self.class_counts, self.method, self.seed, self.shared = _counts(class_counts), method, int(seed), shared
        self.guards = guards if isinstance(guards, Guards) else Guards(**(guards or {}))
        self.strength, self.real_share = _strength(strength, method), real_share
        synthesises = method not in ("raw", "weighted")
        self.synthesis = Synthesis(_cheap(generator) if synthesises else None, rho)
        most = max(self.class_counts)
        self._majority = self.class_counts.index(most)
        self._rare = [c for c, count in enumerate(self.class_counts) if count < most and synthesises]
        self._needed = rows_needed(self.synthesis.generator) if synthesises else 1
        capacities = [max(min(count, int(bank_size)), self._needed) for count in self.class_counts]
        capacities[self._majority] = MAJORITY_BANKS * max(c for n, c in enumerate(capacities) if n != self._majority)
        self.bank = FeatureBank(capacities)
        self._draws: Draws | None = None

    def forward(self, head: Head, features: Tensor, labels: Tensor) -> CorrectedLoss:
        validating = not torch.is_grad_enabled() and not getattr(head, "training", True)
        return self.step(features, labels, self.training and not validating).loss(head, features, self.strength)

    def step(self, features: Tensor, labels: Tensor, training: bool = True) -> Step:
        """Add a batch to the bank and draw its synthetic rows, for one head or for several."""
        labels, listed = _labels(features, labels, len(self.class_counts))
        everyone, rows_per_rank = features, float(len(features))
        if training and self.shared and world_size() > 1:
            everyone, all_labels = whole_batch(features, labels)
            listed, rows_per_rank = all_labels.tolist(), len(everyone) / world_size()
        draws = None
        if training and self._rare:
            self.bank.add(everyone, listed)
            draws = self._current_draws()
        objective, weights = self._objective(draws.filled if draws else [])
        dtype = torch.promote_types(features.dtype, torch.float32)
        shares = torch.tensor([w / (rows_per_rank or 1) for w in weights], dtype=dtype, device=features.device)[labels]
        if draws is None:
            return Step(objective, len(weights), None, labels, [len(labels)], shares)
        shares = torch.cat([shares, *(shares.new_full((size,), 1 / size) for size in draws.sizes)])
        drawn = draws.rows(self.bank.steps).to(features.dtype)
        return Step(
            objective, len(weights), drawn, torch.cat([labels, draws.labels]), [len(labels), *draws.sizes], shares
        )

    def _objective(self, filled: Sequence[int]) -> tuple[Objective, list[float]]:
        """The objective, and the weight of a real row of each class, whose mean over the training rows is 1."""
        counts, most = self.class_counts, max(self.class_counts)
        synthetic = {c: (1 - self.real_share) * (most - counts[c]) for c in filled}
        real = counts if self.method == "raw" else [most - synthetic.get(c, 0) for c in range(len(counts))]
        guarded = (self.guards.loss_cap, self.guards.non_negative, self.guards.align) if self.method == "bc" else ()
        scale = sum(counts) / sum(real)
        weights = [scale * own / count for own, count in zip(real, counts, strict=True)]
        return Objective((sum(real),), tuple(synthetic.values()), 0.0, *guarded), weights

    def _ready(self, counts: Sequence[int]) -> list[int]:
        """The rare classes that banks of these sizes allow to fill up."""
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
        if self._draws is None or self._draws.snapshot is not bank.snapshot:
            own_rows = self.method == "bc"
            self._draws = Draws(bank, filled, self.synthesis, self.method != "syn", own_rows, self.seed)
        return self._draws


def _counts(class_counts: Any) -> list[int]:
    try:
        by_label = class_counts.to_dict() if hasattr(class_counts, "to_dict") else class_counts
        listed = [by_label[c] for c in range(len(by_label))]
        counts = [count.item() if hasattr(count, "item") else count for count in listed]
    except (LookupError, TypeError, ValueError, RuntimeError):
        counts = []
    if len(counts) < 2 or not all(isinstance(n, Real) and 1 <= n < math.inf and n == int(n) for n in counts):
        raise InputError(
            f"class_counts is {class_counts!r}. Give the number of training rows with label 0, 1, ..., for two or "
            "more classes and at least 1 for each, as torch.bincount(labels) does."
        )
    return [int(count) for count in counts]


def _strength(strength: Any, method: str) -> float:
    if strength is None:
        return {"bc": STRENGTH, "bc_paper": 1.0}.get(method, 0.0)
    if not (isinstance(strength, Real) and 0 <= strength < math.inf):
        raise InputError(f"strength is {strength!r}. Set it to 0 or more, or leave it out.")
    return float(strength) if method in ("bc", "bc_paper") else 0.0


def _cheap(generator: Any) -> Any:
    made = make_generator(generator)
    if made.costly:
        raise InputError(
            f"{type(made).__name__} is too slow to fit every few steps, as features that change need. Use 'smote', "
            "'borrowed', 'perturbed' or 'gaussian', or freeze the backbone and fit a head on its stored features."
        )
    return made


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
