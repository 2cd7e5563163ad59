"""Counting the labels of a tensor, a dataset or a loader."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from bclightning.errors import InputError

LABEL_KEYS = ("labels", "label", "targets", "target", "y")
NO_LABEL = "No label was found to count. Pass the training labels, their dataset or their loader."


def count_labels(
    source: Any,
    num_classes: int | None = None,
    *,
    multilabel: bool = False,
    ignore_index: int = -100,
    key: str | int | Callable[[Any], Any] | None = None,
) -> Any:
    """Count the training labels, as the losses need them.

    Examples:
        >>> count_labels([0, 0, 2, 0, -100])
        tensor([3, 0, 1])
        >>> count_labels(torch.tensor([[1, 0], [0, 0], [1, torch.nan]]), multilabel=True)
        (tensor([2., 0.], dtype=torch.float64), tensor([3, 2]))

    Args:
        source: The labels themselves, a dataset, or a loader. A loader is run once, with its sampler. A dataset is
            read item by item, unless it lists its labels in `targets`, as those of torchvision do.
        num_classes: Give it if the last classes may have no row. With `multilabel`, 1 says that all entries are
            of one label, as in (N, H, W) masks.
        multilabel: The labels are those of `BiasCorrectedBCE`: (N,) or (N, labels, ...), with NaN for unknown.
        ignore_index: A class index that is not counted.
        key: Where an item or a batch holds its labels: a key, a position, or a function of it. By default they are
            the second of a tuple, or a mapping's "labels", "label", "targets", "target" or "y".

    Returns:
        The rows of each class, (classes,). With `multilabel`, the positives and the known rows of each label.
    """
    batches = _label_batches(source, key)
    if multilabel:
        return _count_positives(batches, num_classes)
    counts = torch.zeros(num_classes or 0, dtype=torch.long)
    for labels in batches:
        found = _class_indices(labels, ignore_index, num_classes).bincount(minlength=len(counts))
        found[: len(counts)] += counts
        counts = found
    if not counts.any():
        raise InputError(NO_LABEL)
    return counts


def _count_positives(batches: Iterable[Tensor], num_classes: int | None) -> tuple[Tensor, Tensor]:
    positives = []
    known = []
    for labels in batches:
        single = labels.ndim == 1 or num_classes == 1
        by_label = labels.reshape(1, -1) if single else labels.transpose(0, 1).flatten(1)
        if num_classes not in (None, len(by_label)):
            raise InputError(f"num_classes is {num_classes}, and there are {len(by_label)} labels. Correct it.")
        if ((by_label < 0) | (by_label > 1)).any():
            raise InputError("Some labels lie outside 0 to 1. Use 1 for positive, 0 for negative and NaN for unknown.")
        positives.append(by_label.double().nansum(1))
        known.append((~by_label.isnan()).sum(1))
    if not any(rows.any() for rows in known):
        raise InputError(NO_LABEL)
    return torch.stack(positives).sum(0), torch.stack(known).sum(0)


def _class_indices(labels: Tensor, ignore_index: int, num_classes: int | None) -> Tensor:
    if labels.is_floating_point() and labels.ndim == 2 and labels.shape[1] > 1 and (labels.sum(1) == 1).all():
        raise InputError(
            "The labels are one-hot rows. Count their argmax, or pass key=lambda item: item[1].argmax(-1)."
        )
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
    elif isinstance(source, DataLoader):
        for batch in source:
            yield torch.atleast_1d(_as_labels(_labels_in(batch, key)))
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
        return torch.from_numpy(np.array(labels))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The labels are not numbers of one shape ({error}). Number the classes from 0.") from error
