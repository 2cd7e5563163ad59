"""The training loaders. Their state lets a checkpoint from the middle of an epoch go on where it stopped."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader

from bclightning.plugin.data.samplers import Shard, StratifiedBatchSampler
from bclightning.synthesis.batches import Batch, Batches


class ResumableLoader(ABC):
    """Yields the batches of the current epoch, from the step that a loaded state names.

    Attributes:
        epoch: Returns the current epoch.
    """

    epoch: Callable[[], int]
    _next: dict[str, int] | None = None
    _resume: dict[str, int] | None = None

    @abstractmethod
    def batches_of(self, epoch: int, start: int = 0) -> Iterable[Any]:
        """An epoch's batches, from step `start` on."""

    def __iter__(self) -> Iterator[Any]:
        epoch = self.epoch()
        start = 0
        if self._resume and self._resume["epoch"] == epoch:
            start = self._resume["step"]
        self._resume = None
        for step, batch in enumerate(self.batches_of(epoch, start), start):
            self._next = {"epoch": epoch, "step": step + 1}
            yield batch

    def state_dict(self) -> dict[str, int]:
        return self._next or {"epoch": 0, "step": 0}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._next = state
        self._resume = state


class GroupedLoader(ResumableLoader):
    """Yields `Batch`es: the objective's groups of real and synthetic rows, one after another.

    Args:
        batches: Makes them.
        epoch: Returns the current epoch.
        shard: This process.
    """

    def __init__(self, batches: Batches, epoch: Callable[[], int], shard: Shard) -> None:
        self.batches = batches
        self.epoch = epoch
        self.shard = shard

    def __len__(self) -> int:
        return len(self.batches)

    def batches_of(self, epoch: int, start: int = 0) -> Iterator[Batch]:
        for step in range(start, len(self)):
            yield self.batches.batch(epoch, step, *self.shard)


class RealRowLoader(ResumableLoader, DataLoader):  # type: ignore[misc]
    """Yields batches of real rows alone. Its dataset makes a whole batch from the sampler's `BatchIndices`."""

    sampler: StratifiedBatchSampler

    def batches_of(self, epoch: int, start: int = 0) -> Iterable[Any]:
        self.sampler.epoch = epoch
        self.sampler.start = start
        return DataLoader.__iter__(self)


def already_collated(batch: Any) -> Any:
    """The `collate_fn` of a DataLoader whose dataset returns whole batches."""
    return batch
