"""Gaussian models of a class."""

import math
from typing import Unpack

import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.generators.base import FitContext, Generator, spread
from bclightning.generators.devices import where_supported
from bclightning.generators.searchable import Resampling
from bclightning.generators.weights import centre, covariance_shares


class Gaussian(Generator):
    """N(mean, (1 − shrinkage) Σ + shrinkage diag Σ), with the sample mean and covariance Σ.

    Σ is never formed or inverted, so it may be singular, and features may outnumber rows.
    """

    reads_shares = True
    mean: Tensor
    factor: Tensor
    diagonal: Tensor

    def __init__(self, shrinkage: float = 0.0, **resampling: Unpack[Resampling]) -> None:
        super().__init__(**resampling)
        if not 0 <= shrinkage <= 1:
            raise InputError(f"generator.shrinkage is {shrinkage}. Set it between 0 and 1.")
        self.shrinkage = shrinkage

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        self.register_buffer("mean", centre(rows, self.row_shares))
        self.register_buffer("diagonal", math.sqrt(self.shrinkage) * spread(rows, self.row_shares))
        if self.shrinkage < 1:
            if self.row_shares is None:
                factor = (rows - self.mean) * math.sqrt((1 - self.shrinkage) / max(len(rows) - 1, 1))
            else:
                shares = (1 - self.shrinkage) * covariance_shares(self.row_shares)
                factor = (rows - self.mean) * shares.sqrt()[:, None]
            self.register_buffer("factor", compact(factor))

    def _sample(self, count: int, rng: torch.Generator | None) -> Tensor:
        rows = self.mean
        if self.shrinkage < 1:
            rows = torch.addmm(rows, self._normal(count, len(self.factor), rng), self.factor)
        if self.shrinkage > 0:
            rows = torch.addcmul(rows, self._normal(count, len(self.mean), rng), self.diagonal)
        return rows


class DiagonalGaussian(Gaussian):
    """Independent Gaussian columns."""

    def __init__(self, **resampling: Unpack[Resampling]) -> None:
        super().__init__(shrinkage=1.0, **resampling)


def compact(factor: Tensor) -> Tensor:
    """A matrix with the same product factorᵀ factor, a covariance, and no more rows than columns."""
    if len(factor) <= factor.shape[1]:
        return factor
    return torch.linalg.qr(where_supported(factor), mode="r").R.to(factor.device)
