"""SMOTE (Chawla et al., 2002), as in the paper's Algorithm 2."""

from typing import Unpack

import torch
from torch import Tensor
from torch.nn import functional

from bclightning.errors import InputError
from bclightning.generators.base import FitContext, Generator, whole_number
from bclightning.generators.devices import fully_supported
from bclightning.generators.neighbours import nearest_neighbours
from bclightning.generators.searchable import Resampling
from bclightning.rows import empty_rows

_CACHED_VALUES = 1 << 19


class SMOTE(Generator):
    """x + U (neighbour − x), with x, one of its `k` nearest neighbours and U in [0, 1) all uniform.

    With weights, x and its neighbour are each drawn by theirs.

    Examples:
        >>> SMOTE(k=2).fit(torch.eye(4)).sample(100, seed=0).shape
        torch.Size([100, 4])
    """

    reads_shares = True
    rows: Tensor
    neighbours: Tensor

    def __init__(self, k: int = 5, **resampling: Unpack[Resampling]) -> None:
        super().__init__(**resampling)
        self.k = whole_number("k", k)

    def check_size(self, count: int, subject: str) -> None:
        if count <= self.k:
            smaller_k = f"Set generator.k={count - 1} or use" if count > 1 else "Use"
            raise InputError(
                f"{subject} has {count} training row{'s' * (count != 1)}, but {type(self).__name__} with k={self.k} "
                f"needs {self.k + 1}. {smaller_k} generator=perturbed."
            )

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        self.register_buffer("rows", rows.clone(memory_format=torch.contiguous_format))
        self.register_buffer("neighbours", nearest_neighbours(rows, self.k))

    def _anchors(self, count: int, rng: torch.Generator | None) -> Tensor:
        return self._pick_rows(len(self.rows), count, rng)

    def _pairs(self, count: int, rng: torch.Generator | None) -> tuple[Tensor, ...]:
        anchors = self._anchors(count, rng)
        if self.row_shares is None:
            choices = self._integers(self.k, count, rng)
        else:
            choices = torch.multinomial(self.row_shares[self.neighbours][anchors], 1, True, generator=rng)[:, 0]
        return anchors, self.neighbours.flatten().index_select(0, choices.add_(anchors, alpha=self.k))

    _parents = _pairs

    def _sample(self, count: int, rng: torch.Generator | None) -> Tensor:
        anchors, partners = self._pairs(count, rng)
        steps = self.rows.new_empty(count).uniform_(generator=rng)
        chunk = max(1, _CACHED_VALUES // self.rows.shape[1])
        if count <= chunk:
            return self._between(anchors, partners, steps)
        drawn = empty_rows(count, self.rows)
        for target, *parts in zip(*(whole.split(chunk) for whole in (drawn, anchors, partners, steps)), strict=True):
            target.copy_(self._between(*parts))
        return drawn

    def _between(self, anchors: Tensor, partners: Tensor, steps: Tensor) -> Tensor:
        """A weighted sum of two looked-up rows in one pass, with no copy of either."""
        if not fully_supported(self.rows):
            return torch.lerp(self.rows[anchors], self.rows[partners], steps[:, None])
        parents = anchors.new_empty(len(steps), 2)  # filled by column, since torch.stack is slow
        parents[:, 0] = anchors
        parents[:, 1] = partners
        weights = steps.new_empty(len(steps), 2)
        weights[:, 0] = 1 - steps
        weights[:, 1] = steps
        return functional.embedding_bag(parents, self.rows, mode="sum", per_sample_weights=weights)
