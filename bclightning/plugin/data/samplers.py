"""Which rows make up each step. The samplers shard themselves, so Lightning injects none of its own."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import DistributedSampler, SequentialSampler

from bclightning.errors import InputError
from bclightning.seeding import derive_seed


class Shard(NamedTuple):
    """One process among those that share each batch. By default it is the only one."""

    rank: int = 0
    world_size: int = 1


class BatchIndices(NamedTuple):
    """One rank's rows in one step.

    Attributes:
        positions: The rows' positions in their part of the data.
        seed: The epoch's seed for random transforms. Evaluation has none.
        repeats: For each row, how often it has come before in this epoch. None if no row comes twice.
    """

    positions: list[int]
    seed: int | None = None
    repeats: list[int] | None = None


class ShardedBatchSampler(DistributedSampler, SequentialSampler):
    """Cuts a fixed order of rows into batches, and gives a rank every `world_size`-th row of each.

    It derives from these two samplers because Lightning replaces any other, under DDP or `overfit_batches`.

    Args:
        order: The positions of the rows, as they are to come.
        batch_size: The rows in a step, over all ranks.
        shard: This process.
        classes: What the batches' labels are positions in. None if they are the labels themselves.
        weights: The weight of the row at each position.
    """

    def __init__(
        self,
        order: np.ndarray,
        batch_size: int,
        shard: Shard,
        classes: Sequence[Any] | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self.order = order
        self.rank = shard.rank
        self.num_replicas = shard.world_size
        self.classes = classes
        self.weights = weights
        self.cuts = [*range(0, len(order), batch_size), len(order)]

    def __len__(self) -> int:
        return len(self.cuts) - 1

    def __iter__(self) -> Iterator[BatchIndices]:  # type: ignore[override]
        for step in range(len(self)):
            positions = self.positions(step).tolist()
            # A rank without a row in the last step repeats one, to keep in step with the others.
            yield BatchIndices(positions or [int(self.order[0])])

    def positions(self, step: int) -> np.ndarray:
        """This rank's rows in a step."""
        return self.order[self._own(step)]

    def _own(self, step: int) -> slice:
        return slice(self.cuts[step] + self.rank, self.cuts[step + 1], self.num_replicas)


class StratifiedBatchSampler(ShardedBatchSampler):
    """Every training row once an epoch, shuffled, with each class spread evenly over the steps.

    A batch is a function of the seed, the epoch and the step, whatever the number of ranks.

    Args:
        labels: (rows,) class indices.
        batch_size: The rows in a step, over all ranks.
        shard: This process.
        seed: Of the order and of random transforms.

    Attributes:
        epoch: The epoch that the next iteration yields.
        start: The step that it starts from.
    """

    def __init__(self, labels: Tensor, batch_size: int, shard: Shard, seed: int) -> None:
        super().__init__(np.arange(len(labels)), batch_size, shard)
        self.labels = labels.numpy()
        self.seed = seed
        self.epoch = 0
        self.start = 0
        self._even_out_last_batch(batch_size)
        fewest = min(np.diff(self.cuts))
        if fewest < shard.world_size:
            raise InputError(
                f"batch_size={batch_size} counts the rows of all devices, and leaves a step with {fewest} for "
                f"{shard.world_size} devices. Set it to {2 * shard.world_size} or more."
            )

    def __iter__(self) -> Iterator[BatchIndices]:  # type: ignore[override]
        seed = derive_seed(self.seed, "order", self.epoch)
        self.order, repeats = self._draw(np.random.default_rng(seed))
        for step in range(self.start, len(self)):
            own_repeats = None if repeats is None else repeats[self._own(step)].tolist()
            yield BatchIndices(self.positions(step).tolist(), seed, own_repeats)

    def _draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
        """An epoch's order of rows, and their `BatchIndices.repeats`."""
        return interleaved(self.labels, rng), None

    def _even_out_last_batch(self, batch_size: int) -> None:
        """A short last batch would weigh its rows too much, and BatchNorm fails on one row."""
        rows = len(self.labels)
        if len(self) == 1 or rows - self.cuts[-2] >= max(batch_size / 2, 2):
            return
        if batch_size == 2:  # three rows cannot be shared out
            del self.cuts[-2]
        else:
            self.cuts[-2] = (self.cuts[-3] + rows + 1) // 2


class BalancedBatchSampler(StratifiedBatchSampler):
    """As many rows in an epoch as the training set has, and equally many of each class.

    The classes take turns. Each goes through its rows in a shuffled order, and starts again when it runs out. The
    arguments are those of `StratifiedBatchSampler`.
    """

    def _draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        rows = len(self.labels)
        counts = np.bincount(self.labels)
        rounds = np.tile(np.arange(len(counts)), (math.ceil(rows / len(counts)), 1))
        classes = rng.permuted(rounds, axis=1).ravel()[:rows]
        repeats, within_class = np.divmod(np.arange(rows) // len(counts), counts[classes])
        shuffled_by_class = np.lexsort((rng.random(rows), self.labels))
        starts = counts.cumsum() - counts
        return shuffled_by_class[starts[classes] + within_class], repeats


def interleaved(labels: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
    """An order in which every stretch has the classes' shares. Without `rng`, it starts with a row of each class."""
    counts = np.unique(labels, return_counts=True)[1]
    if rng is None:
        ranks = [np.arange(count) for count in counts]
    else:
        ranks = [rng.permutation(count) + rng.random(count) for count in counts.tolist()]
    places = np.empty(len(labels))
    places[labels.argsort(kind="stable")] = np.concatenate(ranks) / counts.repeat(counts)
    return places.argsort(kind="stable")
