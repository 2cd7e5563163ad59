"""What the DataModule hands to Lightning. These shard themselves, so no sampler is injected."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from bclightning.rows import Rows
from bclightning.synthesis.batches import Batch, Batches

PADDING = -1
"""The label of a row that only keeps an otherwise idle rank in step."""


class TrainingLoader:
    """The batches of the current epoch. Its state lets a checkpoint from mid-epoch go on where it stopped."""

    def __init__(self, batches: Batches, epoch: Callable[[], int], rank: int, world_size: int) -> None:
        self.batches, self.epoch, self.rank, self.world_size = batches, epoch, rank, world_size
        self._next = {"epoch": 0, "step": 0}
        self._resume: dict[str, int] | None = None

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        epoch, resume, self._resume = self.epoch(), self._resume, None
        for step in range(resume["step"] if resume and resume["epoch"] == epoch else 0, len(self)):
            self._next = {"epoch": epoch, "step": step + 1}
            yield self.batches.batch(epoch, step, self.rank, self.world_size)

    def state_dict(self) -> dict[str, int]:
        return self._next

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._next = self._resume = state


class EvaluationLoader:
    """(inputs, labels) of real rows. Each row comes once, on one rank, and all ranks take the same number of steps."""

    def __init__(self, rows: Rows, labels: Tensor, batch_size: int, rank: int, world_size: int) -> None:
        self.rows, self.labels = rows, labels.to(rows.index_device)
        self.batch_size, self.rank, self.world_size = batch_size, rank, world_size

    def __len__(self) -> int:
        return math.ceil(len(self.labels) / self.batch_size)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for step in range(len(self)):
            start, stop = step * self.batch_size, min((step + 1) * self.batch_size, len(self.labels))
            positions = torch.arange(start, stop, device=self.labels.device)
            own = positions[self.rank :: self.world_size]
            if len(own):
                yield self.rows.take(own), self.labels[own]
            else:
                yield self.rows.take(positions[:1]), self.labels.new_full((1,), PADDING)
