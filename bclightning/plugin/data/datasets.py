"""Rows in a user's own splits, which are read lazily through DataLoaders."""

import inspect
import random
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from bclightning.errors import DataWarning, InputError, listing
from bclightning.plugin.data import items
from bclightning.plugin.data.items import LabelKey
from bclightning.plugin.data.loaders import already_collated
from bclightning.plugin.data.samplers import BatchIndices, Shard, ShardedBatchSampler, interleaved
from bclightning.plugin.data.schema import LABEL_KEYS, DataSchema, check_class_numbers, plain_labels
from bclightning.plugin.data.source import RowSource, first_of_each_class, index_labels
from bclightning.rows import encode_labels
from bclightning.seeding import derive_seed, same_random_state

PARTS = ("train", "val", "test")
SAMPLES = 5
"""The evenly spaced items that are decoded to confirm a list of labels."""

Collate = Callable[[list[Any]], Any]


class DatasetBatches:
    """Makes a collated batch from `BatchIndices`.

    Random transforms depend on the seed, the epoch and the item alone. So a resumed fit, another number of workers
    and another number of ranks all see the same rows.

    Args:
        dataset: A map-style dataset.
        collate: Makes a batch from a list of items.
        labels: For items that have none. Each is then paired with its label.
    """

    def __init__(self, dataset: Any, collate: Collate, labels: np.ndarray | None = None) -> None:
        self.dataset = dataset
        self.collate = collate
        self.labels = labels

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, indices: BatchIndices) -> Any:
        repeats = indices.repeats or [0] * len(indices.positions)
        batch = []
        with same_random_state():
            for position, repeat in zip(indices.positions, repeats, strict=True):
                if indices.seed is not None:
                    _seed_transforms(indices.seed, position, repeat)
                batch.append(self._item(position))
            return self.collate(batch)

    def _item(self, position: int) -> Any:
        item = self.dataset[position]
        if self.labels is None:
            return item
        (label,) = plain_labels([self.labels[position]])
        if isinstance(item, Mapping):
            return {**item, LABEL_KEYS[0]: label}
        return item, label


class DatasetSource(RowSource):
    """A dataset for each part. Its batches are those of `collate_fn`, and hold the labels themselves.

    Args:
        datasets: By part, where None stands for a part without rows.
        label: The label's key or position in an item.
        labels: The training labels, or each part's.
        collate_fn: Makes a batch from a list of items.
        loader_options: Further arguments of `DataLoader`.

    Attributes:
        labels: The class index of each training item.
    """

    indexed = False

    def __init__(
        self,
        datasets: Mapping[str, Any],
        label: LabelKey | None,
        labels: Any,
        collate_fn: Collate | None,
        loader_options: Mapping[str, Any],
    ) -> None:
        _check_loader_options(loader_options)
        self._options = {"persistent_workers": bool(loader_options.get("num_workers")), **loader_options}
        self._parts: dict[str, DatasetBatches] = {}
        self._keys: dict[str, Any] = {}
        self._labels: dict[str, np.ndarray] = {}
        given_labels = _by_part(labels)
        for part, dataset in datasets.items():
            if dataset is not None or part == "train":
                self._add(part, dataset, label, given_labels.get(part), collate_fn or default_collate)

        self.labels, self.classes = index_labels(self._labels_of("train"))
        for part in self._parts.keys() - {"train"}:
            self._check_class_numbers(part)
            self._check_not_random(part)
        if "val" in self._labels:
            self._check_validation_labels()

        # One class comes twice, so that no other member of the batch holds the same values by chance.
        firsts = first_of_each_class(self.labels)
        self._example = [*firsts[:SAMPLES], firsts[0]]
        batch = self.example()
        expected = plain_labels(self._labels["train"][self._example])
        likely = [key for key in (label, self._keys["train"]) if key is not None]
        self._label = items.label_in_batch(batch, expected, likely)
        self._members = len(batch)

    def has(self, part: str) -> bool:
        return part in self._parts

    def training_set(self) -> DatasetBatches:
        return self._parts["train"]

    def training_labels(self) -> Tensor:
        return self.labels

    def example(self) -> Any:
        return self._parts["train"][BatchIndices(self._example)]

    def evaluation_batch_size(self, batch_size: int | None, has_encoder: bool) -> int:
        return batch_size or max(map(len, self._parts.values()))

    def evaluation_loader(
        self, part: str, batch_size: int, shard: Shard, limit: float | None, options: dict[str, Any]
    ) -> DataLoader:
        if not self.has(part):
            raise InputError(f"There is no {part} dataset. Give from_datasets one, or do not call test or predict.")
        batches: Any = self._parts[part]
        order = np.arange(len(batches))
        if limit:
            indices, _ = encode_labels(self._labels_of(part), self.classes)
            order = interleaved(indices.numpy())
        sampler = ShardedBatchSampler(order, batch_size, shard)
        return DataLoader(batches, batch_size=None, sampler=sampler, collate_fn=already_collated, **options)

    def schema(self, counts: list[float], weights: list[float]) -> DataSchema:
        labels = plain_labels(self.classes)
        return DataSchema(
            counts,
            weights,
            labels,
            label=self._label,
            members=2 if isinstance(self._label, str) else self._members,
            integers=True,
            class_numbers=items.class_numbers(self._parts["train"].dataset, labels),
        )

    def loader_options(self, cuda: bool) -> dict[str, Any]:
        return {"pin_memory": cuda, **self._options}

    def _add(self, part: str, dataset: Any, label: LabelKey | None, given_labels: Any, collate: Collate) -> None:
        items.check_dataset(dataset, part)
        with same_random_state():
            first = dataset[0]
        key = items.label_key(first, label)
        if given_labels is not None:
            self._labels[part] = _checked_labels(given_labels, dataset, key, part)
        elif key is None:
            form = f"have the keys {listing(first)}" if isinstance(first, Mapping) else f"are {type(first).__name__}s"
            raise InputError(
                f"The items of {part} {form}, and no label {label or LABEL_KEYS[0]!r}. Name the label's key with "
                "label=, or give each part's labels: labels={'train': ..., 'val': ...}."
            )
        elif part == "val" and (listed := items.confirmed_labels(dataset, key, SAMPLES)) is not None:
            self._labels[part] = listed
        self._keys[part] = key
        self._parts[part] = DatasetBatches(dataset, collate, self._labels[part] if key is None else None)

    def _labels_of(self, part: str) -> np.ndarray:
        if part not in self._labels:
            self._labels[part] = items.read_labels(self._parts[part].dataset, self._keys[part], SAMPLES)
        return self._labels[part]

    def _check_class_numbers(self, part: str) -> None:
        """`ImageFolder` numbers the folders that it finds, so a missing one shifts the others."""
        trained = items.class_numbers(self._parts["train"].dataset)
        check_class_numbers(trained, items.class_numbers(self._parts[part].dataset), part)

    def _check_validation_labels(self) -> None:
        """A long tail leaves some classes without validation rows, and validation warns of that. One is too few."""
        indices, _ = encode_labels(self._labels["val"], self.classes)
        if len(indices.unique()) == 1:
            absent = np.delete(self.classes, int(indices[0]))
            raise InputError(f"val has no rows of class {listing(absent)}, so it cannot choose a model. Add some.")

    def _check_not_random(self, part: str) -> None:
        """A subset of the training dataset has its transforms, and so gets more chances to show them."""
        batches = self._parts[part]
        shared = items.whole_dataset(batches.dataset) is items.whole_dataset(self._parts["train"].dataset)
        first, *others = [batches[BatchIndices([0], seed)] for seed in range(4 if shared else 2)]
        if not all(_equal(first, other) for other in others):
            warnings.warn(
                f"An item of {part} differs each time it is read, as under a training transform, so its scores are "
                "noisy. Give it a dataset of its own, without random transforms.",
                DataWarning,
                stacklevel=4,
            )


