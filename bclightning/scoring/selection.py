"""Comparing models row by row on held-out data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

DEFAULT_MARGIN = 0.5
"""The standard errors of validation gain that it takes to leave a default penalty or model."""


class Estimate(NamedTuple):
    value: float
    std_error: float


def balanced_mean(values: Tensor, labels: Tensor, weights: Tensor | None = None) -> Estimate:
    """The mean of the class means, each weighted. Its standard error is infinite if a class has one row."""
    if weights is not None:
        values, labels, weights = (part[weights > 0] for part in (values, labels, weights.double()))
    counts = torch.bincount(labels)
    present = counts > 0
    totals = counts if weights is None else torch.bincount(labels, weights)
    means = torch.bincount(labels, values.double() if weights is None else values * weights) / totals
    errors = values - means[labels]
    squares = torch.bincount(labels, (errors if weights is None else errors * weights).square())
    variance = (squares / totals.double().square() * counts / (counts - 1)).where(counts > 1, math.nan)
    std_error = math.sqrt(variance[present].sum().item()) / int(present.sum())
    return Estimate(means[present].mean().item(), math.inf if math.isnan(std_error) else std_error)


def choose(
    losses: Sequence[Tensor], labels: Tensor, margin: float = DEFAULT_MARGIN, weights: Tensor | None = None
) -> int:
    """The position of the best candidate that beats the first by more than `margin` standard errors, else 0.

    A small validation set chooses badly, so a default is left only on evidence.
    """
    best, best_gain = 0, 0.0
    for position, candidate in enumerate(losses[1:], start=1):
        gain = balanced_mean(losses[0] - candidate, labels, weights)
        if gain.value > max(best_gain, margin * gain.std_error if margin else 0.0):
            best, best_gain = position, gain.value
    return best


def beats(
    losses: Tensor, baseline: Tensor, labels: Tensor, margin: float | None, weights: Tensor | None = None
) -> bool:
    """Whether `losses` are lower by more than `margin` standard errors. Without a margin, any losses do."""
    return margin is None or choose([baseline, losses], labels, margin, weights) == 1
