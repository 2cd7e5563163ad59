"""Standardised columns, so that one penalty suits them all."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.rows import empty_rows

FLOAT64_VALUES = 1_000_000
"""Larger tables are fitted in float32, which halves the time and the memory."""


class ColumnScaling(NamedTuple):
    """Each column's mean and standard deviation, in float64."""

    mean: Tensor
    scale: Tensor

    @classmethod
    def fit(
        cls, source: Tensor, weights: Tensor | None = None, unscaled: Sequence[int] = ()
    ) -> tuple["ColumnScaling", Tensor]:
        """The scaling and the scaled rows. Constant columns become exactly 0, and `unscaled` ones stay as they are."""
        rows = empty_rows(len(source), source, torch.float64 if source.numel() <= FLOAT64_VALUES else torch.float32)
        kept = list(unscaled)
        # Measured from a row of its own, a column keeps its precision however far it lies from 0.
        origin = source[0].to(torch.float64, copy=True)
        origin[kept] = 0
        size = max(1, (1 << 17) // source.shape[1])
        sums = torch.zeros_like(origin)
        squares = torch.zeros_like(origin)
        masses = origin.new_ones(len(source)) if weights is None else weights.double()
        for chunk, target, mass in zip(source.split(size), rows.split(size), masses.split(size), strict=True):
            shifted = chunk - origin
            target.copy_(shifted)
            sums += mass @ shifted
            squares += mass @ shifted.square_()
        mean = sums / masses.sum()
        scale = (squares / masses.sum() - mean**2).clamp(min=0).sqrt()
        scale[scale <= 1e-14 * origin.abs()] = 1  # no spread beyond rounding error
        mean[kept] = 0
        scale[kept] = 1
        return cls(origin + mean, scale), rows.sub_(mean.to(rows.dtype)).div_(scale.to(rows.dtype))

    def __call__(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        return (rows - self.mean).div_(self.scale).to(dtype)

    def unscaled(self, coefficients: Tensor) -> Tensor:
        """Coefficients of scaled rows, with the intercept last, as those of the rows before scaling."""
        weights = coefficients[:-1] / self.scale[:, None]
        return torch.cat([weights, (coefficients[-1] - self.mean @ weights)[None]])
