"""Batches that hold every group, so that each one's loss is an unbiased estimate of the whole objective."""

import math
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.generators import Generator
from bclightning.methods import OBJECTIVES, method_named
from bclightning.objective import Guards
from bclightning.rows import joined
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Augmentation, Block

MOST_MAJORITY_ROWS = 20_000
"""Unless ñ₀ is set, a step of `bc` draws no more synthetic majority rows than this: their mean is precise by then."""


class Batch(NamedTuple):
    """Rows group after group, in the order of `Objective`.

    Attributes:
        inputs: (rows, ...) A rank holds the row at its own number, and every world-size-th after.
        labels: (rows,) class indices.
        sizes: The rows of each group, over all ranks.
        shares: With weights, each row's share of its group over all ranks, for `Objective.mean_losses`. A group's
            shares sum to 1, but for part of a class only on average: that keeps a step's loss unbiased.
    """

    inputs: Tensor
    labels: Tensor
    sizes: tuple[int, ...]
    shares: Tensor | None = None


class _MajorityRows(NamedTuple):
    """One step's rows behind one class's Δ̂₀: the positions of each block's correction rows, and the synthetic rows."""

    corrections: list[Tensor]
    synthetic: Tensor


class Batches:
    """The batches of one method. Each is a function of (seed, epoch, step) alone.

    Over an epoch every real row comes once, with ñ₁ synthetic minority and ñ₀ synthetic majority rows. A group
    with fewer rows than there are steps is repeated. All methods get the same rows in the groups that they share.

    Args:
        data: The training set.
        method: The name of a method that is one `Objective`.
        guards: Set the generation sets, and whether any strength needs them.
        batch_size: Real rows in a step, over all ranks; `None` for all of them.
        pooled: Let costly generators draw from their pools.

    Attributes:
        sources: By filled-up class, the source of its synthetic rows.
        blocks: By corrected class, the generation sets behind its Δ̂₀.
    """

    def __init__(
        self, data: Augmentation, method: str, guards: Guards, batch_size: int | None = None, pooled: bool = False
    ) -> None:
        described = method_named(method, OBJECTIVES)
        real_rows = sum(data.counts)
        self.data = data
        self.pooled = pooled
        self.steps = math.ceil(real_rows / (batch_size or real_rows))
        filled = list(data.synthetic_counts) if described.synthesises else []
        self.sources = {label: data.minority_source(label) for label in filled}
        corrected = filled if any(guards.strengths_for(method)) else []
        self.blocks = {label: data.blocks(label, guards.blocks_for(method)) for label in corrected}
        capped = described.guarded and data.synthesis.synthetic_majority is None
        self.most_majority = MOST_MAJORITY_ROWS if capped else math.inf
        self._last_labels: tuple[tuple[int, ...], Tensor] | None = None
        self._orders: tuple[int, list[Tensor]] | None = None

    def __len__(self) -> int:
        return self.steps

    @property
    def generators(self) -> list[Generator]:
        """Every fitted generator that the batches draw from."""
        of_blocks = [block.source for blocks in self.blocks.values() for block in blocks]
        return [source.generator for source in (*self.sources.values(), *of_blocks)]

    def batch(self, epoch: int, step: int, rank: int = 0, world_size: int = 1) -> Batch:
        """Every rank makes the same draws and keeps every `world_size`-th row."""
        data = self.data
        rng = make_rng(data.rows.device, derive_seed(data.seed, "draws", epoch, step))
        pool_epoch = epoch if self.pooled else None
        real = [order[self._part(len(order), step)] for order in self._shuffled(epoch)]
        synthetic = [
            source.draw(math.ceil(data.synthetic_counts[label] / self.steps), rng, pool_epoch)
            for label, source in self.sources.items()
        ]
        majority = [self._majority_rows(label, epoch * self.steps + step, rng, pool_epoch) for label in self.blocks]
        groups = [
            *real,
            *synthetic,
            *(torch.cat(rows.corrections) for rows in majority),
            *(rows.synthetic for rows in majority),
        ]
        sizes = tuple(len(group) for group in groups)
        shares = None if data.weights is None else self._shares(data.weights, real, majority, sizes)
        if world_size > 1:
            starts = accumulate(sizes, initial=0)
            groups = [group[(rank - next(starts)) % world_size :: world_size] for group in groups]
        # Real rows are positions up to here, so a rank reads only its own.
        inputs = joined([group if group.is_floating_point() else data.rows.take(group) for group in groups])
        return Batch(inputs, self._labels(sizes)[rank::world_size], sizes, shares)

    def _shares(
        self, weights: Tensor, real: list[Tensor], majority: list[_MajorityRows], sizes: tuple[int, ...]
    ) -> Tensor:
        """Synthetic rows are drawn by weight, and so count alike. So do the blocks, and a sample of a block's rows."""
        data = self.data
        shares = [torch.full((size,), 1 / size, dtype=torch.float64) for size in sizes]
        for label, positions in enumerate(real):
            shares[label] *= weights[positions.cpu()] * (data.counts[label] / data.masses[label])
        first_correction = len(real) + len(self.sources)
        for group, (blocks, rows) in enumerate(zip(self.blocks.values(), majority, strict=True), first_correction):
            has_whole_blocks = len(rows.corrections[0]) == len(blocks[0].correction_rows)
            if has_whole_blocks:
                by_block = weights[torch.stack(rows.corrections).cpu()]
                shares[group] *= (by_block / by_block.mean(1, keepdim=True)).flatten()
        dtype = torch.promote_types(data.rows.dtype, torch.float32)
        return torch.cat(shares).to(dtype).to(data.rows.device)

    def _labels(self, sizes: tuple[int, ...]) -> Tensor:
        """Sizes seldom change from step to step, so the last labels are kept."""
        if self._last_labels is None or self._last_labels[0] != sizes:
            data = self.data
            of_groups = [*range(len(data.counts)), *self.sources, *[data.majority] * (2 * len(self.blocks))]
            parts = [
                torch.full((size,), label, device=data.rows.device)
                for label, size in zip(of_groups, sizes, strict=True)
            ]
            self._last_labels = sizes, torch.cat(parts)
        return self._last_labels[1]

    def _part(self, count: int, step: int) -> slice:
        """The part of `count` items that falls to a step; never empty."""
        if count < self.steps:
            return slice(step % count, step % count + 1)
        return slice(step * count // self.steps, (step + 1) * count // self.steps)

    def _shuffled(self, epoch: int) -> list[Tensor]:
        """For each class, the positions of its rows in this epoch's order."""
        if self.steps == 1:
            return self.data.members
        if self._orders is None or self._orders[0] != epoch:
            rng = make_rng("cpu", derive_seed(self.data.seed, "order", epoch))
            orders = [rows[torch.randperm(len(rows), generator=rng).to(rows.device)] for rows in self.data.members]
            self._orders = epoch, orders
        return self._orders[1]

    def _majority_rows(self, label: int, turn: int, rng: torch.Generator, epoch: int | None) -> _MajorityRows:
        """From the blocks whose turn it is. Each block has a turn at least once an epoch."""
        blocks = self.blocks[label]
        used = math.ceil(len(blocks) / self.steps)
        in_step = min(self.data.synthetic_majority(label) / self.steps, self.most_majority)
        count = math.ceil(in_step / used)
        active = [blocks[(turn * used + offset) % len(blocks)] for offset in range(used)]
        synthetic = [block.source.draw(count, rng, epoch) for block in active]
        corrections = [self._correction_rows(block, count, rng) for block in active]
        return _MajorityRows(corrections, torch.cat(synthetic))

    def _correction_rows(self, block: Block, count: int, rng: torch.Generator) -> Tensor:
        """All of a block's rows, or `count` of them drawn by weight."""
        rows = block.correction_rows
        if self.steps == 1 or count >= len(rows):
            return rows
        if self.data.weights is None:
            drawn = torch.randint(len(rows), (count,), generator=rng, device=rng.device)
        else:
            chances = self.data.weights[rows.cpu()].float().to(rng.device)
            drawn = torch.multinomial(chances, count, replacement=True, generator=rng)
        return rows[drawn.to(rows.device)]
