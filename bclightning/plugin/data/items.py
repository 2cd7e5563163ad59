"""The items of a user's Dataset: where their label is, and all labels without decoding every item."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, Subset, TensorDataset

from bclightning.errors import InputError, listing
from bclightning.plugin.data.schema import LABEL_KEYS, plain_labels
from bclightning.seeding import same_random_state

LabelKey = int | str
"""A dict's key, or a position in a tuple."""


def check_dataset(dataset: Any, name: str) -> None:
    """Refuse what is no map-style dataset with items."""
    if isinstance(dataset, DataLoader):
        raise InputError(f"{name} is a DataLoader. Pass its dataset, and its batch_size, num_workers and collate_fn.")
    if isinstance(dataset, IterableDataset) or not (hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")):
        raise InputError(
            f"{name} is a {type(dataset).__name__}, whose rows cannot be counted. Pass a map-style Dataset."
        )
    if isinstance(dataset, Mapping):
        raise InputError(f"{name} holds the parts {listing(dataset)}. Pass each part on its own.")
    if not len(dataset):
        raise InputError(f"{name} has no items. Give it some.")


def whole_dataset(dataset: Any) -> Any:
    """The dataset behind any number of `Subset`s."""
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    return dataset


def class_numbers(dataset: Any, labels: Sequence[Any] = ()) -> dict[str, int] | None:
    """The number of each class name, as torchvision's and Hugging Face's datasets list them.

    None if there is no such list, if a `target_transform` changes the numbers, or if `labels` are not among them.
    """
    dataset = whole_dataset(dataset)
    if getattr(dataset, "target_transform", None) is not None:
        return None
    numbers = getattr(dataset, "class_to_idx", None)
    features = getattr(dataset, "features", None)
    if numbers is None and isinstance(features, Mapping):
        column = next((features[key] for key in LABEL_KEYS if key in features), None)
        numbers = {name: number for number, name in enumerate(getattr(column, "names", ()))}
    if not (isinstance(numbers, Mapping) and numbers and set(labels) <= set(numbers.values())):
        return None
    return dict(zip(map(str, numbers), plain_labels(numbers.values()), strict=True))


def label_key(item: Any, label: LabelKey | None) -> LabelKey | None:
    """The key or position of an item's label, or None if it has none. Only a pair's is ever assumed."""
    if isinstance(item, Mapping):
        keys = LABEL_KEYS if label is None else (label,)
        return next((key for key in keys if key in item), None)
    if not isinstance(item, tuple | list):
        return None
    fields = getattr(item, "_fields", ())
    if label in fields:
        return fields.index(label)
    if isinstance(label, int) and -len(item) <= label < len(item):
        return label % len(item)
    if len(item) == 2:  # a position beyond it is one in the collated batch
        return 1
    raise InputError(
        f"Each item has {len(item)} members, and which is the label is not known. "
        "Give its position: ImbalancedDataModule.from_datasets(train, val, label=-1)."
    )


def read_labels(dataset: Any, key: LabelKey, samples: int) -> np.ndarray:
    """Every item's label. The items are decoded only if there is no other way."""
    listed = confirmed_labels(dataset, key, samples)
    if listed is not None:
        return listed
    with same_random_state():
        return np.asarray([_single_label(dataset[position][key], key) for position in range(len(dataset))])


def confirmed_labels(dataset: Any, key: LabelKey, samples: int) -> np.ndarray | None:
    """The labels that the dataset lists, if about `samples` of its items agree."""
    listed = _listed_labels(dataset, key)
    if listed is None or first_disagreement(dataset, key, listed, samples) is not None:
        return None
    return listed


def first_disagreement(dataset: Any, key: LabelKey, labels: np.ndarray, samples: int) -> int | None:
    """An item with another label than `labels` gives it, among evenly spaced ones and the first of some classes."""
    evenly_spaced = np.linspace(0, len(labels) - 1, samples, dtype=int)
    firsts = np.unique(labels.astype(str), return_index=True)[1][:samples]
    with same_random_state():
        for position in np.union1d(evenly_spaced, firsts).tolist():
            if [_single_label(dataset[position][key], key)] != plain_labels([labels[position]]):
                return position
    return None


def label_in_batch(batch: Any, labels: list[Any], likely: list[LabelKey]) -> LabelKey:
    """Where `collate_fn` put these items' labels. It may rename, add and reorder, so they are looked for."""
    if not isinstance(batch, Mapping | tuple | list):
        raise InputError(f"collate_fn returned a {type(batch).__name__}. Return a tuple or a dict, with the labels.")
    keys: list[Any] = list(batch) if isinstance(batch, Mapping) else list(range(len(batch)))
    likely = [key + len(keys) if isinstance(key, int) and key < 0 else key for key in likely]
    preferred: list[Any] = [key for key in (*likely, *LABEL_KEYS) if key in keys]
    for key in preferred + keys[::-1]:
        if _holds(batch[key], labels):
            return key
    raise InputError(
        f"Items with the labels {listing(labels)} were collated, and no member of the batch ({listing(keys)}) holds "
        "those. Let collate_fn pass the labels on as they are."
    )


def _holds(member: Any, labels: list[Any]) -> bool:
    """Whether a member of a batch is `labels`, in any order."""
    if not isinstance(member, Tensor | np.ndarray | list | tuple) or len(member) != len(labels):
        return False
    try:
        return sorted(plain_labels(member)) == sorted(labels)
    except (RuntimeError, TypeError, ValueError):  # several values for each row, or of another type
        return False


def _single_label(label: Any, key: LabelKey) -> Any:
    size = label.numel() if isinstance(label, Tensor) else np.size(label)
    if size != 1:
        raise InputError(
            f"An item's label at {key!r} has shape {tuple(np.shape(label))}. Give one class for each item."
        )
    if label is None:
        return None
    return plain_labels([np.asarray(label).item()])[0]


def _listed_labels(dataset: Any, key: LabelKey) -> np.ndarray | None:
    """The labels that a dataset holds beside its items."""
    if isinstance(dataset, Subset):
        whole = _listed_labels(dataset.dataset, key)
        return None if whole is None else whole[np.asarray(dataset.indices)]
    if isinstance(dataset, ConcatDataset):
        parts: list[Any] = [_listed_labels(part, key) for part in dataset.datasets]
        return None if any(part is None for part in parts) else np.concatenate(parts)
    found = _label_list(dataset, key)
    try:
        labels = np.asarray(found.cpu() if isinstance(found, Tensor) else found)
    except ValueError:  # ragged, and so something else
        return None
    if not labels.ndim or labels.size != len(dataset):
        return None
    transform = getattr(dataset, "target_transform", None)
    if transform is None:
        return labels.flatten()
    return np.asarray([_single_label(transform(label), key) for label in labels.flatten().tolist()])


def _label_list(dataset: Any, key: LabelKey) -> Any:
    """What may be a dataset's labels, by the habits of torch, Hugging Face and torchvision."""
    if isinstance(dataset, TensorDataset) and isinstance(key, int) and key < len(dataset.tensors):
        return dataset.tensors[key]
    for column in (key, *LABEL_KEYS):
        if column in getattr(dataset, "column_names", ()):
            return dataset.with_format("arrow")[column].to_numpy()  # past its transforms
    for attribute in ("targets", "labels", "_labels"):
        held: Any = getattr(dataset, attribute, None)
        if hasattr(held, "__len__") and len(held) == len(dataset):
            return held
    return None
