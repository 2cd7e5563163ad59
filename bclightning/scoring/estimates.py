"""What a few values say about new ones: where to cut them, and how sure a mean or a proportion is."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq

TAIL_GAPS = 3
"""A tail is extended at the scale of this many outermost gaps."""
FURTHEST_RANK = 0.01
Z_95 = 1.959964
"""The standard errors from a normal mean to each end of its 95% interval."""


class Interval(NamedTuple):
    """An estimate and the ends of its 95% interval, which are NaN where none can be given."""

    value: float
    low: float = math.nan
    high: float = math.nan


def expected_rank(share: float, weights: np.ndarray) -> float:
    """The rank, counted from 1, below which `share` of new values fall on average. Weights are in the values' order.

    Whatever the distribution, a new value lies below the k-th lowest of n with probability k / (n + 1).
    """
    count = len(weights)
    positions = (weights.cumsum() - weights / 2) / weights.mean() + 0.5
    return float(np.interp(share * (count + 1), np.r_[0, positions, count + 1], np.arange(count + 2)))


def value_at_rank(values: np.ndarray, rank: float) -> float:
    """Read sorted logits at a rank between 0 and n + 1. Between and beyond them, tails are taken as exponential."""
    count = len(values)
    if rank > count:
        return -value_at_rank(-values[::-1], count + 1 - rank)
    if rank < 1:
        return float(values[0]) - _reach(values, max(rank, FURTHEST_RANK))
    below = int(rank)
    part = rank % 1
    if part == 0:
        return float(values[below - 1])
    # The inner side of a gap holds more of its probability than the outer side.
    upper = part * (below + 1) * (count - below)
    lower = (1 - part) * below * (count + 1 - below)
    return float(values[below - 1] + upper / (upper + lower) * (values[below] - values[below - 1]))


def _reach(values: np.ndarray, rank: float) -> float:
    """How far below the lowest value the expected tail is `rank` times as large.

    In an exponential tail, i times the i-th gap are independent exponentials Eᵢ (Rényi). Going c ΣEᵢ further
    therefore multiplies the expected tail by Π (i + 1) / (i + 1 + c i).
    """
    order = np.arange(1, min(TAIL_GAPS, len(values) - 1) + 1)
    if not len(order):
        return float(-np.log(rank))
    factor = brentq(lambda c: np.prod((order + 1) / (order + 1 + c * order)) - rank, 0, 2 / rank)
    return float(factor * (order @ np.diff(values[: len(order) + 1])))


def effective_count(weights: np.ndarray) -> float:
    """The number of equal rows that would give as steady a mean (Kish)."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def interval(values: pd.Series) -> tuple[float, float, float]:
    """The mean and its 95% t interval. One value gets none."""
    values = values.dropna()
    half = stats.t.ppf(0.975, len(values) - 1) * values.sem() if len(values) > 1 else math.nan
    return values.mean(), values.mean() - half, values.mean() + half


def wilson(share: np.ndarray | float, count: np.ndarray | float, z: float = Z_95) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's interval for a proportion seen in `count` rows; 95% by default."""
    centre = share * count + z**2 / 2
    spread = z * np.sqrt(np.maximum(count * share * (1 - share), 0) + z**2 / 4)
    return np.clip((centre - spread) / (count + z**2), 0, 1), np.clip((centre + spread) / (count + z**2), 0, 1)
