"""The DataModule for a user's own splits, read lazily through DataLoaders."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Subset, default_collate

from bclightning.errors import DataWarning, InputError, listing
from bclightning.plugin import items
from bclightning.plugin.datamodule import ImbalancedDataModule, check_batch_size
from bclightning.plugin.inputs import LABEL_KEYS, Schema, plain_labels
from bclightning.plugin.items import Items, Key
from bclightning.plugin.loaders import RealRowLoader, Turn, Turns, as_it_is, interleaved
from bclightning.rows import encode_labels
from bclightning.synthesis.augmentation import Synthesis

PARTS = ("train", "val", "test")
SAMPLES = 5
"""The evenly spaced items that are decoded to confirm a list of labels."""


class DatasetModule(ImbalancedDataModule):
    """What `ImbalancedDataModule.from_datasets` returns. Its batches are `collate_fn`'s, and hold real rows only."""

    coded = False

    def __init__(
        self,
        datasets: Mapping[str, Any],
        label: Key | None,
        labels: Any,
        synthesis: Synthesis,
        seed: int,
        batch_size: int,
        collate_fn: Callable[[list[Any]], Any] | None,
        loader_options: Mapping[str, Any],
    ) -> None:
        LightningDataModule.__init__(self)
        check_batch_size(batch_size)
        if fixed := {"sampler", "batch_sampler", "shuffle", "drop_last"} & set(loader_options):
            raise InputError(f"Every training row comes once an epoch, shuffled. Leave out {listing(sorted(fixed))}.")
        self.synthesis, self.seed, self.batch_size = synthesis, seed, batch_size
        self.loader_options = {"persistent_workers": bool(loader_options.get("num_workers")), **loader_options}
        self._parts: dict[str, Items] = {}
        self._keys: dict[str, Any] = {}
        self._labels: dict[str, np.ndarray] = {}
        given = _by_part(labels)
        for name, dataset in datasets.items():
            if dataset is not None or name == "train":
                self._add(name, dataset, label, given.get(name), collate_fn or default_collate)
        self.labels, self.classes = encode_labels(self._labels_of("train"))
        for name in self._parts.keys() - {"train"}:
            self._check_held_out(name)
        firsts = np.unique(self.labels.numpy(), return_index=True)[1]
        self._example = [*firsts[:SAMPLES].tolist(), int(firsts[0])]
        batch, expected = self.example(), plain_labels(self._labels["train"][self._example])
        likely = [key for key in (label, self._keys["train"]) if key is not None]
        self._label, self._members = items.label_in_batch(batch, expected, likely), len(batch)

    def setup(self, stage: str) -> None:
        """There is nothing to move to the device."""

    def makes_rows(self, module: Any) -> bool:
        return False

    def deliver_integers(self, integers: bool) -> None:
        """They always stay integers."""

    def describe(self, counts: list[float], weights: list[float]) -> Schema:
        members = 2 if isinstance(self._label, str) else self._members
        return Schema(counts, weights, plain_labels(self.classes), self._label, members, integers=True)

    def example(self) -> Any:
        return self._parts["train"][Turn(self._example)]

    @property
    def training_labels(self) -> Tensor:
        return self.labels

    @property
    def evaluation_batch_size(self) -> int:
        return self.batch_size or max(map(len, self._parts.values()))

    def train_dataloader(self) -> RealRowLoader:
        return self._real_rows(self._parts["train"], **self._options)

    def val_dataloader(self) -> Any:
        return self._held_out("val") if "val" in self._parts else []

    def test_dataloader(self) -> Any:
        return self._held_out("test")

    def predict_dataloader(self) -> Any:
        """All test items in their order, on every rank."""
        return self._held_out("test", whole=True)

    @property
    def _options(self) -> dict[str, Any]:
        cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return {"pin_memory": cuda, **self.loader_options}

    def _held_out(self, name: str, whole: bool = False) -> DataLoader:
        if name not in self._parts:
            raise InputError(f"There is no {name} dataset. Give from_datasets one, or do not call test or predict.")
        part: Any = self._parts[name]
        mixed = not whole and self._limit(name) and (self.trainer is not None or name in self._labels)
        order = (
            interleaved(encode_labels(self._labels_of(name), self.classes)[0].numpy())
            if mixed
            else np.arange(len(part))
        )
        turns = Turns(order, self.evaluation_batch_size, (0, 1) if whole else self._shard)
        return DataLoader(part, batch_size=None, sampler=turns, collate_fn=as_it_is, **self._options)

    def _add(self, name: str, dataset: Any, label: Key | None, given: Any, collate: Callable[[list[Any]], Any]) -> None:
        items.check_dataset(dataset, name)
        with items.same_random_state():
            first = dataset[0]
        key = items.label_key(first, label)
        if given is not None:
            given = np.asarray(given.cpu() if isinstance(given, Tensor) else given).reshape(-1)
            if len(given) != len(dataset):
                raise InputError(
                    f"labels has {len(given):,} for the {len(dataset):,} items of {name}. They must match."
                )
            if key is not None and (wrong := items.disagreement(dataset, key, given, SAMPLES)) is not None:
                raise InputError(f"Item {wrong} of {name} has another label than labels= gives it. List them in order.")
            self._labels[name] = given
        elif key is None:
            has = f"have the keys {listing(first)}" if isinstance(first, Mapping) else f"are {type(first).__name__}s"
            raise InputError(
                f"The items of {name} {has}, and no label {label or LABEL_KEYS[0]!r}. Name the label's key with "
                "label=, or give each part's labels: labels={'train': ..., 'val': ...}."
            )
        elif name == "val" and (listed := items.confirmed_labels(dataset, key, SAMPLES)) is not None:
            self._labels[name] = listed
        self._keys[name] = key
        self._parts[name] = Items(dataset, collate, given if key is None else None)

    def _labels_of(self, name: str) -> np.ndarray:
        if name not in self._labels:
            self._labels[name] = items.read_labels(self._parts[name].dataset, self._keys[name], SAMPLES)
        return self._labels[name]

    def _check_held_out(self, name: str) -> None:
        train, part = (_whole(self._parts[one].dataset) for one in ("train", name))
        numbered, own = (getattr(dataset, "class_to_idx", None) for dataset in (train, part))
        if numbered and own and not own.items() <= numbered.items():
            raise InputError(f"train numbers its classes {numbered}, and {name} {own}. Give both the same folders.")
        if name == "val" and name in self._labels:
            absent = set(plain_labels(self.classes)) - set(plain_labels(self._labels[name]))
            encode_labels(self._labels[name], self.classes)
            if absent:
                raise InputError(f"val has no rows of class {listing(absent)}, so it cannot choose a model. Add some.")
        reads = [self._parts[name][Turn([0], seed)] for seed in range(4 if part is train else 2)]
        if not all(_alike(reads[0], other) for other in reads[1:]):
            warnings.warn(
                f"An item of {name} differs each time it is read, as under a training transform, so its scores are "
                "noisy. Give it a dataset of its own, without random transforms.",
                DataWarning,
                stacklevel=4,
            )


def _by_part(labels: Any) -> Mapping[str, Any]:
    if isinstance(labels, Mapping):
        if unknown := set(labels) - set(PARTS):
            raise InputError(f"labels names the parts {listing(unknown)}. Use {listing(PARTS)}.")
        return labels
    several = isinstance(labels, tuple | list) and 0 < len(labels) <= len(PARTS) and np.ndim(labels[0]) == 1
    return dict(zip(PARTS, labels if several else [labels], strict=False))


def _whole(dataset: Any) -> Any:
    return _whole(dataset.dataset) if isinstance(dataset, Subset) else dataset


def _alike(one: Any, other: Any) -> bool:
    if isinstance(one, Tensor):
        return one.shape == other.shape and torch.equal(one.nan_to_num(), other.nan_to_num())
    if isinstance(one, Mapping):
        return all(_alike(one[key], other[key]) for key in one)
    return not isinstance(one, tuple | list) or all(map(_alike, one, other))
