"""A rare class with the spread of a plentiful one."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, Unpack

import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.generators.base import FitContext, Generator, most_lenders
from bclightning.generators.searchable import Resampling
from bclightning.generators.weights import centre
from bclightning.seeding import make_rng

_CHANCE = 0.01
"""A column that is constant in the rows stays so if lenders would agree like that less often than this."""


class Borrowed(Generator):
    """centroid + shrink (row − centroid) ± spread (lender − lenders' mean), with a random row, lender and sign.

    A few dozen rows show where a class lies, but not how it varies in hundreds of directions. The lenders, which
    are `others`, do. Lists of settings make an even mixture: each synthetic row takes one (shrink, spread) pair.

    Args:
        shrink: How much of a row's own deviation is kept: 1 is all of it, and 0 leaves the centroid.
        spread: How much of a lender's deviation is added.

    Examples:
        >>> Borrowed(shrink=0.5, spread=0.87).fit(torch.eye(4), others=torch.randn(99, 4)).sample(100, seed=0).shape
        torch.Size([100, 4])
    """

    needs_others = True
    borrows = True
    reads_shares = True
    centroid: Tensor
    own: Tensor
    lent: Tensor
    factors: Tensor
    """(shrink, ± spread) for each setting and sign."""

    def __init__(
        self,
        shrink: float | Sequence[float] = (0.5, 1.0, 0.0),
        spread: float | Sequence[float] = (0.87, 0.7, 1.0),
        **resampling: Unpack[Resampling],
    ) -> None:
        super().__init__(**resampling)
        self.shrink = _factors("shrink", shrink)
        self.spread = _factors("spread", spread)
        lengths = [len(value) for value in (self.shrink, self.spread) if isinstance(value, tuple)]
        if len(set(lengths) - {1}) > 1:
            raise InputError(
                f"generator.shrink has {lengths[0]} values and generator.spread {lengths[1]}. They are used in "
                "pairs: give both as many, or one of them a single number."
            )

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        lenders = context.others
        most = most_lenders(rows.shape[1])
        assert lenders is not None
        if len(lenders) > most:
            picks = torch.randperm(len(lenders), generator=make_rng("cpu", context.seed))[:most]
            lenders = lenders[picks.to(lenders.device)]
        if self.constant is not None:
            self.constant = self.constant & ~_constant_by_chance(rows, lenders)
        settings = torch.atleast_1d(torch.tensor(self.shrink), torch.tensor(self.spread))
        shrink, spread = torch.broadcast_tensors(*settings)
        self.register_buffer("factors", torch.stack([shrink.repeat(2), torch.cat([spread, -spread])], 1).to(rows))
        self.register_buffer("centroid", centre(rows, self.row_shares))
        self.register_buffer("own", rows - self.centroid)
        self.register_buffer("lent", lenders - lenders.mean(0))

    def _sample(self, count: int, rng: torch.Generator | None) -> Tensor:
        own = self.own.index_select(0, self._pick_rows(len(self.own), count, rng))
        lent = self.lent.index_select(0, self._integers(len(self.lent), count, rng))
        factors = self.factors.index_select(0, self._integers(len(self.factors), count, rng))
        return own.mul_(factors[:, :1]).addcmul_(lent, factors[:, 1:]).add_(self.centroid)

    def _parents(self, count: int, rng: torch.Generator | None) -> tuple[Tensor, ...]:
        """`_sample`'s first two draws."""
        return self._pick_rows(len(self.own), count, rng), len(self.own) + self._integers(len(self.lent), count, rng)


def _constant_by_chance(rows: Tensor, lenders: Tensor) -> Tensor:
    """Columns in which the lenders vary, but so seldom that as few of them as there are rows might all agree too.

    A feature that is 0 in 97% of the lenders is often 0 in 30 rare rows, and says nothing about their class.
    """
    same = (lenders == rows[0]).sum(0)
    return (same < len(lenders)) & ((same / len(lenders)) ** (len(rows) - 1) >= _CHANCE)


def _factors(name: str, value: Any) -> float | tuple[float, ...]:
    several = isinstance(value, Iterable)
    values = list(value) if several else [value]
    if not values or not all(isinstance(one, Real) and 0 <= float(one) < math.inf for one in values):
        raise InputError(f"generator.{name} is {value!r}. Set it to a number, 0 or more, or to a list of such numbers.")
    return tuple(map(float, values)) if several else float(value)
