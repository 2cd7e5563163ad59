"""Class counts: finding them, checking them, and noticing when the labels contradict them."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from bclightning.errors import DataWarning, InputError

Counts = Sequence[float] | Mapping[int, float] | Tensor
"""A number for each class or label. NumPy arrays and pandas series are taken too."""

LABEL_KEYS = ("labels", "label", "targets", "target", "y")
CHECKED_CALLS = (16, 64, 256, 1024, 4096)
"""The training calls at which the labels seen so far are read from the device. After the last, none are counted."""


def count_labels(
    source: Any,
    num_classes: int | None = None,
    *,
    multilabel: bool = False,
    ignore_index: int = -100,
    key: str | int | Callable[[Any], Any] | None = None,
) -> Any:
    """Count the training labels, as the losses need them.

    >>> count_labels([0, 0, 2, 0, -100])
    tensor([3, 0, 1])
    >>> count_labels(torch.tensor([[1, 0], [0, 0], [1, torch.nan]]), multilabel=True)
    (tensor([2., 0.], dtype=torch.float64), tensor([3, 2]))

    Args:
        source: The labels themselves, a dataset, or a loader. A loader is run once, with its sampler. A dataset is
            read item by item, unless it lists its labels in `targets`, as those of torchvision do.
        num_classes: Give it if the last classes may have no row.
        multilabel: The labels are those of `BiasCorrectedBCE`: (N,) or (N, labels, ...), with NaN for unknown.
        ignore_index: A class index that is not counted.
        key: Where an item or a batch holds its labels: a key, a position, or a function of it. By default they are
            the second of a tuple, or a mapping's "labels", "label", "targets", "target" or "y".

    Returns:
        The rows of each class, (classes,). With `multilabel`, the positives and the known rows of each label.
    """
    batches = [] if source is None else _label_batches(source, key)
    if multilabel:
        return _count_positives(batches)
    counts = torch.zeros(num_classes or 0, dtype=torch.long)
    for labels in batches:
        found = _class_indices(labels, ignore_index, num_classes).bincount(minlength=len(counts))
        found[: len(counts)] += counts
        counts = found
    if not counts.any():
        raise InputError("No label was found to count. Pass the training labels, their dataset or their loader.")
    return counts


def _count_positives(batches: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    positives = []
    known = []
    for labels in batches:
        by_label = labels[None] if labels.ndim == 1 else labels.transpose(0, 1).flatten(1)
        if ((by_label < 0) | (by_label > 1)).any():
            raise InputError("Some labels lie outside 0 to 1. Use 1 for positive, 0 for negative and NaN for unknown.")
        positives.append(by_label.double().nansum(1))
        known.append((~by_label.isnan()).sum(1))
    if not known:
        raise InputError("No label was found to count. Pass the training labels, their dataset or their loader.")
    return torch.stack(positives).sum(0), torch.stack(known).sum(0)


def _class_indices(labels: Tensor, ignore_index: int, num_classes: int | None) -> Tensor:
    labels = labels.flatten().double()
    labels = labels[labels != ignore_index]
    wrong = (labels != labels.round()) | (labels < 0) | (labels >= (num_classes or math.inf))
    if wrong.any():
        last = "" if num_classes is None else f" to {num_classes - 1}"
        raise InputError(
            f"A label is {labels[wrong][0].item():g}, and class indices are whole numbers from 0{last}. Set "
            "ignore_index to leave it out, or multilabel=True for the targets of BiasCorrectedBCE."
        )
    return labels.long()


def _label_batches(source: Any, key: Any) -> Iterator[Tensor]:
    """Tensors of labels whose first axis is the rows."""
    if key is None and (listed := _listed_labels(source)) is not None:
        yield _as_labels(listed)
    elif isinstance(source, DataLoader) and source.batch_sampler is not None:
        for batch in source:
            yield _as_labels(_labels_in(batch, key))
    elif hasattr(source, "__len__") and hasattr(source, "__getitem__") and not isinstance(source, IterableDataset):
        for position in range(len(source)):
            yield _as_labels(_labels_in(source[position], key))[None]
    else:
        for item in source:
            yield _as_labels(_labels_in(item, key))[None]


def _listed_labels(source: Any) -> Any:
    """All labels, if they can be had without loading the inputs; otherwise None."""
    if hasattr(source, "__array__"):
        return source
    if isinstance(source, Sequence) and all(isinstance(item, Real | str) for item in source):
        return source
    if type(source) is TensorDataset:
        return _labels_in(source.tensors, None)
    if type(source) is Subset:
        listed = _listed_labels(source.dataset)
        return None if listed is None else _as_labels(listed)[torch.as_tensor(source.indices, dtype=torch.long)]
    # A subclass or a transform may return other labels than it lists.
    if type(source).__module__.startswith("torchvision.") and getattr(source, "target_transform", True) is None:
        listed = getattr(source, "targets", None)
        return listed if listed is not None and all(isinstance(one, Real | Tensor) for one in listed) else None
    return None


def _labels_in(item: Any, key: Any) -> Any:
    if key is not None:
        return key(item) if callable(key) else item[key]
    if isinstance(item, Mapping):
        for name in LABEL_KEYS:
            if name in item:
                return item[name]
        raise InputError(f"An item has the keys {list(item)}. Name the one that holds the labels, with key=.")
    if isinstance(item, list) and all(isinstance(one, Real) for one in item):
        return item
    if isinstance(item, tuple | list):
        return item[min(1, len(item) - 1)]
    return item


def _as_labels(labels: Any) -> Tensor:
    if isinstance(labels, Tensor):
        return labels.detach().cpu()
    try:
        return torch.tensor(labels.__array__() if hasattr(labels, "__array__") else labels, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The labels are not numbers of one shape ({error}). Number the classes from 0.") from error


def listed_numbers(given: Any) -> list[float]:
    """The numbers for 0, 1, ..., or none if `given` holds anything but finite numbers of 0 or more."""
    try:
        if hasattr(given, "to_dict"):
            given = given.to_dict()
        elif hasattr(given, "tolist"):
            given = given.tolist()
        if isinstance(given, Real):
            given = [given]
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


class CountTable:
    """Counts that reach the logits' device and precision, whatever is done to the module that holds them.

    A buffer would be rounded by `.half()`, left empty by loading through the meta device, and sent by DDP at each step.

    Args:
        counts: Nested lists. A count of 0 becomes half a row, so that its logarithm is finite.
    """

    def __init__(self, counts: Sequence[Any]) -> None:
        exact = torch.tensor(counts, dtype=torch.float64, device="cpu")
        one_row = exact[exact > 0].min().clamp(max=1)
        self._exact = exact.where(exact > 0, one_row / 2)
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


class CountCheck:
    """Warns once if the labels of the training batches clearly contradict the counts.

    Args:
        counts: For each label, the rows of each of its classes.
    """

    def __init__(self, counts: Sequence[Sequence[float]]) -> None:
        self.counts = counts
        self.calls = 0
        self.finished = False
        self._largest = torch.tensor(counts, device="cpu").argmax(1, keepdim=True)
        self._samples = 0
        self._seen: Tensor | None = None

    @property
    def active(self) -> bool:
        return not torch.compiler.is_compiling() and not self.finished

    def add(self, batch_counts: Tensor, samples: int) -> None:
        """Note a batch's (labels, classes) counts. The pixels or tokens of one of its `samples` are not independent."""
        self._largest = self._largest.to(batch_counts.device)
        present = batch_counts > 0
        seen = torch.stack([batch_counts.detach(), present & present.gather(1, self._largest)])
        self._seen = seen if self._seen is None else self._seen.to(seen.device) + seen
        self._samples += samples
        self.calls += 1
        if self.calls in CHECKED_CALLS:
            contradiction = self._contradiction(*self._seen.cpu().double())
            self.finished = contradiction is not None or self.calls == CHECKED_CALLS[-1]
            if contradiction is not None:
                warnings.warn(contradiction, DataWarning, stacklevel=2)

    def _contradiction(self, seen: Tensor, mixed_batches: Tensor) -> str | None:
        counts = torch.tensor(self.counts, dtype=torch.float64, device="cpu")
        rows = seen.sum(1, keepdim=True)
        expected = counts / counts.sum(1, keepdim=True)
        found = seen / rows
        units = rows.clamp(max=self._samples)
        twice_the_odds = found * (1 - expected) > 2 * expected * (1 - found)
        beyond_chance = (found - expected) * units > 5 * (units * expected * (1 - expected)).sqrt() + 10
        # Rows sorted by label show a class no more often than it occurs, and seldom beside the largest class.
        epochs = (rows / counts.sum(1, keepdim=True)).ceil()
        beyond_order = (seen > counts * epochs) | (mixed_batches > self.calls / 2)
        contradicted = (twice_the_odds & beyond_chance & beyond_order).nonzero().tolist()
        if not contradicted:
            return None
        label, index = contradicted[0]
        name = f"Class {index}" if len(counts) == 1 else f"Class {index} of label {label}"
        return (
            f"{name} makes up {found[label, index]:.1%} of the first {self.calls:,} training batches, but "
            f"{expected[label, index]:.1%} of the counts that the loss was given. The loss balances the classes "
            "itself: remove any balancing sampler, and pass the number of training rows of each class, not weights."
        )
