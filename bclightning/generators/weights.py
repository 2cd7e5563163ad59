"""Weights of rows: checked once, then used as shares that sum to 1. `None` stands for equal ones."""

from typing import Any

import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.rows import as_tensor
from bclightning.seeding import derive_seed, make_rng


def relative_weights(weights: Any, count: int) -> tuple[Tensor, Tensor | None]:
    """Which of `count` rows weigh anything, and all weights in float64 on the CPU, scaled to a mean of 1 over those."""
    values = as_tensor(weights).cpu().double()
    if values.shape != (count,):
        raise InputError(f"The weights have shape {tuple(values.shape)}, for {count:,} rows. Pass one for each row.")
    if bad := int((~values.isfinite() | (values < 0)).sum()):
        raise InputError(f"{bad:,} of {count:,} weights are negative, missing or infinite. Make them 0 or more.")
    kept = values > 0
    if not kept.any():
        raise InputError(f"All {count:,} weights are zero. Give some rows a weight above 0.")
    values = values / values.max()
    return kept, None if values[kept].min() == 1 else values / values[kept].mean()


def resampled(weights: Tensor, seed: int) -> Tensor:
    """As many positions as weights, each as often as its weight asks, rounded up or down at random."""
    offset = torch.rand((), generator=make_rng("cpu", derive_seed(seed, "resample")), dtype=torch.float64)
    points = (torch.arange(len(weights)) + offset) * weights.mean()
    return torch.searchsorted(weights.cumsum(0), points, right=True).clamp(max=len(weights) - 1)


def centre(rows: Tensor, shares: Tensor | None) -> Tensor:
    """Each column's mean."""
    return rows.mean(0) if shares is None else rows[0] + shares @ (rows - rows[0])


def covariance_shares(shares: Tensor) -> Tensor:
    """What stands for 1 / (n − 1) in an unbiased covariance, for each row."""
    unequal_pairs = 2 * (shares[1:] * shares.cumsum(0)[:-1]).sum()  # 1 − Σ share², without the cancellation
    return shares / unequal_pairs.clamp(min=torch.finfo(shares.dtype).tiny)