def unpickle_source(state: dict[str, Any]) -> DatasetSource:
    """Take a source's attributes out of `state`: those of a pickled DataModule that held them itself."""
    source = DatasetSource.__new__(DatasetSource)
    for name in ("_parts", "_keys", "_labels", "_example", "_label", "_members"):
        setattr(source, name, state.pop(name))
    source._options = state.pop("loader_options")
    source.labels = state["labels"]
    source.classes = state["classes"]
    return source


def _seed_transforms(epoch_seed: int, position: int, repeat: int) -> None:
    """A row that comes again within an epoch is transformed anew."""
    seed = derive_seed(epoch_seed, position, repeat) if repeat else derive_seed(epoch_seed, position)
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)


def _check_loader_options(options: Mapping[str, Any]) -> None:
    if fixed := {"sampler", "batch_sampler", "shuffle", "drop_last"} & options.keys():
        raise InputError(
            f"Every training row comes once an epoch, shuffled. Leave out {listing(sorted(fixed))}. "
            "For balanced batches, use method='sampled'."
        )
    if unknown := options.keys() - inspect.signature(DataLoader.__init__).parameters.keys():
        raise InputError(
            f"Neither from_datasets nor DataLoader takes {listing(sorted(unknown))}. For row weights, groups and the "
            "settings of synthesis, pass one dataset and its split: ImbalancedDataModule(dataset, split=...)."
        )


def _by_part(labels: Any) -> Mapping[str, Any]:
    """`labels=` in any of its forms, as a dict."""
    if isinstance(labels, Mapping):
        if unknown := set(labels) - set(PARTS):
            raise InputError(f"labels names the parts {listing(unknown)}. Use {listing(PARTS)}.")
        return labels
    if isinstance(labels, tuple | list) and 0 < len(labels) <= len(PARTS) and np.ndim(labels[0]) == 1:
        return dict(zip(PARTS, labels, strict=False))
    return {"train": labels}


def _checked_labels(given: Any, dataset: Any, key: LabelKey | None, part: str) -> np.ndarray:
    labels = np.asarray(given.cpu() if isinstance(given, Tensor) else given).reshape(-1)
    if len(labels) != len(dataset):
        raise InputError(f"labels has {len(labels):,} for the {len(dataset):,} items of {part}. They must match.")
    if key is not None and (wrong := items.first_disagreement(dataset, key, labels, SAMPLES)) is not None:
        raise InputError(f"Item {wrong} of {part} has another label than labels= gives it. List them in order.")
    return labels


def _equal(one: Any, other: Any) -> bool:
    """Whether two batches hold the same tensors."""
    if isinstance(one, Tensor):
        return one.shape == other.shape and torch.equal(one.nan_to_num(), other.nan_to_num())
    if isinstance(one, Mapping):
        return all(_equal(one[key], other[key]) for key in one)
    if isinstance(one, tuple | list):
        return all(map(_equal, one, other))
    return True
