"""SMOTE that favours rows near the other classes."""

import warnings
from abc import abstractmethod
from typing import Unpack

import torch
from torch import Tensor

from bclightning.errors import DataWarning
from bclightning.generators.base import FitContext, whole_number
from bclightning.generators.devices import has_values
from bclightning.generators.neighbours import nearest_neighbours
from bclightning.generators.searchable import Resampling
from bclightning.generators.smote import SMOTE


class _BorderSMOTE(SMOTE):
    """Anchors are weighted by how many of their `m` nearest rows belong to `others`.

    On the majority side the roles are swapped: `rows` is a generation set, and `others` is the minority.
    """

    needs_others = True
    reads_shares = True
    _parents = SMOTE._parents
    weights: Tensor

    def __init__(self, k: int, m: int, **resampling: Unpack[Resampling]) -> None:
        super().__init__(k, **resampling)
        self.m = whole_number("m", m)

    @abstractmethod
    def _weigh(self, foreign: Tensor, m: int) -> Tensor:
        """Each row's weight, given that `foreign` of its `m` nearest rows are of another class."""

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        super()._fit(rows, context)
        assert context.others is not None
        everyone = torch.cat([rows, context.others])
        m = min(self.m, len(everyone) - 1)
        weights = self._weigh((nearest_neighbours(everyone, m, len(rows)) >= len(rows)).sum(1), m).to(rows.dtype)
        if has_values(weights) and not weights.any():
            warnings.warn(
                f"{type(self).__name__} found no border rows among {len(rows):,}, judged by their {m} nearest "
                "neighbours. It weighs all rows evenly, as SMOTE does.",
                DataWarning,
                stacklevel=3,
            )
            weights = torch.ones_like(weights)
        if self.row_shares is not None:
            weights = weights * self.row_shares
        self.register_buffer("weights", weights / weights.sum())

    def _anchors(self, count: int, rng: torch.Generator | None) -> Tensor:
        return torch.multinomial(self.weights, count, replacement=True, generator=rng)


class BorderlineSMOTE(_BorderSMOTE):
    """Borderline-SMOTE1 (Han et al., 2005): anchors have others as half or more of their neighbours, but not all."""

    def __init__(self, k: int = 5, m: int = 10, **resampling: Unpack[Resampling]) -> None:
        super().__init__(k, m, **resampling)

    def _weigh(self, foreign: Tensor, m: int) -> Tensor:
        return (2 * foreign >= m) & (foreign < m)


class ADASYN(_BorderSMOTE):
    """ADASYN (He et al., 2008): anchors are drawn in proportion to the others among their neighbours."""

    def __init__(self, k: int = 5, m: int = 5, **resampling: Unpack[Resampling]) -> None:
        super().__init__(k, m, **resampling)

    def _weigh(self, foreign: Tensor, m: int) -> Tensor:
        return foreign
