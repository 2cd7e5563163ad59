"""95% intervals for the metrics and for paired differences, from resampling whole groups.

The percentiles of the resamples cover too seldom when cases are few, and have no width at a recall of 1. So each kind
of metric is given the interval that suits it. `benchmarks/interval_coverage.py` measures how often they cover.

- A mean of losses is skewed, and gets the studentised bootstrap.
- A share gets Wilson's interval, for as many independent rows as would vary as its resamples do, up to its own rows.
- The others get Student's t times the resamples' standard deviation: ranking metrics on the logit scale.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtrit

from bclightning.scoring.estimates import Z_95, Interval, wilson
from bclightning.scoring.metrics import Scores
from bclightning.scoring.resampled import Means

FEWEST_UNITS = 5
"""A metric that rests on fewer groups of either kind gets no interval."""
MOST_UNITS = 4000
"""More groups are dealt at random into this many bundles. That moves an interval less than another seed does."""

_SHARES = ("recall", "specificity", "precision", "npv", "accuracy", "balanced_accuracy", "g_mean")
_UNBOUNDED = ("calibration_slope", "calibration_intercept")
_RANKINGS = ("roc_auc", "average_precision")


class _Support(NamedTuple):
    """How much evidence is behind a metric, in groups."""

    enough: bool
    size: float
    freedom: float

    @property
    def t(self) -> float:
        return float(stdtrit(max(self.freedom, 1), 0.975))


def draw_resamples(groups: np.ndarray, resamples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit, and (units, 1 + resamples) counts of draws with replacement, after a column of ones.

    Args:
        groups: (rows,) numbers from 0, with none left out.
    """
    rng = np.random.default_rng(seed)
    size = int(groups.max()) + 1
    if size > MOST_UNITS:
        groups = rng.permutation(size)[groups] % MOST_UNITS
        size = MOST_UNITS
    counts = np.ones((1 + resamples, size))
    for drawn in counts[1:]:
        drawn[:] = np.bincount(rng.integers(size, size=size), minlength=size)
    return groups, counts.T


@np.errstate(divide="ignore", invalid="ignore")
def metric_interval(scores: Scores, metric: str, among: Sequence[int] | None = None) -> Interval:
    """A metric, or its mean `among` some classes."""
    classes = scores.classes_of(metric, among)
    values = scores.mean(metric, classes)
    value = float(values[0])
    support = _support(scores, metric, classes)
    if not (math.isfinite(value) and support.enough):
        return Interval(value)
    if metric in scores.means:
        half_width, upwards = _studentised(scores.means[metric], scores.counts, classes, values, support)
        reach = max(half_width, upwards) if metric == "balanced_bce" else half_width  # a log loss has no upper bound
        return Interval(value, max(value - half_width, 0.0), value + reach)
    spread = _spread(values)
    if metric in _UNBOUNDED:
        return _around(value, support.t * spread)
    if metric in _RANKINGS and _is_inside(value, spread**2):
        _, low, high = _around(logit(value), support.t * spread / (value * (1 - value)))
        return Interval(value, float(expit(low)), float(expit(high)))
    if metric == "mcc":
        _, low, high = _wilson((value + 1) / 2, spread**2 / 4, support, support.t)
        return Interval(value, 2 * low - 1, 2 * high - 1)
    if metric not in _SHARES:
        return _wilson(value, spread**2, support, support.t)
    if len(classes) == 1:
        variance = spread**2
        # A few groups of several rows can agree by luck, but they never tell more than independent rows would.
        if (rows := scores.rows_behind(metric, classes[0])) > 1.001 * support.size:
            variance = max(variance, value * (1 - value) / rows)
        return _wilson(value, variance, support, Z_95)
    # A class whose few cases are all caught does not vary, and the other classes' variance would hide that.
    unseen = 0.0 if metric == "accuracy" else 0.5 / support.size**2
    return _wilson(value, spread**2 + unseen, support, Z_95)


