"""From a fitted generator to usable synthetic rows: shrinkage, valid categories and pooling."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from bclightning.generators import Generator
from bclightning.seeding import derive_seed, make_rng

POOL_ROWS = 4096
POOL_EPOCHS = 10


class SyntheticSource:
    """Synthetic rows of one class: centroid + rho (generated − centroid), with one valid level in each category.

    Args:
        generator: Fitted on rows of the class.
        centroid: The mean of the whole class, also where the generator saw a part of it.
        rho: The shrinkage towards the centroid; 1 is none.
        one_hot_groups: For each categorical variable, the positions of its 0/1 columns. Rows with a 0 in all of
            them are one more level, as after `OneHotEncoder(drop="first")`.
        seed: Of a costly generator's pools.
    """

    def __init__(
        self,
        generator: Generator,
        centroid: Tensor | None,
        rho: float,
        one_hot_groups: Sequence[Sequence[int]],
        seed: int,
    ) -> None:
        self.generator = generator
        self.centroid = centroid
        self.rho = rho
        self.seed = seed
        self._pool: tuple[int, Tensor] | None = None
        self._levels: Tensor | None = None
        if one_hot_groups and centroid is not None:
            width = max(map(len, one_hot_groups))
            padded = [[*group, *[group[0]] * (width - len(group))] for group in one_hot_groups]
            self._levels = torch.tensor(padded, device=centroid.device)
            real = [[position < len(group) for position in range(width)] for group in one_hot_groups]
            self._allowed = (centroid[self._levels] > 0) & torch.tensor(real, device=centroid.device)

    def draw(self, count: int, rng: torch.Generator, epoch: int | None = None) -> Tensor:
        """Draw fresh rows. Given an `epoch`, a costly generator's come from a pool that is renewed with the epochs."""
        if epoch is not None and self.generator.costly:
            pool = self._pool_for(epoch // POOL_EPOCHS)
            rows = pool[torch.randint(len(pool), (count,), generator=rng, device=pool.device)]
        else:
            rows = self.generator.sample(count, rng)
        if self.rho != 1 and self.centroid is not None:
            rows = torch.lerp(self.centroid, rows, self.rho)
        return rows if self._levels is None else self._with_levels(rows, self._levels, rng)

    def _with_levels(self, rows: Tensor, levels: Tensor, rng: torch.Generator) -> Tensor:
        """Each level that the class has is drawn in proportion to its value, by a race of exponential clocks."""
        values = rows[:, levels]
        weights = values.clamp(min=1e-12)
        clocks = -torch.empty_like(weights).uniform_(generator=rng).log()
        speed, fastest = (weights / clocks).masked_fill(~self._allowed, -1).max(2)
        winners = levels.expand(len(rows), -1, -1).gather(2, fastest[..., None])[..., 0]
        # The winning time says nothing of who won, so it is a free uniform draw for the level without a column.
        total = (weights * self._allowed).sum(2)
        rest = (1 - (values * self._allowed).sum(2)).clamp(min=1e-12)
        dropped = self._has_dropped_level & ((-total / speed).exp() * (total + rest) <= rest)
        return rows.index_fill(1, levels.flatten(), 0).scatter_(1, winners, (~dropped).to(rows.dtype))

    @cached_property
    def _has_dropped_level(self) -> Tensor:
        assert self.centroid is not None
        return (self.centroid[self._levels] * self._allowed).sum(1) < 1 - 1e-5

    def _pool_for(self, period: int) -> Tensor:
        if self._pool is None or self._pool[0] != period:
            rng = make_rng(self.generator.first_row.device, derive_seed(self.seed, "pool", period))
            self._pool = period, self.generator.sample(POOL_ROWS, rng)
        return self._pool[1]
