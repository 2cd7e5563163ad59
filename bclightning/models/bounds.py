"""How far beyond its training rows a calibrated model follows a column."""

from typing import NamedTuple

import torch
from torch import Tensor


class Bounds(NamedTuple):
    """Each column's training range, widened by its own width on both sides, in float64.

    In a column that hardly varied in training, a new row can lie thousands of standard deviations out. A linear model
    is then certain about it, and that one row can outweigh all others in a loss.

    >>> Bounds.around(torch.tensor([[1.0], [3.0]])).apply(torch.tensor([[-50.0], [4.0], [50.0]])).flatten().tolist()
    [-1.0, 4.0, 5.0]
    """

    low: Tensor
    high: Tensor

    @classmethod
    def around(cls, rows: Tensor, weights: Tensor | None = None) -> "Bounds":
        counted = rows if weights is None or weights.all() else rows[weights > 0]
        least, most = counted.amin(0).double(), counted.amax(0).double()
        return cls(least - (most - least), most + (most - least))

    def apply(self, rows: Tensor) -> Tensor:
        return torch.clamp(rows, self.low.to(rows.dtype), self.high.to(rows.dtype))
