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


def balanced_mean(values: Tensor, labels: Tensor) -> Estimate:
    """The mean of the class means. Its standard error is infinite if a class has one row."""
    counts = torch.bincount(labels)
    present = counts > 0
    means = torch.bincount(labels, values.double()) / counts
    squares = torch.bincount(labels, (values - means[labels]).square())
    variance = (squares / (counts * (counts - 1)))[present].sum().item()
    std_error = math.inf if math.isnan(variance) else math.sqrt(variance) / int(present.sum())
    return Estimate(means[present].mean().item(), std_error)


def choose(losses: Sequence[Tensor], labels: Tensor, margin: float = DEFAULT_MARGIN) -> int:
    """The position of the best candidate that beats the first by more than `margin` standard errors, else 0.

    A small validation set chooses badly, so a default is left only on evidence.
    """
    best, best_gain = 0, 0.0
    for position, candidate in enumerate(losses[1:], start=1):
        gain = balanced_mean(losses[0] - candidate, labels)
        if gain.value > max(best_gain, margin * gain.std_error if margin else 0.0):
            best, best_gain = position, gain.value
    return best


def beats(losses: Tensor, baseline: Tensor, labels: Tensor, margin: float | None) -> bool:
    """Whether `losses` are lower by more than `margin` standard errors. Without a margin, any losses do."""
    return margin is None or choose([baseline, losses], labels, margin) == 1
