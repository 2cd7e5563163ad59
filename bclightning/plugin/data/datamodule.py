"""The LightningDataModule. It serves the module that it is trained with the kind of batch that its method needs."""

import inspect
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from lightning import LightningDataModule
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.utils.data import Dataset

from bclightning.distributed import share_generators, world_size
from bclightning.errors import InputError
from bclightning.generators.base import Remember, forget
from bclightning.methods import TABLE, Balancing, Method
from bclightning.objective import Guards
from bclightning.plugin.data import items
from bclightning.plugin.data.arrays import ArraySource, checked_weights, make_split, warn_of_parted_copies
from bclightning.plugin.data.datasets import Collate, DatasetSource, unpickle_source
from bclightning.plugin.data.loaders import GroupedLoader, RealRowLoader, already_collated
from bclightning.plugin.data.samplers import BalancedBatchSampler, Shard, StratifiedBatchSampler
from bclightning.plugin.data.source import RowSource, index_labels
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.batches import Batch, Batches
from bclightning.synthesis.splits import check_split

DEFAULT_METHOD = TABLE["bc"]
"""Its batches hold every group, and go to a LightningModule that names no method."""


class ImbalancedDataModule(LightningDataModule):
    """Splits the data, and serves batches that are a function of the seed, the epoch and the step.

    For a method that synthesises, it fits the generator on training rows and draws synthetic rows afresh for each
    batch. The other methods fit no generator. For splits of your own that are read lazily, see `from_datasets`.

    Args:
        X: (rows, ...) inputs: an array (memory-mapped too), a tensor, a DataFrame or a map-style Dataset.
        y: (rows,) labels of any type. A Dataset of (input, label) pairs needs none.
        generator: A name, a `Generator`, an outside object, or `None` for no synthetic rows.
        rho: Shrinkage of synthetic rows towards their class centroid; 1 is none.
        seed: Sets the split, the generation sets and every draw.
        batch_size: Real rows in a step, over all devices; `None` for all of them. Synthetic rows come on top.
        split: Your own split: "train", "val" or "test" for each row, or three arrays of row positions.
        fractions: Training, validation and test shares of the stratified split.
        groups: A patient or customer for each row. Each stays within one part of the split.
        generation_size: Majority rows in a generation set (n₀g); by default as many as the minority has.
        synthetic_minority: Synthetic minority rows in an epoch (ñ₁); by default enough to balance.
        synthetic_majority: Synthetic majority rows in an epoch (ñ₀); by default n₀ − n₁.
        one_hot_groups: For each categorical variable, its 0/1 columns. Synthetic rows get one valid level.
        remember: A cache for costly generator fits.
        sample_weight: (rows,) weights, which count in training, synthesis, validation and test metrics.

    Behind a module's `encoder=`, synthetic rows come from a bank of recent features. That has no use for
    `generation_size`, `synthetic_minority`, `synthetic_majority` and `one_hot_groups`, and refuses them. There, only
    the methods on logits take `sample_weight`.

    Attributes:
        classes: The sorted labels. The network's outputs follow them, and a single logit is that of `classes[1]`.
        labels: Each row's index into `classes`. After `from_datasets`, each training row's.
        split: The positions of the training, validation and test rows. `from_datasets` has none.
    """

    weights: Tensor | None = None
    columns: list[str] | None = None
    _dataset_source: DatasetSource | None = None

    def __init__(
        self,
        X: Any,
        y: Any = None,
        generator: Any = "smote",
        *,
        rho: float = 1.0,
        seed: int = 0,
        batch_size: int | None = 256,
        split: Any = None,
        fractions: Sequence[float] = (0.6, 0.2, 0.2),
        groups: Any = None,
        generation_size: int | None = None,
        synthetic_minority: int | None = None,
        synthetic_majority: int | None = None,
        one_hot_groups: Sequence[Sequence[int]] = (),
        remember: Remember = forget,
        sample_weight: Any = None,
    ) -> None:
        super().__init__()
        check_batch_size(batch_size)
        self.seed = seed
        self.batch_size = batch_size
        self.synthesis = Synthesis(
            generator, rho, generation_size, synthetic_minority, synthetic_majority, one_hot_groups, remember
        )
        if isinstance(X, DatasetSource):
            self._dataset_source = X
            self.labels = X.labels
            self.classes = X.classes
            return

        self.rows = Rows(X)
        self.labels, self.classes = index_labels(_labels_of_pairs(X) if y is None else y)
        if isinstance(X, pd.DataFrame) and X.columns.is_unique:
            self.columns = [str(name) for name in X.columns]
        for name, values in (("X", self.rows), ("groups", groups), ("sample_weight", sample_weight)):
            if values is not None and len(values) != len(self.labels):
                raise InputError(f"{name} has {len(values):,} rows and y has {len(self.labels):,}. They must match.")
        self.rows.check_finite()
        self.split = make_split(split, self.labels.numpy(), fractions, groups, seed)
        check_split(self.split, self.labels.numpy(), self.classes.tolist())
        if split is None:
            warn_of_parted_copies(self.rows, self.labels, self.split)
        self.weights = checked_weights(sample_weight, self.labels, self.classes, self.split)
        self.augmentation = self._make_augmentation(self.rows.select(self.split.train))

    @classmethod
    def from_datasets(  # type: ignore[override]
        cls,
        train: Any,
        val: Any = None,
        test: Any = None,
        *,
        label: int | str | None = None,
        labels: Any = None,
        generator: Any = "smote",
        rho: float = 1.0,
        seed: int = 0,
        batch_size: int = 64,
        num_workers: int = 0,
        collate_fn: Collate | None = None,
        **loader_options: Any,
    ) -> Self:
        """Your own splits and transforms, read lazily. Synthetic rows are made from a bank of recent rows.

        Called on a subclass, it returns that subclass. The subclass's `__init__` runs if it takes `X`, `generator`,
        `rho`, `seed` and `batch_size`, and must then pass `X` on as it is.

        Args:
            train: A map-style dataset, of PyTorch or Hugging Face, whose items are tuples or dicts.
            val: The dataset that chooses the epoch and the strength.
            test: The dataset for `Trainer.test` and `Trainer.predict`.
            label: The label's key or position; by default "label" or "labels", or a pair's second member. The
                network gets the rest of a batch: a tuple's members by position, a dict's by name.
            labels: The training labels, or each part's in a dict. It saves reading every item of a dataset that
                has neither `targets` nor a column of labels.
            generator: A name or a `Generator` that is not costly, or `None` for no synthetic rows.
            rho: Shrinkage of synthetic rows towards their class centroid; 1 is none.
            seed: Sets the order of the rows, their random transforms and every draw.
            batch_size: Rows in a step, over all devices.
            num_workers: Of each `DataLoader`.
            collate_fn: Makes a batch from a list of items. It must pass the labels on as they are.
            **loader_options: Further arguments of `DataLoader`.
        """
        datasets = {"train": train, "val": val, "test": test}
        source = DatasetSource(datasets, label, labels, collate_fn, {"num_workers": num_workers, **loader_options})
        settings: dict[str, Any] = {"generator": generator, "rho": rho, "seed": seed, "batch_size": batch_size}
        if _accepts(cls, source, settings):
            return cls(source, **settings)
        data = cls.__new__(cls)
        ImbalancedDataModule.__init__(data, source, **settings)
        return data

    @property
    def row_source(self) -> RowSource:
        """The real rows."""
        if self._dataset_source is not None:
            return self._dataset_source
        return ArraySource(self.rows, self.labels, self.classes, self.split, self.weights, self.columns)

    @property
    def evaluation_batch_size(self) -> int:
        """The rows that are scored at once, over all devices."""
        return self.row_source.evaluation_batch_size(self.batch_size, _has_encoder(self._module))

    def serves_groups(self, module: Any) -> bool:
        """Whether `module` gets a `Batch` with the objective's groups. Otherwise it gets real rows alone."""
        return self._dataset_source is None and not _has_encoder(module) and not _method_of(module).on_logits

    def could_be_ids(self) -> bool:
        """Whether the rows are an array of integers, which a network may want as they are or as floats."""
        return self._dataset_source is None and self.rows.whole

    def deliver_integers(self, integers: bool) -> None:
        """An array's rows come as float32, unless they are ids for a network that looks them up."""
        if self._dataset_source is None:
            self.rows.dtype = torch.long if integers else torch.float32
            self.augmentation.rows.dtype = self.rows.dtype

    def setup(self, stage: str) -> None:
        """Synthetic rows are made on the device that trains, so the training rows move there."""
        if self.trainer is None or not self.serves_groups(self._module):
            return
        device = self.trainer.strategy.root_device
        if device != self.augmentation.rows.device:
            self.augmentation = self._make_augmentation(self.rows.select(self.split.train).to(device))

    def train_dataloader(self) -> GroupedLoader | RealRowLoader:
        if self.serves_groups(self._module):
            return self._grouped_loader()
        return self.real_row_loader(self._shard)

    def val_dataloader(self) -> Any:
        if not self.row_source.has("val"):
            return []
        return self._evaluation_loader("val", self._shard, self._limit("val"))

    def test_dataloader(self) -> Any:
        return self._evaluation_loader("test", self._shard, self._limit("test"))

    def predict_dataloader(self) -> Any:
        """All test rows in their order, on every rank."""
        return self._evaluation_loader("test", Shard(), None)

    def real_row_loader(self, shard: Shard) -> RealRowLoader:
        """One process's training batches, without synthetic rows."""
        labels = self.row_source.training_labels()
        balanced = _method_of(self._module).balancing is Balancing.SAMPLER
        sampler_class = BalancedBatchSampler if balanced else StratifiedBatchSampler
        loader = RealRowLoader(
            self.row_source.training_set(),
            batch_size=None,
            sampler=sampler_class(labels, self.batch_size or len(labels), shard, self.seed),
            collate_fn=already_collated,
            **self._loader_options(),
        )
        loader.epoch = self._real_row_epoch
        return loader

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Batches with synthetic rows are made on the device. NumPy's float64 becomes the module's type."""
        if isinstance(batch, Batch) and batch.inputs.device == device:
            return batch
        dtype = getattr(self._module, "dtype", torch.float32)
        batch = apply_to_collection(batch, Tensor, lambda part: part.to(dtype) if part.dtype == torch.float64 else part)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" in state and "rows" not in state and "_dataset_source" not in state:
            state["_dataset_source"] = unpickle_source(state)
        vars(self).update(state)

    @property
    def _module(self) -> Any:
        return None if self.trainer is None else self.trainer.lightning_module

    @property
    def _shard(self) -> Shard:
        if self.trainer is None:
            return Shard()
        return Shard(self.trainer.global_rank, self.trainer.world_size)

    def _epoch(self) -> int:
        return 0 if self.trainer is None else self.trainer.current_epoch

    def _real_row_epoch(self) -> int:
        """`overfit_batches` asks for the same rows in every epoch."""
        return 0 if getattr(self.trainer, "overfit_batches", 0) else self._epoch()

    def _limit(self, part: str) -> float | None:
        """The number or share of a part's batches that are scored, or None for all of them."""
        if self.trainer is None:  # a caller may take the first validation batch alone
            return 1 if part == "val" and self._dataset_source is None else None
        limit = getattr(self.trainer, f"limit_{part}_batches")
        return limit if isinstance(limit, int) or limit < 1 else None

    def _loader_options(self) -> dict[str, Any]:
        cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return self.row_source.loader_options(cuda)

    def _evaluation_loader(self, part: str, shard: Shard, limit: float | None) -> Any:
        return self.row_source.evaluation_loader(part, self.evaluation_batch_size, shard, limit, self._loader_options())

    def _grouped_loader(self) -> GroupedLoader:
        method = _method_of(self._module)
        guards = getattr(self._module, "guards", Guards())
        batches = Batches(self.augmentation, method.name, guards, self.batch_size, pooled=True)
        if self._shard.world_size > 1 and world_size() > 1:
            share_generators(batches.generators, self.augmentation.rows.device)
        return GroupedLoader(batches, self._epoch, self._shard)

    def _make_augmentation(self, rows: Rows) -> Augmentation:
        train = self.split.train
        weights = None if self.weights is None else self.weights[train]
        return Augmentation(rows, self.labels[train], self.classes.tolist(), self.synthesis, self.seed, weights)


def check_batch_size(batch_size: Any) -> None:
    if batch_size is not None and not (hasattr(batch_size, "__index__") and batch_size >= 1):
        raise InputError(f"batch_size is {batch_size!r}. Set it to 1 or more, or to null (None) for full batches.")


def _method_of(module: Any) -> Method:
    return TABLE.get(getattr(module, "method", ""), DEFAULT_METHOD)


def _has_encoder(module: Any) -> bool:
    return getattr(module, "has_encoder", False)


def _accepts(kind: type, source: DatasetSource, settings: dict[str, Any]) -> bool:
    """Whether a subclass's constructor takes what `from_datasets` has for it."""
    try:
        inspect.signature(kind).bind(source, **settings)
    except TypeError:
        return False
    return True


def _labels_of_pairs(dataset: Any) -> np.ndarray:
    first = dataset[0] if isinstance(dataset, Dataset) else None
    if not isinstance(first, tuple | list):
        raise InputError("No labels were given. Pass y or a Dataset of (input, label) pairs, or use from_datasets.")
    return items.read_labels(dataset, items.label_key(first, None) or 1, samples=32)
