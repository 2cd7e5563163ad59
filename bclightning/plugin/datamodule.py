"""The LightningDataModule: splits, generators and batches with synthetic rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule

from bclightning.errors import InputError
from bclightning.generators.base import Remember, forget
from bclightning.losses import Guards
from bclightning.plugin.loaders import EvaluationLoader, TrainingLoader
from bclightning.rows import CHUNK_VALUES, Rows, dataset_labels, encode_labels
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
    """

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
    ) -> None:
        super().__init__()
        if batch_size is not None and not (hasattr(batch_size, "__index__") and batch_size >= 1):
            raise InputError(f"batch_size is {batch_size!r}. Set it to 1 or more, or to null (None) for full batches.")
        self.seed, self.batch_size = seed, batch_size
        self.synthesis = Synthesis(
            generator, rho, generation_size, synthetic_minority, synthetic_majority, one_hot_groups, remember
        )
        self.rows = Rows(X)
        self.labels, self.classes = encode_labels(dataset_labels(X) if y is None else y)
        for name, values in (("X", self.rows), ("groups", groups)):
            if values is not None and len(values) != len(self.labels):
                raise InputError(f"{name} has {len(values):,} rows and y has {len(self.labels):,}. They must match.")
        self.rows.check_finite()
        self.split = self._split(split, fractions, None if groups is None else np.asarray(groups))
        check_split(self.split, self.labels.numpy(), self.classes.tolist())
        self.augmentation = self._augment(self.rows.select(self.split.train))

    def setup(self, stage: str) -> None:
        if self.trainer is not None and self.trainer.strategy.root_device != self.augmentation.rows.device:
            self.augmentation = self._augment(self.rows.select(self.split.train).to(self.trainer.strategy.root_device))

    def train_dataloader(self) -> TrainingLoader:
        module = self.trainer and self.trainer.lightning_module
        method, guards = getattr(module, "method", "bc"), getattr(module, "guards", Guards())
        batches = Batches(self.augmentation, method, guards, self.batch_size, pooled=True)
        if self._shard[1] > 1 and torch.distributed.is_initialized():
            # Each rank fits from the same seed, but GPU arithmetic need not repeat exactly.
            for tensor in self.augmentation.fitted_tensors():
                shared = tensor.contiguous()
                torch.distributed.broadcast(shared, 0)
                tensor.copy_(shared)
        return TrainingLoader(batches, lambda: self.trainer.current_epoch if self.trainer else 0, *self._shard)

    def val_dataloader(self) -> EvaluationLoader | list[Any]:
        return self._evaluation(self.split.val) if len(self.split.val) else []

    def test_dataloader(self) -> EvaluationLoader:
        if not len(self.split.test):
            raise InputError("The split has no test rows. Give it some, or do not call test.")
        return self._evaluation(self.split.test)

    def predict_dataloader(self) -> EvaluationLoader:
        """All test rows in the order of `split.test`, on every rank."""
        loader = self.test_dataloader()
        loader.rank, loader.world_size = 0, 1
        return loader

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Training batches are made on the device."""
        in_place = isinstance(batch, Batch) and batch.inputs.device == device
        return batch if in_place else super().transfer_batch_to_device(batch, device, dataloader_idx)

    @property
    def evaluation_batch_size(self) -> int:
        """Small rows are scored many at a time; large ones as many as in training."""
        row_values = self.rows.take(torch.arange(1)).numel()
        return max(self.batch_size or 1, min(4096, CHUNK_VALUES // (8 * row_values)), 1)

    @property
    def _shard(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _evaluation(self, positions: np.ndarray) -> EvaluationLoader:
        rows = self.rows.select(positions)
        return EvaluationLoader(rows, self.labels[positions], self.evaluation_batch_size, *self._shard)

    def _augment(self, rows: Rows) -> Augmentation:
        return Augmentation(rows, self.labels[self.split.train], self.classes.tolist(), self.synthesis, self.seed)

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
