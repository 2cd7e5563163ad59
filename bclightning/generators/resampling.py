"""Generators that reuse the real rows."""

from typing import Unpack

import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.generators.base import FitContext, Generator, spread
from bclightning.generators.searchable import Resampling


class Bootstrap(Generator):
    """Real rows, drawn with replacement."""

    reads_shares = True
    rows: Tensor

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        self.register_buffer("rows", rows.clone())

    def _sample(self, count: int, rng: torch.Generator | None) -> Tensor:
        return self.rows.index_select(0, self._pick_rows(len(self.rows), count, rng))

    def _parents(self, count: int, rng: torch.Generator | None) -> tuple[Tensor, ...]:
        return (self._pick_rows(len(self.rows), count, rng),)


class Perturbed(Bootstrap):
    """A real row plus Gaussian noise of `scale` times each column's standard deviation in its class."""

    reads_shares = True
    _parents = Bootstrap._parents
    noise: Tensor

    def __init__(self, scale: float = 0.5, **resampling: Unpack[Resampling]) -> None:
        super().__init__(**resampling)
        if not scale >= 0:
            raise InputError(f"generator.scale is {scale}. Set it to 0 or more.")
        self.scale = scale

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        super()._fit(rows, context)
        self.register_buffer("noise", self.scale * spread(rows, self.row_shares))

    def _sample(self, count: int, rng: torch.Generator | None) -> Tensor:
        return super()._sample(count, rng).addcmul_(self._normal(count, len(self.noise), rng), self.noise)
