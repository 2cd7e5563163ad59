"""How far beyond its training rows a calibrated model follows a column."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.errors import DataWarning, listing


class Bounds(NamedTuple):
    """Each column's training range, widened by its own width on both sides, in float64.

    In a column that hardly varied in training, a new row can lie thousands of standard deviations out. A linear model
    is then certain about it, and that one row can outweigh all others in a loss.

    Examples:
        >>> Bounds.around(torch.tensor([[1.0], [3.0]])).apply(torch.tensor([[-50.0], [4.0], [50.0]])).flatten().tolist()
        [-1.0, 4.0, 5.0]
    """

    low: Tensor
    high: Tensor

    @classmethod
    def around(cls, rows: Tensor, weights: Tensor | None = None) -> "Bounds":
        counted = rows if weights is None or weights.all() else rows[weights > 0]
        least = counted.amin(0).double()
        most = counted.amax(0).double()
        return cls(least - (most - least), most + (most - least))

    def apply(self, rows: Tensor) -> Tensor:
        return torch.clamp(rows, self.low.to(rows.dtype), self.high.to(rows.dtype))

    def watching(self, chunks: Iterable[Tensor], names: Iterable[str]) -> Iterator[Tensor]:
        """Each chunk, bounded. Where a twentieth of a column is cut off, that would hide a mistake, so it is named."""
        cut = torch.zeros(len(self.low), dtype=torch.int64)
        rows = 0
        for chunk in chunks:
            yield (bounded := self.apply(chunk))
            cut = cut + (bounded != chunk).sum(0)
            rows = rows + len(chunk)
        if named := list(compress(names, ((cut >= max(3, rows / 20)) & (self.low < self.high)).tolist())):
            warnings.warn(
                f"Many values of {listing(named)} are far from their training range, and count as less extreme than "
                "they are. Check units, scaling, and codes for missing values.",
                DataWarning,
                stacklevel=5,
            )
