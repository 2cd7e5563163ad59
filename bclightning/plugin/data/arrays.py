"""Rows that the DataModule splits itself: arrays, tensors, DataFrames, or one Dataset of pairs."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bclightning.errors import DataWarning, InputError
from bclightning.generators.weights import relative_weights
from bclightning.plugin.data.items import class_numbers
from bclightning.plugin.data.samplers import BatchIndices, Shard, ShardedBatchSampler, interleaved
from bclightning.plugin.data.schema import DataSchema, plain_labels
from bclightning.plugin.data.source import RowSource, first_of_each_class
from bclightning.rows import CHUNK_VALUES, Rows, as_tensor
from bclightning.synthesis.copies import find_copies
from bclightning.synthesis.splits import Split, named_split, stratified_split

MOST_SCORED_ROWS = 4096
EXAMPLE_ROWS = 32


class WeightedBatch(NamedTuple):
    """A training batch of real rows under `sample_weight`.

    Attributes:
        inputs: (rows, ...)
        labels: (rows,) class indices.
        weights: (rows,) weights, whose mean over each class's training rows is 1.
    """

    inputs: Tensor
    labels: Tensor
    weights: Tensor


class ArrayBatches:
    """Makes (inputs, labels) from `BatchIndices`, or a `WeightedBatch` if the rows have weights."""

    def __init__(self, rows: Rows, labels: Tensor, weights: Tensor | None = None) -> None:
        self.rows = rows
        self.labels = labels
        self.weights = weights

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, indices: BatchIndices) -> tuple[Tensor, ...]:
        positions = torch.as_tensor(indices.positions)
        batch = self.rows.take(positions), self.labels[positions]
        if self.weights is None:
            return batch
        return WeightedBatch(*batch, self.weights[positions])


class ArrayLoader:
    """Yields held-out (inputs, labels), without the cost of a DataLoader for each batch."""

    batch_sampler = None

    def __init__(self, batches: ArrayBatches, sampler: ShardedBatchSampler) -> None:
        self.batches = batches
        self.sampler = sampler

    @property
    def dataset(self) -> Any:
        """The user's own array or Dataset."""
        return self.batches.rows.source

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        return (self.batches[indices] for indices in self.sampler)


