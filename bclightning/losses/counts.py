"""The counts that a loss is given: checked, and kept where the logits are."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bclightning.errors import InputError

Counts = Sequence[float] | Mapping[int, float] | Tensor | np.ndarray
"""A number for each class or label. A pandas series counts as a mapping."""


def listed_numbers(given: Any) -> list[float]:
    """The numbers for 0, 1, ..., or none if `given` holds anything but finite numbers of 0 or more."""
    try:
        if hasattr(given, "to_dict"):
            given = given.to_dict()
        elif hasattr(given, "tolist"):
            given = given.tolist()
        if isinstance(given, Real):
            given = [given]
        if isinstance(given, Mapping) and set(given) != set(range(len(given))):  # a Counter answers 0 for any key
            return []
        listed = [given[index] for index in range(len(given))]
        numbers = [one.item() if hasattr(one, "item") else one for one in listed]
    except (LookupError, TypeError, ValueError, RuntimeError):
        return []
    return numbers if all(is_number(one) and one >= 0 for one in numbers) else []


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def checked_class_counts(class_counts: Counts) -> list[float]:
    counts = listed_numbers(class_counts)
    if len(counts) < 2 or not any(counts):
        raise InputError(
            f"class_counts is {class_counts!r}. Give the number of training rows with label 0, 1, ..., for two or "
            "more classes, as count_labels(labels) does."
        )
    return counts


def checked_label_counts(positives: float | Counts, rows: float | Counts) -> list[list[float]]:
    """The negatives and the positives of each label."""
    found = listed_numbers(positives)
    if not found:
        raise InputError(f"positives is {positives!r}. Give the number of positive training rows of each label.")
    totals = listed_numbers(rows)
    if len(totals) == 1:
        totals *= len(found)
    if len(totals) != len(found) or not any(totals):
        raise InputError(
            f"rows is {rows!r}. Give the number of training rows, or one number for each of the {len(found)} labels."
        )
    counts = [[total - positive, positive] for positive, total in zip(found, totals, strict=True)]
    for label, (negative, positive) in enumerate(counts):
        if negative < 0:
            raise InputError(
                f"Label {label} has {positive:g} positives in {totals[label]:g} rows. Count both in the same units: "
                "for dense targets, rows is the number of pixels or tokens."
            )
    return counts


class CountTable:
    """Counts that reach the logits' device and precision, whatever is done to the module that holds them.

    A buffer would be rounded by `.half()`, left empty by loading through the meta device, and sent by DDP at each step.

    Args:
        counts: Nested lists. A count of 0 becomes half a row, or the smallest count if that is less, so that its
            logarithm is finite.
    """

    def __init__(self, counts: Sequence[Any]) -> None:
        exact = torch.tensor(counts, dtype=torch.float64, device="cpu")
        self._exact = exact.where(exact > 0, exact[exact > 0].min().clamp(max=0.5))
        self._placed = self._exact.float()

    def like(self, logits: Tensor) -> Tensor:
        placed = self._placed
        if placed.device == logits.device and placed.dtype == logits.dtype:
            return placed
        placed = self._exact.to(logits.dtype).to(logits.device)
        if not torch.compiler.is_compiling() and not torch.is_inference_mode_enabled():
            self._placed = placed
        return placed

    def __getstate__(self) -> dict[str, Tensor]:
        return {"_exact": self._exact, "_placed": self._exact.float()}
