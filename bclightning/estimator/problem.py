"""What the full-batch methods are given, and how its training rows are cut into folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.model_selection import StratifiedKFold
from sklearn.utils import check_random_state
from torch import Tensor

from bclightning.objective import Guards
from bclightning.rows import Labelled
from bclightning.synthesis.augmentation import Synthesis
from bclightning.synthesis.copies import find_copies, joined_by_copies
from bclightning.synthesis.splits import stratified_folds

FOLDS = 5
FEW_COPIES = 0.1
"""Up to this share of a class, copies can follow their first row without making the folds uneven."""


@dataclass(frozen=True)
class Problem:
    """The rows that the full-batch methods learn from and are judged on, and how synthetic rows are made.

    Attributes:
        train: (rows, features) values, with their class indices and weights.
        validation: Rows that are never trained on.
        classes: The name of each class index.
        groups: One for each training row. A fold holds out whole groups.
        prescaled: Centred columns that keep their scale, so that a text's hundreds of features do not drown a
            table's few.
    """

    train: Labelled
    validation: Labelled | None
    classes: Sequence[Any]
    synthesis: Synthesis
    guards: Guards
    seed: int
    groups: np.ndarray | None = None
    prescaled: Sequence[int] = ()

    @cached_property
    def counts(self) -> list[int]:
        return torch.bincount(self.train.labels).tolist()

    @property
    def features(self) -> int:
        return self.train.values.shape[1]

    def class_rows(self, of_two: int, rarest_multiple: int = 0) -> int:
        """How many rows of a class to sample: `of_two` with two classes, and as many in all with more.

        The rarest class limits what can be learnt, so each may have at least a multiple of its rows.
        """
        return max(2 * of_two // len(self.classes), of_two // 10, rarest_multiple * min(self.counts))

    @cached_property
    def copies(self) -> np.ndarray | None:
        """`find_copies` of the training rows."""
        return find_copies(self.train.values.numpy(), self.train.labels.numpy())

    def folds(self) -> list[Tensor]:
        """The positions that each fold holds out. Groups stay whole, and so do the copies of a row.

        Every class keeps training rows in every fold. So a class that lies in one row or group is never held out,
        and there are no folds unless two classes are.
        """
        labels = self.train.labels.numpy()
        counts = np.array(self.counts)
        if self.groups is None and counts.min() > 1 and self._has_few_copies:
            numbers = fold_numbers(labels, min(FOLDS, counts.min()), self.seed)
            if self.copies is not None:
                numbers = numbers[self.copies]
        else:
            units = joined_by_copies(self.groups, self.copies, labels)
            units = np.arange(len(labels)) if units is None else pd.factorize(units, use_na_sentinel=False)[0]
            numbers = _deal(units, labels, counts, self.seed)[units]
        folds = [np.flatnonzero(numbers == number) for number in np.unique(numbers[numbers >= 0])]
        folds = [held for held in folds if (np.bincount(labels[held], minlength=len(counts)) < counts).all()]
        judged = {label for held in folds for label in np.unique(labels[held])}
        return [torch.from_numpy(held) for held in folds] if len(judged) > 1 else []

    @property
    def _has_few_copies(self) -> bool:
        if self.copies is None:
            return True
        repeats = np.bincount(self.train.labels.numpy(), self.copies != np.arange(len(self.copies)))
        return bool((repeats <= FEW_COPIES * np.array(self.counts)).all())

    def without(self, held: Tensor) -> Tensor:
        """The positions to train on beside a fold: not its rows, nor the copies of them that other groups hold."""
        kept = np.ones(len(self.train.labels), bool)
        kept[held.numpy()] = False
        if self.copies is not None:
            unseen = ~np.isin(self.copies, self.copies[held.numpy()])
            if np.bincount(self.train.labels.numpy(), unseen).all():
                kept = unseen
        return torch.from_numpy(np.flatnonzero(kept))


def fold_numbers(labels: np.ndarray, count: int, random_state: Any, units: np.ndarray | None = None) -> np.ndarray:
    """A stratified fold from 0 to `count` − 1 for each row, with `units` whole. With few units, a fold may be empty."""
    if units is not None:
        seed = int(check_random_state(random_state).randint(2**31))
        return stratified_folds(labels, min(count, len(np.unique(units))), seed, units)
    splitter = StratifiedKFold(count, shuffle=True, random_state=random_state)
    numbers = np.empty(len(labels), int)
    for number, (_, held) in enumerate(splitter.split(labels, labels)):
        numbers[held] = number
    return numbers


def _deal(units: np.ndarray, labels: np.ndarray, counts: np.ndarray, seed: int) -> np.ndarray:
    """A fold for each unit, or −1 for one that holds a whole class.

    Units go round the folds like cards: those of the rarest class first, and the largest first among them.
    scikit-learn's grouped splitter takes a Python step for each group and fold, and may leave a fold no rare row.
    """
    pairs, sizes = np.unique(units * len(counts) + labels, return_counts=True)
    unit, label = np.divmod(pairs, len(counts))
    folds = np.full(units.max() + 1, -1)
    free = ~np.isin(unit, unit[sizes == counts[label]])
    if not free.any():
        return folds
    unit, label, sizes = (values[free] for values in (unit, label, sizes))
    spread = np.bincount(label)
    luck = np.random.default_rng(seed).permutation(len(folds))
    order = pd.unique(unit[np.lexsort((luck[unit], -sizes, label, spread[label]))])
    folds[order] = np.arange(len(order)) % np.clip(spread[spread > 0].min(), 2, FOLDS)
    return folds
