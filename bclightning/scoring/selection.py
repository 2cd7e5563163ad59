"""Comparing models row by row on held-out data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

DEFAULT_MARGIN = 0.5
"""The standard errors of validation gain that it takes to leave a default penalty or model."""


class Estimate(NamedTuple):
    """A mean and its standard error."""

    value: float
    std_error: float


def balanced_mean(
    values: Tensor, labels: Tensor, weights: Tensor | None = None, groups: Tensor | None = None
) -> Estimate:
    """The mean of the class means, with a standard error that counts the independent units.

    Args:
        values: (rows,) losses, or the differences between two models' losses.
        labels: (rows,) class indices.
        weights: (rows,) weights within each class.
        groups: (rows,) integers that say whose each row is. A group may hold rows of several classes. Without
            them, each row is a unit. The standard error is infinite if a class has one unit.
    """
    value, errors = unit_errors(values, labels, weights, groups)
    std_error = math.sqrt(errors.square().sum().item())
    return Estimate(value, std_error if math.isfinite(std_error) else math.inf)


def unit_errors(
    values: Tensor, labels: Tensor, weights: Tensor | None = None, groups: Tensor | None = None
) -> tuple[float, Tensor]:
    """The balanced mean, and each unit's part in its error. Their squares add up to the mean's variance.

    A unit that holds the share h of a class's rows pulls that class's mean towards itself, so its error is divided
    by sqrt(1 - h) (Bell and McCaffrey, 2002). For single rows this is the usual n / (n - 1).
    """
    values = values.double()
    if weights is not None:
        kept = weights > 0
        values = values[kept]
        labels = labels[kept]
        weights = weights[kept].double()
        groups = None if groups is None else groups[kept]
    counts = torch.bincount(labels).double()
    present = counts > 0
    totals = counts if weights is None else torch.bincount(labels, weights)
    means = torch.bincount(labels, values if weights is None else values * weights) / totals
    errors = (values - means[labels]) / (totals * present.sum())[labels]
    if weights is not None:
        errors = errors * weights
    value = means[present].mean().item()
    if groups is None:
        return value, errors / (1 - 1 / counts).sqrt()[labels]
    units = groups.unique(return_inverse=True)[1]
    _, cells, sizes = (units * len(counts) + labels).unique(return_inverse=True, return_counts=True)
    return value, torch.bincount(units, errors / (1 - sizes[cells] / counts[labels]).sqrt())


def rarest_units(labels: Tensor, weights: Tensor | None = None, groups: Tensor | None = None) -> float:
    """The units of the class that has fewest; where they differ in size, as many equal ones as are as precise."""
    mass = torch.ones_like(labels, dtype=torch.float64) if weights is None else weights.double()
    if groups is not None:
        classes = int(labels.max()) + 1
        cells, positions = (groups.unique(return_inverse=True)[1] * classes + labels).unique(return_inverse=True)
        labels = cells % classes
        mass = torch.bincount(positions, mass)
    totals = torch.bincount(labels, mass)
    return (totals.square() / torch.bincount(labels, mass.square()))[totals > 0].min().item()


def critical_value(
    labels: Tensor, weights: Tensor | None = None, groups: Tensor | None = None, level: float = 0.95
) -> float:
    """The standard errors of a balanced mean that reach to each end of its interval: Student's t for `rarest_units`."""
    freedom = rarest_units(labels, weights, groups) - 1
    return float(stats.t.ppf((1 + level) / 2, freedom)) if freedom > 0 else math.inf


def choose(
    losses: Sequence[Tensor],
    labels: Tensor,
    margin: float = DEFAULT_MARGIN,
    weights: Tensor | None = None,
    groups: Tensor | None = None,
) -> int:
    """The position of the best candidate that beats the first by more than `margin` standard errors, else 0.

    A small validation set chooses badly, so a default is left only on evidence.
    """
    best = 0
    best_gain = 0.0
    for position, candidate in enumerate(losses[1:], start=1):
        gain = balanced_mean(losses[0] - candidate, labels, weights, groups)
        if gain.value > max(best_gain, margin * gain.std_error if margin else 0.0):
            best = position
            best_gain = gain.value
    return best


def beats(
    losses: Tensor,
    baseline: Tensor,
    labels: Tensor,
    margin: float | None,
    weights: Tensor | None = None,
    groups: Tensor | None = None,
) -> bool:
    """Whether `losses` are lower by more than `margin` standard errors. Without a margin, any losses do."""
    return margin is None or choose([baseline, losses], labels, margin, weights, groups) == 1