@np.errstate(divide="ignore", invalid="ignore")
def difference_interval(scores: Scores, reference: Scores, metric: str, among: Sequence[int] | None = None) -> Interval:
    """One model's metric less another's, on the same rows and the same resamples."""
    classes = scores.classes_of(metric, among)
    values = scores.mean(metric, classes) - reference.mean(metric, reference.classes_of(metric, among))
    value = float(values[0])
    supports = [_support(one, metric, classes) for one in (scores, reference)]
    support = min(supports)
    if not (math.isfinite(value) and support.enough):
        return Interval(value)
    if metric in scores.means:
        paired = scores.means[metric] - reference.means[metric]
        return _around(value, _studentised(paired, scores.counts, classes, values, support)[0])
    if metric in _SHARES:
        # Half a case each way (Agresti and Min, 2005): models that agree on a few cases need not agree on all.
        half_width = Z_95 * math.hypot(_spread(values), 1 / support.size)
    else:
        half_width = support.t * _spread(values)
    if metric in _UNBOUNDED or metric == "mcc":
        return _around(value, half_width)
    return Interval(value, max(value - half_width, -1.0), min(value + half_width, 1.0))


def _support(scores: Scores, metric: str, classes: Sequence[int]) -> _Support:
    """A share rests on the rows that it is a share of. Any other metric rests on the fewer of a class and the rest."""
    if metric == "brier":  # it is defined for a class without rows too, and that class adds little to its error
        classes = [label for label in classes if label in scores.present]
    if not classes:
        return _Support(False, 0, 0)
    own = (scores.called if metric in ("precision", "npv") else scores.actual)[list(classes)]
    rest = scores.actual.sum(0) - own
    rest[rest < 1e-9 * own] = 0
    sides = {"recall": [own], "precision": [own], "specificity": [rest], "npv": [rest]}.get(metric, [own, rest])
    if metric == "accuracy":
        sides = [own.sum(0, keepdims=True)]
    counts = np.min([np.count_nonzero(side, axis=1) for side in sides], 0)
    if counts.min() < 2:
        return _Support(False, 0, 0)
    sizes = np.min([side.sum(1) ** 2 / (side**2).sum(1) for side in sides], 0)
    return _Support(_freedom(counts) > FEWEST_UNITS - 1.001, len(sizes) ** 2 / (1 / sizes).sum(), _freedom(sizes))


def _freedom(sizes: np.ndarray) -> float:
    """Satterthwaite's degrees of freedom for a mean over classes of these sizes, whose rows vary alike."""
    return float((1 / sizes).sum() ** 2 / (1 / (sizes**2 * (sizes - 1))).sum())


def _spread(values: np.ndarray) -> float:
    """The standard deviation of the resamples in which the metric is defined."""
    known = values[1:][np.isfinite(values[1:])]
    return float(known.std(ddof=1)) if len(known) > 1 else math.nan


def _around(value: float, half_width: float) -> Interval:
    return Interval(value, value - half_width, value + half_width)


def _wilson(value: float, variance: float, support: _Support, quantile: float) -> Interval:
    """For as many independent rows as would vary so much. At 0 or 1 nothing varies, and the groups are counted."""
    size = value * (1 - value) / variance if _is_inside(value, variance) else support.size
    low, high = wilson(value, size, quantile)
    return Interval(value, min(float(low), value), max(float(high), value))


def _is_inside(value: float, variance: float) -> bool:
    return variance > 1e-20 and 1e-12 < value < 1 - 1e-12


def _studentised(
    means: Means, counts: np.ndarray, classes: Sequence[int], values: np.ndarray, support: _Support
) -> tuple[float, float]:
    """The half width of the symmetric bootstrap-t interval (Hall, 1988), and the upward reach of the usual one."""
    errors = np.sqrt(np.nansum(means.of(classes).variances(counts), 0))
    pivots = (values[0] - values[1:]) / errors[1:]
    pivots = pivots[np.isfinite(pivots) & (errors[1:] > 1e-6 * errors[0])]
    if errors[0] < 1e-7 * abs(values[0]) or len(pivots) < 0.9 * len(errors):  # few values differ at all
        half_width = support.t * _spread(values)
        return half_width, half_width
    return float(np.quantile(abs(pivots), 0.95) * errors[0]), float(np.quantile(pivots, 0.975) * errors[0])
