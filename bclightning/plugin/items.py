"""The items of a user's Dataset: where their label is, all labels without decoding all items, and batches of them."""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, Subset, TensorDataset

from bclightning.errors import InputError, listing
from bclightning.plugin.inputs import LABEL_KEYS, plain_labels
from bclightning.plugin.loaders import Turn
from bclightning.seeding import derive_seed

Key = int | str


class Items:
    """Collates the items of a `Turn`. Random transforms depend on the seed, the epoch and the item alone.

    So a resumed fit, another number of workers and another number of ranks all see the same rows.

    Args:
        labels: For items that have none. Each is then paired with its label.
    """

    def __init__(self, dataset: Any, collate: Callable[[list[Any]], Any], labels: np.ndarray | None = None) -> None:
        self.dataset, self.collate, self.labels = dataset, collate, labels

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, turn: Turn) -> Any:
        with same_random_state():
            return self.collate([self._item(position, turn.seed) for position in turn.positions])

    def _item(self, position: int, seed: int | None) -> Any:
        if seed is not None:
            for start in (random.seed, np.random.seed, torch.default_generator.manual_seed):
                start(derive_seed(seed, position))
        item = self.dataset[position]
        if self.labels is None:
            return item
        (label,) = plain_labels(self.labels[position : position + 1])
        return {**item, LABEL_KEYS[0]: label} if isinstance(item, Mapping) else (item, label)


@contextmanager
def same_random_state() -> Iterator[None]:
    states: Any = random.getstate(), np.random.get_state(), torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


def check_dataset(dataset: Any, name: str) -> None:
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


def label_key(item: Any, label: Key | None) -> Key | None:
    """The key or position of an item's label; None if it has none. Only a pair's is ever assumed."""
    if isinstance(item, Mapping):
        return next((key for key in (LABEL_KEYS if label is None else (label,)) if key in item), None)
    if not isinstance(item, tuple | list):
        return None
    if label in getattr(item, "_fields", ()):
        return item._fields.index(label)  # type: ignore[union-attr]
    if isinstance(label, int) and -len(item) <= label < len(item):
        return label % len(item)
    if len(item) == 2:  # a position beyond it is one in the collated batch
        return 1
    raise InputError(
        f"Each item has {len(item)} members, and which is the label is not known. "
        "Give its position: ImbalancedDataModule.from_datasets(train, val, label=-1)."
    )


def item_label(item: Any, key: Key) -> Any:
    label = item[key]
    if np.size(label) != 1 if not isinstance(label, torch.Tensor) else label.numel() != 1:
        raise InputError(
            f"An item's label at {key!r} has shape {tuple(np.shape(label))}. Give one class for each item."
        )
    return None if label is None else plain_labels([np.asarray(label).item()])[0]


def read_labels(dataset: Any, key: Key, samples: int) -> np.ndarray:
    """Every item's label. The items are decoded only if there is no other way."""
    if (listed := confirmed_labels(dataset, key, samples)) is not None:
        return listed
    with same_random_state():
        return np.asarray([item_label(dataset[position], key) for position in range(len(dataset))])


def confirmed_labels(dataset: Any, key: Key, samples: int) -> np.ndarray | None:
    """The labels that the dataset lists, if about `samples` of its items agree."""
    listed = listed_labels(dataset, key)
    return listed if listed is not None and disagreement(dataset, key, listed, samples) is None else None


def disagreement(dataset: Any, key: Key, labels: np.ndarray, samples: int) -> int | None:
    """An item whose label is another, among evenly spaced ones and the first of some classes."""
    firsts = np.unique(labels.astype(str), return_index=True)[1][:samples]
    with same_random_state():
        for position in np.union1d(np.linspace(0, len(labels) - 1, samples, dtype=int), firsts).tolist():
            if item_label(dataset[position], key) != plain_labels(labels[position : position + 1])[0]:
                return position
    return None


def listed_labels(dataset: Any, key: Key) -> np.ndarray | None:
    """The labels that a dataset holds beside its items."""
    if isinstance(dataset, Subset):
        whole = listed_labels(dataset.dataset, key)
        return None if whole is None else whole[np.asarray(dataset.indices)]
    if isinstance(dataset, ConcatDataset):
        parts: list[Any] = [listed_labels(part, key) for part in dataset.datasets]
        return None if any(part is None for part in parts) else np.concatenate(parts)
    found: Any
    if isinstance(dataset, TensorDataset) and isinstance(key, int) and key < len(dataset.tensors):
        found = dataset.tensors[key]
    elif columns := [name for name in (key, *LABEL_KEYS) if name in getattr(dataset, "column_names", ())]:
        found = dataset.with_format("arrow")[columns[0]].to_numpy()  # Hugging Face, past its transforms
    else:
        held: list[Any] = [getattr(dataset, name, None) for name in ("targets", "labels", "_labels")]
        found = next((one for one in held if hasattr(one, "__len__") and len(one) == len(dataset)), None)
    try:
        labels = np.asarray(found.cpu() if isinstance(found, torch.Tensor) else found)
    except ValueError:  # ragged, and so something else
        return None
    if not labels.ndim or labels.size != len(dataset):
        return None
    transform = getattr(dataset, "target_transform", None)
    if transform is None:
        return labels.flatten()
    return np.asarray([item_label([transform(label)], 0) for label in labels.flatten().tolist()])


def label_in_batch(batch: Any, labels: list[Any], likely: list[Key]) -> Key:
    """Where `collate_fn` put these items' labels. It may rename, add and reorder, so they are looked for."""
    if not isinstance(batch, Mapping | tuple | list):
        raise InputError(f"collate_fn returned a {type(batch).__name__}. Return a tuple or a dict, with the labels.")
    keys: list[Any] = list(batch) if isinstance(batch, Mapping) else list(range(len(batch)))
    likely = [key + len(keys) if isinstance(key, int) and key < 0 else key for key in likely]
    keys_in_turn: list[Any] = [*(key for key in (*likely, *LABEL_KEYS) if key in keys), *reversed(keys)]
    for key in keys_in_turn:
        values = batch[key]
        if isinstance(values, torch.Tensor | np.ndarray | list | tuple) and len(values) == len(labels):
            try:
                if sorted(plain_labels(values)) == sorted(labels):
                    return key
            except (RuntimeError, TypeError, ValueError):  # several values for each row, or of another type
                continue
    raise InputError(
        f"Items with the labels {listing(labels)} were collated, and no member of the batch ({listing(keys)}) holds "
        "those. Let collate_fn pass the labels on as they are."
    )
