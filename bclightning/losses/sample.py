"""The rows on which the correction is measured: all of a batch, or a sample of its pixels or tokens."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MOST_ROWS = 2048


class RowSample(NamedTuple):
    """One random row from each run of `stride` rows of (N, C, ...) tensors, where a row is a place's C entries.

    Attributes:
        stride: The rows that each taken one stands for. At 1, all are taken and nothing is drawn.
        positions: Of the taken rows among all, (taken,).
        inside: False for a position past the end of a short last run, which must not count, (taken,).
    """

    stride: int
    positions: Tensor
    inside: Tensor

    @classmethod
    def of(cls, logits: Tensor, random: bool = True) -> "RowSample":
        """Without `random`, the first row of each run is taken."""
        rows = logits.shape[0] * math.prod(logits.shape[2:])
        stride = (rows + MOST_ROWS - 1) // MOST_ROWS
        positions = torch.arange((rows + stride - 1) // stride, device=logits.device) * stride
        if random and stride > 1:
            # `randint` would make each stride a constant of a compiled graph of its own.
            positions = positions + (torch.rand(positions.shape, device=logits.device) * stride).long()
        return cls(stride, positions.clamp(max=rows - 1), positions < rows)

    def take(self, values: Tensor) -> Tensor:
        """From (N, C, ...) to (taken, C)."""
        if values.ndim == 2 and self.stride == 1:
            return values
        places = values.reshape(*values.shape[:2], -1)
        return places[self.positions // places.shape[2], :, self.positions % places.shape[2]]

    def add_to(self, values: Tensor, taken: Tensor) -> Tensor:
        """`values`, (N, C, ...), plus (taken, C) entries at their places."""
        rows = values.movedim(1, -1)
        return rows.flatten(0, -2).index_add(0, self.positions, taken).view(rows.shape).movedim(-1, 1).contiguous()
