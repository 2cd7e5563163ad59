"""The LightningDataModule: splits, generators and batches with synthetic rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning import LightningDataModule
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.utils.data import Dataset

from bclightning.distributed import share_generators
from bclightning.errors import InputError
from bclightning.generators.base import Remember, forget
from bclightning.generators.weights import relative_weights
from bclightning.objective import Guards
from bclightning.plugin import items
from bclightning.plugin.inputs import Schema, plain_labels
from bclightning.plugin.loaders import (
    EvaluationLoader,
    Pairs,
    RealRowLoader,
    ShuffledTurns,
    TrainingLoader,
    Turn,
    Turns,
    as_it_is,
    interleaved,
)
from bclightning.rows import CHUNK_VALUES, Rows, as_tensor, encode_labels
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.batches import Batch, Batches
from bclightning.synthesis.splits import Split, check_split, named_split, stratified_split


class ImbalancedDataModule(LightningDataModule):
    """Splits the data, fits the generator on training rows, and draws synthetic rows afresh for each batch.

    Args:
        X: Rows of any shape: an array (memory-mapped too), a tensor, a DataFrame or a map-style Dataset.
        y: Labels of any type. A Dataset of (input, label) pairs needs none. The network's outputs follow the
            sorted labels in `classes`; a single logit is that of `classes[1]`.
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
        sample_weight: A weight for each row, which counts in training, synthesis, validation and test metrics.
    """

    coded = True
    """Whether a batch has positions in `classes`, and not the labels themselves."""
    weights: Tensor | None = None
    columns: list[str] | None = None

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
        self.seed, self.batch_size = seed, batch_size
        self.synthesis = Synthesis(
            generator, rho, generation_size, synthetic_minority, synthetic_majority, one_hot_groups, remember
        )
        self.rows = Rows(X)
        self.labels, self.classes = encode_labels(_dataset_labels(X) if y is None else y)
        self.columns = (
            [str(name) for name in X.columns] if isinstance(X, pd.DataFrame) and X.columns.is_unique else None
        )
        for name, values in (("X", self.rows), ("groups", groups), ("sample_weight", sample_weight)):
            if values is not None and len(values) != len(self.labels):
                raise InputError(f"{name} has {len(values):,} rows and y has {len(self.labels):,}. They must match.")
        self.rows.check_finite()
        self.split = self._split(split, fractions, None if groups is None else np.asarray(groups))
        check_split(self.split, self.labels.numpy(), self.classes.tolist())
        self.weights = None if sample_weight is None else self._weights(sample_weight)
        self.augmentation = self._augment(self.rows.select(self.split.train))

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
        collate_fn: Callable[[list[Any]], Any] | None = None,
        **loader_options: Any,
    ) -> "ImbalancedDataModule":
        """Your own splits and transforms, read lazily. Synthetic rows are made from a bank of recent ones.

        Args:
            train, val, test: Map-style datasets, of PyTorch or Hugging Face, whose items are tuples or dicts.
            label: The label's key or position; by default "label" or "labels", or a pair's second member. The
                network gets the rest of a batch: a tuple's members by position, a dict's by name.
            labels: The training labels, or each part's in a dict. It saves reading every item of a dataset that
                has neither `targets` nor a column of labels.
            batch_size: Rows in a step, over all devices.
            loader_options: Further arguments of `DataLoader`.
        """
        from bclightning.plugin.datasets import DatasetModule

        datasets, options = {"train": train, "val": val, "test": test}, {"num_workers": num_workers, **loader_options}
        return DatasetModule(datasets, label, labels, Synthesis(generator, rho), seed, batch_size, collate_fn, options)

    def setup(self, stage: str) -> None:
        if self.trainer is not None and self.makes_rows(self.trainer.lightning_module):
            device = self.trainer.strategy.root_device
            if device != self.augmentation.rows.device:
                self.augmentation = self._augment(self.rows.select(self.split.train).to(device))

    def makes_rows(self, module: Any) -> bool:
        """Whether the batches hold synthetic rows. Otherwise `module` makes them."""
        return not getattr(module, "has_encoder", False)

    def deliver_integers(self, integers: bool) -> None:
        """Rows come as float32, unless they are ids for a network that looks them up."""
        self.rows.dtype = self.augmentation.rows.dtype = torch.long if integers else torch.float32

    def describe(self, counts: list[float], weights: list[float]) -> Schema:
        integers = not self.rows.dtype.is_floating_point
        return Schema(counts, weights, plain_labels(self.classes), integers=integers, columns=self.columns)

    def example(self) -> Any:
        """A batch with a training row of each class."""
        firsts = np.unique(self.training_labels.numpy(), return_index=True)[1]
        return self._pairs(self.split.train)[Turn(firsts.tolist())]

    def train_dataloader(self) -> TrainingLoader | RealRowLoader:
        module = self.trainer and self.trainer.lightning_module
        if not self.makes_rows(module):
            return self._real_rows(self._pairs(self.split.train))
        method, guards = getattr(module, "method", "bc"), getattr(module, "guards", Guards())
        batches = Batches(self.augmentation, method, guards, self.batch_size, pooled=True)
        if self._shard[1] > 1 and torch.distributed.is_initialized():
            sources = [*batches.sources.values(), *(one.source for blocks in batches.blocks.values() for one in blocks)]
            share_generators([source.generator for source in sources], self.augmentation.rows.device)
        return TrainingLoader(batches, self._epoch, *self._shard)

    def val_dataloader(self) -> EvaluationLoader | list[Any]:
        return self._evaluation(self.split.val, self._limit("val"), self._shard) if len(self.split.val) else []

    def test_dataloader(self) -> EvaluationLoader:
        return self._evaluation(self._test_rows, self._limit("test"), self._shard)

    def predict_dataloader(self) -> EvaluationLoader:
        """All test rows in the order of `split.test`, on every rank."""
        return self._evaluation(self._test_rows, None, (0, 1))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Batches with synthetic rows are made on the device. NumPy's float64 becomes the module's type."""
        if isinstance(batch, Batch) and batch.inputs.device == device:
            return batch
        dtype = getattr(self.trainer and self.trainer.lightning_module, "dtype", torch.float32)
        batch = apply_to_collection(batch, Tensor, lambda part: part.to(dtype) if part.dtype == torch.float64 else part)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    @property
    def training_labels(self) -> Tensor:
        return self.labels[self.split.train]

    @property
    def evaluation_batch_size(self) -> int:
        """Small rows are scored many at a time; large ones, and those for an encoder, as many as in training."""
        if self.batch_size and not self.makes_rows(self.trainer and self.trainer.lightning_module):
            return self.batch_size
        row_values = self.rows.take(torch.arange(1)).numel()
        return max(self.batch_size or 1, min(4096, CHUNK_VALUES // (8 * row_values)), 1)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}

    @property
    def _shard(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    @property
    def _test_rows(self) -> np.ndarray:
        if not len(self.split.test):
            raise InputError("The split has no test rows. Give it some, or do not call test.")
        return self.split.test

    def _epoch(self) -> int:
        return self.trainer.current_epoch if self.trainer else 0

    def _limit(self, part: str) -> float | None:
        """The number or share of batches that are scored, which must hold every class; None for all of them."""
        if self.trainer is None:
            return 1 if part == "val" else None
        limit = getattr(self.trainer, f"limit_{part}_batches")
        return limit if isinstance(limit, int) or limit < 1 else None

    def _pairs(self, positions: np.ndarray) -> Pairs:
        return Pairs(self.rows.select(positions), self.labels[positions])

    def _real_rows(self, batches: Any, **options: Any) -> RealRowLoader:
        turns = ShuffledTurns(self.training_labels, self.batch_size or len(batches), self._shard, self.seed)
        loader = RealRowLoader(batches, batch_size=None, sampler=turns, collate_fn=as_it_is, **options)
        loader.epoch = (lambda: 0) if getattr(self.trainer, "overfit_batches", 0) else self._epoch
        return loader

    def _evaluation(self, positions: np.ndarray, limit: float | None, shard: tuple[int, int]) -> EvaluationLoader:
        pairs, size = self._pairs(positions), self.evaluation_batch_size
        if limit and limit < 1:  # Lightning refuses a share that is less than one batch
            size = min(size, max(1, int(limit * len(pairs))))
        order = interleaved(pairs.labels.numpy()) if limit and len(pairs) > size else np.arange(len(pairs))
        weights = None if self.weights is None else self.weights[positions]
        return EvaluationLoader(pairs, Turns(order, size, shard, plain_labels(self.classes), weights))

    def _augment(self, rows: Rows) -> Augmentation:
        weights = None if self.weights is None else self.weights[self.split.train]
        return Augmentation(rows, self.training_labels, self.classes.tolist(), self.synthesis, self.seed, weights)

    def _weights(self, sample_weight: Any) -> Tensor | None:
        relative_weights(sample_weight, len(self.labels))
        weights = as_tensor(sample_weight).cpu().double()
        for name, part in zip(("training", "validation", "test"), self.split, strict=True):
            totals = torch.bincount(self.labels[part], weights[part], len(self.classes))
            if len(part) and not totals.all():
                raise InputError(
                    f"The {name} rows of class {str(self.classes[int(totals.argmin())])!r} all have weight 0. "
                    "Give some a weight, or drop the rows of weight 0 before the split."
                )
        return weights if weights.min() < weights.max() else None

    def _split(self, split: Any, fractions: Sequence[float], groups: np.ndarray | None) -> Split:
        labels = self.labels.numpy()
        if split is None:
            return stratified_split(labels, self.seed, fractions, groups)
        if isinstance(split, tuple | list) and len(split) == 3 and not isinstance(split[0], str):
            parts = [np.asarray(part) for part in split]
            return Split(*(np.flatnonzero(part) if part.dtype == bool else part.astype(np.int64) for part in parts))
        if len(split) != len(labels):
            raise InputError(f"split has {len(split):,} entries for {len(labels):,} rows. Name each row's part.")
        return named_split(split, labels, self.seed, groups)


def check_batch_size(batch_size: Any) -> None:
    if batch_size is not None and not (hasattr(batch_size, "__index__") and batch_size >= 1):
        raise InputError(f"batch_size is {batch_size!r}. Set it to 1 or more, or to null (None) for full batches.")


def _dataset_labels(dataset: Any) -> np.ndarray:
    first = dataset[0] if isinstance(dataset, Dataset) else None
    if not isinstance(first, tuple | list):
        raise InputError("No labels were given. Pass y or a Dataset of (input, label) pairs, or use from_datasets.")
    return items.read_labels(dataset, items.label_key(first, None) or 1, samples=32)
