"""What a module remembers of its training data, and how other data is held against that."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bclightning.errors import DataWarning, InputError, listing
from bclightning.plugin.inputs import NetworkInputs
from bclightning.rows import as_tensor, frame_values

LABEL_KEYS = ("label", "labels")
"""Where a label is looked for in an item or a batch that is a dict."""


@dataclass
class DataSchema:
    """The classes and the form of the training data, in plain values that a checkpoint can hold.

    Attributes:
        counts: The training rows of each class, or their total weight.
        weights: The class ratio that the network's own logits are for.
        labels: The classes' labels. Checkpoints of version 1 have none.
        label: The label's key or position in a batch.
        members: The length of a batch that is a tuple.
        integers: Whether the network takes integer inputs as they are, and not as floats.
        columns: Those of the DataFrame that it was trained on.
        class_numbers: The label of each class name, if the dataset numbered its classes itself, as `ImageFolder` does.
    """

    counts: list[float]
    weights: list[float]
    labels: list[Any] | None = None
    label: int | str = 1
    members: int = 2
    integers: bool = False
    columns: list[str] | None = None
    class_numbers: dict[str, int] | None = None

    def separate(self, batch: Any) -> tuple[NetworkInputs, Any]:
        """A batch's inputs, and its labels or None."""
        if isinstance(batch, Mapping):
            key = next((key for key in (self.label, *LABEL_KEYS) if key in batch), None)
            inputs = dict(batch)
            labels = inputs.pop(key, None)
            return NetworkInputs((), inputs), labels
        if not isinstance(batch, tuple | list) or isinstance(batch[0], str):
            return NetworkInputs.of(batch), None
        if len(batch) != self.members or isinstance(self.label, str):
            return NetworkInputs.of(*batch[: self.members - 1]), None
        return NetworkInputs.of(*batch[: self.label], *batch[self.label + 1 :]), batch[self.label]

    def rows(self, given: Any) -> Tensor:
        """An array, a list or a DataFrame as a tensor. Columns are found by name."""
        if not isinstance(given, pd.DataFrame):
            return as_tensor(given)
        if self.columns is not None and any(isinstance(name, str) for name in given.columns):
            names = {str(name): name for name in given.columns}
            if missing := [name for name in self.columns if name not in names]:
                raise InputError(f"The module was trained with the columns {listing(missing)}. Add them.")
            given = given[[names[name] for name in self.columns]]
        return as_tensor(frame_values(given))

    def indices(self, labels: Sequence[Any]) -> Tensor:
        """Each label's index among the training classes."""
        index = {label: number for number, label in enumerate(self._labels)}
        if unknown := set(labels) - index.keys():
            raise InputError(
                f"The data has the labels {listing(sorted(unknown, key=str))}, but the training rows have "
                f"{listing(self._labels)}. Give every row one of those, and drop rows that have none."
            )
        return torch.tensor([index[label] for label in labels], dtype=torch.long)

    def loader_indices(self, labels: Sequence[Any]) -> Tensor:
        """`indices` for the rows of a user's own loader, which may all be indices already."""
        found = set(labels)
        if not found <= set(self._labels) and found <= set(range(len(self.counts))):
            return torch.tensor(labels, dtype=torch.long)
        return self.indices(labels)

    def class_indices(self, classes: Sequence[Any]) -> Tensor:
        """`indices` for the classes of another DataModule. 0, 1, ... count as indices, unless a label disagrees."""
        numbers = list(range(len(self.counts)))
        numbered = list(classes) == numbers
        agrees = all(label == number or label not in classes for number, label in enumerate(self._labels))
        unlabelled = self.labels is None and len(classes) == len(numbers)
        if unlabelled or (numbered and agrees):
            return torch.tensor(numbers)
        return self.indices(classes)

    def check_columns(self, columns: list[str] | None) -> None:
        """Refuse another DataModule's columns, if their names show that they are not those of training."""
        if self.columns is None or columns is None or columns == self.columns:
            return
        if all(map(str.isdigit, columns)) or all(map(str.isdigit, self.columns)):
            return
        raise InputError(
            f"The module was trained with the columns {listing(self.columns)}, and the DataModule has "
            f"{listing(columns)}. Give it the same columns in the same order."
        )

    @property
    def _labels(self) -> Sequence[Any]:
        return self.labels or range(len(self.counts))


def check_class_numbers(trained: dict[str, int] | None, held_out: dict[str, int] | None, name: str) -> None:
    """Refuse a held-out dataset in which a number stands for another class than in training."""
    if not trained or not held_out or held_out.items() <= trained.items():
        return
    difference = f"In order, the classes are {listing(trained)} in training, and {listing(held_out)} in {name}."
    if held_out.keys() & trained.keys():
        raise InputError(f"{difference} Give both the same classes, or renumber them with a target_transform.")
    warnings.warn(f"{difference} They are matched by number.", DataWarning, stacklevel=2)


def plain_labels(labels: Any) -> list[Any]:
    """One Python number or string for each label."""
    if isinstance(labels, Tensor | np.ndarray):
        labels = labels.flatten().tolist()
    return [_plain(label) for label in labels]


def _plain(label: Any) -> bool | int | float | str:
    if isinstance(label, Tensor | np.ndarray | np.generic):
        label = label.item()
    if type(label) in (bool, int, float, str):
        return label
    return int(label) if isinstance(label, int) else str(label)
