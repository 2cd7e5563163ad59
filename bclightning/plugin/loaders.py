"""What the DataModules hand to Lightning. These shard themselves, so no sampler is injected."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, SequentialSampler

from bclightning.errors import InputError
from bclightning.rows import Rows
from bclightning.seeding import derive_seed
from bclightning.synthesis.batches import Batch, Batches


class Turn(NamedTuple):
    """One rank's rows in one step. `seed` is the epoch's, for random transforms; evaluation has none."""

    positions: list[int]
    seed: int | None = None


class Turns(DistributedSampler, SequentialSampler):
    """A rank's part of each batch: every `world_size`-th row. Lightning leaves a sampler of these two kinds alone.

    Args:
        order: The positions of the rows, as they are to come.
        classes: What the batches' labels are positions in, if they are not the labels themselves.
        weights: The weight of the row at each position.
    """

    def __init__(
        self,
        order: np.ndarray,
        batch_size: int,
        shard: tuple[int, int],
        classes: Sequence[Any] | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self.order, self.classes, self.weights = order, classes, weights
        self.rank, self.num_replicas = shard
        self.cuts = [*range(0, len(order), batch_size), len(order)]

    def __len__(self) -> int:
        return len(self.cuts) - 1

    def __iter__(self) -> Iterator[Turn]:  # type: ignore[override]
        """A rank that has no row in the last step repeats one, to keep in step with the others."""
        return (Turn(self.own(step).tolist() or [int(self.order[0])]) for step in range(len(self)))

    def own(self, step: int) -> np.ndarray:
        return self.order[self.cuts[step] : self.cuts[step + 1]][self.rank :: self.num_replicas]


class ShuffledTurns(Turns):
    """Every row once an epoch, with each class spread evenly over the steps, whatever the number of ranks."""

    def __init__(self, labels: Tensor, batch_size: int, shard: tuple[int, int], seed: int) -> None:
        super().__init__(np.arange(len(labels)), batch_size, shard)
        self.labels, self.seed, self.epoch, self.start = labels.numpy(), seed, 0, 0
        # A short last batch would weigh its rows too much, and BatchNorm fails on one row.
        if len(self) > 1 and len(labels) - self.cuts[-2] < max(batch_size / 2, 2):
            self.cuts[-2] = (self.cuts[-3] + len(labels) + 1) // 2
        if (fewest := min(np.diff(self.cuts))) < self.num_replicas:
            raise InputError(
                f"batch_size={batch_size} counts the rows of all devices, and leaves a step with {fewest} for "
                f"{self.num_replicas} devices. Set it to {2 * self.num_replicas} or more."
            )

    def __iter__(self) -> Iterator[Turn]:  # type: ignore[override]
        seed = derive_seed(self.seed, "order", self.epoch)
        self.order = interleaved(self.labels, np.random.default_rng(seed))
        return (Turn(self.own(step).tolist(), seed) for step in range(self.start, len(self)))


def interleaved(labels: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
    """An order in which every stretch has the classes' shares. Unshuffled, it starts with a row of each class."""
    places = np.empty(len(labels))
    for label in np.unique(labels):
        count = int((members := labels == label).sum())
        places[members] = (np.arange(count) if rng is None else rng.permutation(count) + rng.random(count)) / count
    return places.argsort(kind="stable")


class _Resumable:
    """The batches of the current epoch. Their state lets a checkpoint from mid-epoch go on where it stopped."""

    epoch: Callable[[], int]
    _next: dict[str, int] | None = None
    _resume: dict[str, int] | None = None

    def __iter__(self) -> Iterator[Any]:
        epoch, resume, self._resume = self.epoch(), self._resume, None
        start = resume["step"] if resume and resume["epoch"] == epoch else 0
        for step, batch in enumerate(self._batches(epoch, start), start):
            self._next = {"epoch": epoch, "step": step + 1}
            yield batch

    def state_dict(self) -> dict[str, int]:
        return self._next or {"epoch": 0, "step": 0}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._next = self._resume = state

    def _batches(self, epoch: int, start: int) -> Iterable[Any]:
        raise NotImplementedError


class TrainingLoader(_Resumable):
    """Batches that hold their synthetic rows."""

    def __init__(self, batches: Batches, epoch: Callable[[], int], rank: int, world_size: int) -> None:
        self.batches, self.epoch, self.rank, self.world_size = batches, epoch, rank, world_size

    def __len__(self) -> int:
        return len(self.batches)

    def _batches(self, epoch: int, start: int) -> Iterator[Batch]:
        return (self.batches.batch(epoch, step, self.rank, self.world_size) for step in range(start, len(self)))


class RealRowLoader(_Resumable, DataLoader):  # type: ignore[misc]
    """Batches of real rows alone. Its dataset makes a batch from a `Turn`."""

    sampler: ShuffledTurns

    def _batches(self, epoch: int, start: int) -> Iterable[Any]:
        self.sampler.epoch, self.sampler.start = epoch, start
        return DataLoader.__iter__(self)


def as_it_is(batch: Any) -> Any:
    return batch


class Pairs:
    """(inputs, labels) for a `Turn`."""

    def __init__(self, rows: Rows, labels: Tensor) -> None:
        self.rows, self.labels = rows, labels

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, turn: Turn) -> tuple[Tensor, Tensor]:
        positions = torch.as_tensor(turn.positions)
        return self.rows.take(positions), self.labels[positions]


class EvaluationLoader:
    """(inputs, labels) of real rows. Each row comes once, on one rank, and all ranks take the same number of steps."""

    batch_sampler = None

    def __init__(self, pairs: Pairs, sampler: Turns) -> None:
        self.pairs, self.sampler = pairs, sampler

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return (self.pairs[turn] for turn in self.sampler)
