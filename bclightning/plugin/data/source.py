"""What the DataModule asks of the rows behind it, whether they are arrays or datasets."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from bclightning.errors import InputError
from bclightning.plugin.data.samplers import Shard
from bclightning.plugin.data.schema import DataSchema
from bclightning.rows import encode_labels

IGNORE_INDEX = -100
"""The label with which PyTorch and Hugging Face mark a row as unlabelled."""


class RowSource(ABC):
    """Real rows in the parts "train", "val" and "test".

    Attributes:
        classes: The labels, in the order of the network's outputs.
        indexed: Whether a batch holds indices into `classes`, and not the labels themselves.
    """

    classes: np.ndarray
    indexed: bool

    @abstractmethod
    def has(self, part: str) -> bool:
        """Whether a part has rows."""

    @abstractmethod
    def training_set(self) -> Any:
        """Makes a batch of training rows from `BatchIndices`. Its length is their number."""

    @abstractmethod
    def training_labels(self) -> Tensor:
        """The class index of each row of `training_set`."""

    @abstractmethod
    def example(self) -> Any:
        """A small batch of training rows of several classes."""

    @abstractmethod
    def evaluation_batch_size(self, batch_size: int | None, has_encoder: bool) -> int:
        """The rows to score at once, where a training step has `batch_size`."""

    @abstractmethod
    def evaluation_loader(
        self, part: str, batch_size: int, shard: Shard, limit: float | None, options: dict[str, Any]
    ) -> Any:
        """A held-out part's batches, from a `ShardedBatchSampler`.

        Args:
            part: "val" or "test".
            batch_size: The rows in a step, over all ranks.
            shard: This process.
            limit: The number or share of batches that is scored, and so must hold every class. None for all.
            options: Arguments of `DataLoader`.
        """

    @abstractmethod
    def schema(self, counts: list[float], weights: list[float]) -> DataSchema:
        """The form of these rows, beside the given `DataSchema.counts` and `DataSchema.weights`."""

    def loader_options(self, cuda: bool) -> dict[str, Any]:
        """Further arguments of `DataLoader`."""
        return {}


def index_labels(y: Any) -> tuple[Tensor, np.ndarray]:
    """Each label's index among the sorted distinct labels, and those. There may be any number of them."""
    labels, classes = encode_labels(y, most_classes=None)
    if classes.dtype.kind in "if" and classes[0] == IGNORE_INDEX and classes[1] in (0, 1):
        raise InputError(
            f"{int((labels == 0).sum()):,} of {len(labels):,} rows have the label {IGNORE_INDEX}, which marks a row "
            "as unlabelled and is no class. Leave those rows out, as with torch.utils.data.Subset."
        )
    return labels, classes


def first_of_each_class(labels: Tensor) -> list[int]:
    """The position of each class's first row."""
    return np.unique(labels.numpy(), return_index=True)[1].tolist()
