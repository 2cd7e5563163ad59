"""Batches that hold every group, so that each one's loss is an unbiased estimate of the whole objective."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.objective import Guards
from bclightning.rows import joined
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Augmentation, Block

MOST_MAJORITY_ROWS = 20_000
"""Unless ñ₀ is set, a step of `bc` draws no more synthetic majority rows than this: their mean is precise by then."""


class Batch(NamedTuple):
    """Rows group after group, in the order of `Objective`."""

    inputs: Tensor
    labels: Tensor
    sizes: tuple[int, ...]
    """Rows of each group over all ranks. A rank holds the rows at its own number and every world-size-th after."""
    shares: Tensor | None = None
    """With weights, each row's share of its group, for `Objective.mean_losses`. Like `sizes`, over all ranks.

    A group's shares sum to 1, but for part of a class only on average: that keeps a step's loss unbiased.
    """


class Batches:
    """The batches of one method. Each is a function of (seed, epoch, step) alone.

    Over an epoch every real row comes once, with ñ₁ synthetic minority and ñ₀ synthetic majority rows. A group
    with fewer rows than there are steps is repeated. All methods get the same rows in the groups that they share.

    Args:
        batch_size: Real rows in a step, over all ranks; `None` for all of them.
        pooled: Let costly generators draw from their pools.
    """

    def __init__(
        self, data: Augmentation, method: str, guards: Guards, batch_size: int | None = None, pooled: bool = False
    ) -> None:
        self.data, self.pooled = data, pooled
        self.steps = math.ceil(sum(data.counts) / (batch_size or sum(data.counts)))
        filled = [] if method in ("raw", "weighted") else list(data.synthetic_counts)
        self.sources = {label: data.minority_source(label) for label in filled}
        corrected = filled if any(guards.strengths_for(method)) else []
        self.blocks = {label: data.blocks(label, guards.blocks_for(method)) for label in corrected}
        free = method == "bc" and data.synthesis.synthetic_majority is None
        self.most_majority = MOST_MAJORITY_ROWS if free else math.inf
        self._last_labels: tuple[tuple[int, ...], Tensor] | None = None
        self._orders: tuple[int, list[Tensor]] | None = None

    def __len__(self) -> int:
        return self.steps

    def batch(self, epoch: int, step: int, rank: int = 0, world_size: int = 1) -> Batch:
        """Every rank makes the same draws and keeps every `world_size`-th row."""
        data = self.data
        rng = make_rng(data.rows.device, derive_seed(data.seed, "draws", epoch, step))
        pool_epoch = epoch if self.pooled else None
        real = [order[self._share(len(order), step)] for order in self._shuffled(epoch)]
        synthetic = [
            source.draw(math.ceil(data.synthetic_counts[label] / self.steps), rng, pool_epoch)
            for label, source in self.sources.items()
        ]
        pairs = [self._majority_rows(label, epoch * self.steps + step, rng, pool_epoch) for label in self.blocks]
        corrections = [pair[0] for pair in pairs]
        groups = [*real, *synthetic, *(torch.cat(parts) for parts in corrections), *(pair[1] for pair in pairs)]
        sizes = tuple(len(group) for group in groups)
        shares = None if data.weights is None else self._shares(data.weights, real, corrections, sizes)
        if world_size > 1:
            groups = [group[(rank - sum(sizes[:g])) % world_size :: world_size] for g, group in enumerate(groups)]
        # Real rows are positions up to here, so a rank reads only its own.
        inputs = joined([group if group.is_floating_point() else data.rows.take(group) for group in groups])
        return Batch(inputs, self._labels(sizes)[rank::world_size], sizes, shares)

    def _shares(
        self, weights: Tensor, real: list[Tensor], corrections: list[list[Tensor]], sizes: tuple[int, ...]
    ) -> Tensor:
        """Synthetic rows are drawn by weight, and so count alike. So do the blocks, and a sample of a block's rows."""
        data, shares = self.data, [torch.full((size,), 1 / size, dtype=torch.float64) for size in sizes]
        for c, positions in enumerate(real):
            shares[c] *= weights[positions.cpu()] * (data.counts[c] / data.masses[c])
        for k, (blocks, parts) in enumerate(zip(self.blocks.values(), corrections, strict=True)):
            if len(parts[0]) == len(blocks[0].correction_rows):
                whole = weights[torch.stack(parts).cpu()]
                shares[len(real) + len(self.sources) + k] *= (whole / whole.mean(1, keepdim=True)).flatten()
        return torch.cat(shares).to(torch.promote_types(data.rows.dtype, torch.float32)).to(data.rows.device)

    def _labels(self, sizes: tuple[int, ...]) -> Tensor:
        """Sizes seldom change from step to step, so the last labels are kept."""
        if self._last_labels is None or self._last_labels[0] != sizes:
            classes = [*range(len(self.data.counts)), *self.sources, *[self.data.majority] * (2 * len(self.blocks))]
            parts = [
                torch.full((size,), c, device=self.data.rows.device) for c, size in zip(classes, sizes, strict=True)
            ]
            self._last_labels = sizes, torch.cat(parts)
        return self._last_labels[1]

    def _share(self, count: int, step: int) -> slice:
        """The part of `count` items that falls to a step; never empty."""
        if count < self.steps:
            return slice(step % count, step % count + 1)
        return slice(step * count // self.steps, (step + 1) * count // self.steps)

    def _shuffled(self, epoch: int) -> list[Tensor]:
        if self.steps == 1:
            return self.data.members
        if self._orders is None or self._orders[0] != epoch:
            rng = make_rng("cpu", derive_seed(self.data.seed, "order", epoch))
            orders = [rows[torch.randperm(len(rows), generator=rng).to(rows.device)] for rows in self.data.members]
            self._orders = epoch, orders
        return self._orders[1]

    def _majority_rows(
        self, label: int, turn: int, rng: torch.Generator, epoch: int | None
    ) -> tuple[list[Tensor], Tensor]:
        """Positions of each block's correction rows, and synthetic majority rows, for the blocks whose turn it is."""
        blocks = self.blocks[label]
        used = math.ceil(len(blocks) / self.steps)
        count = math.ceil(min(self.data.synthetic_majority(label) / self.steps, self.most_majority) / used)
        active = [blocks[(turn * used + offset) % len(blocks)] for offset in range(used)]
        synthetic = [block.source.draw(count, rng, epoch) for block in active]
        return [self._correction_rows(block, count, rng) for block in active], torch.cat(synthetic)

    def _correction_rows(self, block: Block, count: int, rng: torch.Generator) -> Tensor:
        rows = block.correction_rows
        if self.steps == 1 or count >= len(rows):
            return rows
        if self.data.weights is not None:
            chances = self.data.weights[rows.cpu()].float().to(rng.device)
            return rows[torch.multinomial(chances, count, replacement=True, generator=rng).to(rows.device)]
        return rows[torch.randint(len(rows), (count,), generator=rng, device=rng.device).to(rows.device)]
