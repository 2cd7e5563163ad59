"""The paper's objective on a bank of features, for one's own LightningModule or loop."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from bclightning.distributed import whole_batch, world_size
from bclightning.errors import DataWarning, InputError, listing
from bclightning.losses.bank import FeatureBank
from bclightning.losses.contradiction import CountCheck
from bclightning.losses.counts import Counts, is_number, listed_numbers
from bclightning.losses.step import Head, Step, SyntheticBatch
from bclightning.methods import OBJECTIVES, Method, method_named
from bclightning.objective import CorrectedLoss, Guards, Objective

if TYPE_CHECKING:
    from bclightning.synthesis.augmentation import Synthesis

MANY_CLASSES = 20
"""With more rare classes than this, the loss warns of its cost."""
MAJORITY_BANKS = 3
"""The majority's bank is this many times the largest other: it holds a generation set, and rows to compare it with."""
SNAPSHOT_STEPS = 8
"""Fitting generators and drawing cost more than all else, so this many steps share one snapshot and its draws."""


class BiasCorrectedLoss(nn.Module):
    """Fills up rare classes with synthetic features. The head learns logits for balanced classes, except with "raw".

    A class of n₁ rows beside a majority of n₀ is raised to a weight of √(n₁ n₀), and an offset on its logit stands
    for the rest of the way. Synthetic rows come from a bank of recent features and go through the head alone.

    So "syn", "bc" and "bc_paper" have other weights here than in the paper, which fills a rare class up to n₀ rows of
    weight 1 and adds no offset. `bias_corrected_loss` is the paper's formula. `BiasCorrectedCrossEntropy` needs only
    logits, and suits many classes, soft targets and dense targets, which this loss does not.

    Examples:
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
        class_counts: Counts,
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
        described = method_named(method, OBJECTIVES)
        if not (is_number(bank_size) and bank_size >= 1):
            raise InputError(f"bank_size is {bank_size!r}. Set it to a number of rows, 1 or more.")
        if not (is_number(synthetic_share) and 0 < synthetic_share < 1):
            raise InputError(f"synthetic_share is {synthetic_share!r}. Set it above 0 and below 1.")
        self.class_counts = _whole_counts(class_counts)
        self.method = method
        self.seed = int(seed)
        self.shared = shared
        self.guards = Guards.of(guards)
        self.strength = _strength(strength, described)
        self.synthetic_share = float(synthetic_share)
        most = max(self.class_counts)
        self._majority = self.class_counts.index(most)
        self.synthesis: Synthesis | None = None
        self._rare: list[int] = []
        self._needed = 1
        if described.synthesises:
            from bclightning.losses.draws import checked_synthesis, rows_needed

            self.synthesis = checked_synthesis(generator, rho)
            self._rare = [label for label, count in enumerate(self.class_counts) if count < most]
            self._needed = rows_needed(self.synthesis.generator)
        if len(self._rare) > MANY_CLASSES:
            warnings.warn(
                f"BiasCorrectedLoss fits generators for each of the {len(self._rare):,} rare classes every "
                f"{SNAPSHOT_STEPS} steps, so its cost grows with the classes: at 1,000, a step takes seconds. Use "
                'BiasCorrectedCrossEntropy (the method "bc_logits"), which costs about as much as cross-entropy.',
                DataWarning,
                stacklevel=2,
            )
        self.bank = FeatureBank(self._capacities(int(bank_size)))
        self._drawn: tuple[Tensor, SyntheticBatch] | None = None
        self._check = CountCheck([self.class_counts], "class_counts")

    def forward(self, head: Head, features: Tensor, labels: Tensor) -> CorrectedLoss:
        """The loss, and Δ̂₀ before it is aligned, capped or scaled: 0 where the step has no correction.

        In evaluation mode, or without gradients, the bank is left alone and the loss is the class-weighted one, but
        for "raw".

        Args:
            head: From (rows, ...) features to (rows, classes) logits, or to one logit for two classes.
            features: The backbone's output, (rows, ...).
            labels: One class index for each row, (rows,).
        """
        training = self.training and torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        return self.step(features, labels, training).loss(head, features, self.strength)

    def step(self, features: Tensor, labels: Tensor, training: bool = True) -> Step:
        """Add a batch to the bank and find its synthetic rows, for one head or for several."""
        method = method_named(self.method)
        labels, listed = _labels(features, labels, len(self.class_counts))
        ranks = world_size() if training and self.shared else 1
        everyone = features
        if ranks > 1:
            everyone, all_labels = whole_batch(features, labels)
            listed = all_labels.tolist()
        if training and method.balances and self._check.active:
            seen = torch.tensor(listed, dtype=torch.long, device="cpu").bincount(minlength=len(self.class_counts))
            self._check.add(seen[None], len(listed))
        synthetic = None
        if training and self._rare:
            self._refuse_data_parallel()
            self.bank.add(everyone, listed)
            synthetic = self._synthetic_batch()
        adjusted = training and method.synthesises
        masses = self._masses(0.5 if adjusted else float(method.balances))
        objective, weights = self._objective(masses, synthetic.filled if synthetic else ())
        rows_per_rank = max(len(everyone), 1) / ranks
        by_class = [
            [weight / rows_per_rank for weight in weights],
            [math.log(mass / masses[0]) if adjusted else 0.0 for mass in masses],
        ]
        dtype = torch.promote_types(features.dtype, torch.float32)
        shares, offsets = torch.tensor(by_class, dtype=dtype, device=features.device)
        return Step(objective, offsets, labels, shares.index_select(0, labels), rows_per_rank, synthetic)

    def bank_state(self) -> dict[str, Tensor]:
        """The bank as tensors that `load_state_dict` takes, for a checkpoint that drops a `state_dict`'s metadata."""
        return {f"bank.{name}": value for name, value in self.bank.state().items()}

    def extra_repr(self) -> str:
        return f"class_counts={self.class_counts}, method={self.method!r}, strength={self.strength}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases have no check.
        super().__setstate__({"_check": CountCheck([state["class_counts"]], "class_counts")} | state)

    def _refuse_data_parallel(self) -> None:
        if getattr(self, "_is_replica", False):
            raise InputError(
                "nn.DataParallel copies BiasCorrectedLoss anew at each step, so its bank cannot fill. Call the loss "
                "outside the wrapped module, or use DistributedDataParallel or BiasCorrectedCrossEntropy."
            )

    def _capacities(self, bank_size: int) -> list[int]:
        capacities = [max(min(count, bank_size), self._needed) for count in self.class_counts]
        others = capacities[: self._majority] + capacities[self._majority + 1 :]
        capacities[self._majority] = MAJORITY_BANKS * max(others)
        return capacities

    def _masses(self, power: float) -> list[float]:
        """Each class's total weight, where a row of the majority weighs 1. A power of 1 makes them all equal."""
        most = max(self.class_counts)
        return [count * (most / count) ** power for count in self.class_counts]

    def _objective(self, masses: Sequence[float], filled: Sequence[int]) -> tuple[Objective, list[float]]:
        """The objective, and the weight of a real row of each class, whose mean over the training rows is 1."""
        counts = self.class_counts
        synthetic = {c: min(self.synthetic_share * masses[c], masses[c] - counts[c]) for c in filled}
        real = [mass - synthetic.get(c, 0) for c, mass in enumerate(masses)]
        scale = sum(counts) / sum(real)
        weights = [scale * mass / count for mass, count in zip(real, counts, strict=True)]
        objective = Objective((sum(real),), tuple(synthetic.values()))
        if method_named(self.method).guarded:
            guards = self.guards
            objective = replace(
                objective, loss_cap=guards.loss_cap, non_negative=guards.non_negative, align=guards.align
            )
        return objective, weights

    def _ready(self, counts: Sequence[int]) -> list[int]:
        """The rare classes that banks of these sizes allow to fill up. The real rows of the others weigh more."""
        majority_leads = sum(count >= counts[self._majority] for count in counts) == 1
        if not majority_leads:
            return []
        return [label for label in self._rare if counts[label] >= self._needed]

    def _synthetic_batch(self) -> SyntheticBatch | None:
        bank = self.bank
        filled = self._ready(bank.snapshot_counts)
        if bank.steps - bank.snapshot_step >= SNAPSHOT_STEPS or len(self._ready(bank.counts)) > len(filled):
            bank.take_snapshot()
            filled = self._ready(bank.snapshot_counts)
        if not filled or self.synthesis is None:
            return None
        if self._drawn is None or self._drawn[0] is not bank.snapshot:  # moving and loading replace it too
            from bclightning.losses.draws import draw

            self._drawn = bank.snapshot, draw(bank, filled, self.synthesis, method_named(self.method), self.seed)
        return self._drawn[1]


def _whole_counts(class_counts: Counts) -> list[int]:
    counts = listed_numbers(class_counts)
    if len(counts) < 2 or not all(count >= 1 and count == int(count) for count in counts):
        raise InputError(
            f"class_counts is {class_counts!r}. Give the number of training rows with label 0, 1, ..., for two or "
            "more classes and at least 1 for each, as torch.bincount(labels) does."
        )
    return [int(count) for count in counts]


def _strength(strength: float | None, method: Method) -> float:
    if strength is None:
        return float(method.corrects)
    if not (is_number(strength) and strength >= 0):
        raise InputError(f"strength is {strength!r}. Set it to 0 or more, or leave it out.")
    return float(strength) if method.corrects else 0.0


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