@dataclass
class ArraySource(RowSource):
    """All rows in one container, and their split.

    Attributes:
        rows: (rows, ...)
        labels: (rows,) indices into `classes`.
        classes: The labels themselves.
        split: The positions of each part's rows.
        weights: (rows,) weights, or None if all are equal.
        columns: The names of a DataFrame's columns.
    """

    rows: Rows
    labels: Tensor
    classes: np.ndarray
    split: Split
    weights: Tensor | None
    columns: list[str] | None

    indexed = True

    def has(self, part: str) -> bool:
        return len(getattr(self.split, part)) > 0

    def training_set(self) -> ArrayBatches:
        positions = self._training_positions()
        labels = self.labels[positions]
        if self.weights is None:
            return ArrayBatches(self.rows.select(positions), labels)
        # The loss or the sampler balances the classes by their rows, so weights count within a class.
        weights = self.weights[positions]
        class_means = torch.bincount(labels, weights) / torch.bincount(labels)
        return ArrayBatches(self.rows.select(positions), labels, weights / class_means[labels])

    def training_labels(self) -> Tensor:
        return self.labels[self._training_positions()]

    def example(self) -> tuple[Tensor, ...]:
        firsts = first_of_each_class(self.labels[self.split.train])
        return self._batches(self.split.train)[BatchIndices(firsts[:EXAMPLE_ROWS])]

    def evaluation_batch_size(self, batch_size: int | None, has_encoder: bool) -> int:
        """Small rows are scored many at a time. Large ones, and those for an encoder, as many as in training."""
        if batch_size and has_encoder:
            return batch_size
        row_values = self.rows.take(torch.arange(1)).numel()
        affordable = min(MOST_SCORED_ROWS, CHUNK_VALUES // (8 * row_values))
        return max(batch_size or 1, affordable)

    def evaluation_loader(
        self, part: str, batch_size: int, shard: Shard, limit: float | None, options: dict[str, Any]
    ) -> ArrayLoader:
        if not self.has(part):
            raise InputError(f"The split has no {part} rows. Give it some, or do not call test or predict.")
        positions = getattr(self.split, part)
        batches = self._batches(positions)
        if limit and limit < 1:  # Lightning refuses a share that is less than one batch
            batch_size = min(batch_size, max(1, int(limit * len(batches))))
        order = np.arange(len(batches))
        if limit and len(batches) > batch_size:
            order = interleaved(batches.labels.numpy())
        weights = None if self.weights is None else self.weights[positions]
        return ArrayLoader(batches, ShardedBatchSampler(order, batch_size, shard, plain_labels(self.classes), weights))

    def schema(self, counts: list[float], weights: list[float]) -> DataSchema:
        labels = plain_labels(self.classes)
        return DataSchema(
            counts,
            weights,
            labels,
            integers=not self.rows.dtype.is_floating_point,
            columns=self.columns,
            class_numbers=class_numbers(self.rows.source, labels),
        )

    def _training_positions(self) -> np.ndarray:
        """A row of weight 0 is left out, so that it reaches neither BatchNorm nor another row's correction."""
        if self.weights is None:
            return self.split.train
        return self.split.train[self.weights[self.split.train].numpy() > 0]

    def _batches(self, positions: np.ndarray) -> ArrayBatches:
        return ArrayBatches(self.rows.select(positions), self.labels[positions])


def make_split(split: Any, labels: np.ndarray, fractions: Sequence[float], groups: Any, seed: int) -> Split:
    """The user's own split in any of its forms, or else a stratified one."""
    if groups is not None:
        groups = np.asarray(groups)
    if split is None:
        return stratified_split(labels, seed, fractions, groups)
    if isinstance(split, tuple | list) and len(split) == 3 and not isinstance(split[0], str):
        return Split(*map(_as_positions, split))
    if len(split) != len(labels):
        raise InputError(f"split has {len(split):,} entries for {len(labels):,} rows. Name each row's part.")
    return named_split(split, labels, seed, groups)


def warn_of_parted_copies(rows: Rows, labels: Tensor, split: Split) -> None:
    """Only rows in the CPU's memory are compared. The split stays as it is, since checkpoints rely on it."""
    stored = rows.source
    if not isinstance(stored, Tensor) or stored.device.type != "cpu" or stored.dtype == torch.bfloat16:
        return
    first = find_copies(stored.detach().numpy(), labels.numpy(), cautious=False)
    if first is None:
        return
    held_out = np.concatenate([split.val, split.test])
    if parted := int(np.isin(first[held_out], first[split.train]).sum()):
        warnings.warn(
            f"{parted:,} of {len(held_out):,} validation and test rows are duplicates of training rows, which flatters "
            "their scores. If they are the same cases, remove them, or keep them together with groups=.",
            DataWarning,
            stacklevel=3,
        )


def checked_weights(sample_weight: Any, labels: Tensor, classes: np.ndarray, split: Split) -> Tensor | None:
    """The rows' weights, or None if they are all equal. Every class needs some weight in every part."""
    if sample_weight is None:
        return None
    relative_weights(sample_weight, len(labels))  # refuses what is no weight
    weights = as_tensor(sample_weight).cpu().double()
    for name, part in zip(("training", "validation", "test"), split, strict=True):
        totals = torch.bincount(labels[part], weights[part], len(classes))
        if len(part) and not totals.all():
            raise InputError(
                f"The {name} rows of class {str(classes[int(totals.argmin())])!r} all have weight 0. "
                "Give some a weight, or drop the rows of weight 0 before the split."
            )
    return weights if weights.min() < weights.max() else None


def _as_positions(part: Any) -> np.ndarray:
    part = np.asarray(part)
    return np.flatnonzero(part) if part.dtype == bool else part.astype(np.int64)
