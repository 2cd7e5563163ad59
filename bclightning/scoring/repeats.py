"""Intervals for a mean over seeds. Seeds are no new patients, so their spread alone is never the error.

Where all seeds are scored on the same rows, the sampling error of those rows is added to the seeds' own. Where each
seed splits the rows anew, the splits overlap, and the variance is corrected as Nadeau and Bengio (2003) propose.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from bclightning.scoring.estimates import Z_95, Interval
from bclightning.scoring.selection import rarest_units, unit_errors

_BUNDLES = 100

SamplingRecord = Mapping[str, Any]
"""What `sampling_record` returns."""

Terms = Sequence[tuple[float, SamplingRecord | None, str]]
"""A sum of methods' test losses, as (factor, the job's record, method). A paired gain has the factors 1 and -1."""


class Design(Enum):
    """How the test rows of some seeds relate."""

    SAME_ROWS = "same rows"
    RESPLIT = "re-split"
    UNKNOWN = "unknown"


def sampling_record(
    losses: Mapping[str, Tensor],
    labels: Tensor,
    weights: Tensor | None,
    groups: Tensor | None,
    *,
    rows: np.ndarray,
    total: int,
) -> dict[str, Any]:
    """What a job keeps of its test rows' sampling error, as plain values.

    The units' errors are added up in bundles, which are the same for all jobs with these test rows. The variance of
    any difference or mean of their balanced losses is then the sum of squares of that difference or mean of bundles.

    Args:
        losses: Each method's loss on each test row.
        rows: The positions of the test rows among the `total` rows of the data.
    """
    order = torch.from_numpy(np.argsort(rows, kind="stable"))
    if weights is not None:
        order = order[weights[order] > 0]
    labels = labels[order]
    weights = None if weights is None else weights[order]
    groups = None if groups is None else groups[order]
    units = np.arange(len(order)) if groups is None else groups.unique(return_inverse=True)[1].numpy()
    bundles = _bundles(units, labels.numpy())
    errors = {}
    for method, values in losses.items():
        bundled = np.bincount(bundles, unit_errors(values[order], labels, weights, groups)[1].numpy())
        errors[method] = [float(f"{error:.5g}") for error in bundled]
    return {
        "rows": hashlib.sha256(np.sort(rows).astype("<i8").tobytes() + bundles.tobytes()).hexdigest()[:16],
        "share": len(rows) / total,
        "units": rarest_units(labels, weights, groups),
        "grouped": groups is not None,
        "errors": errors,
    }


def design_of(records: Sequence[SamplingRecord | None]) -> Design:
    """A job of the first two releases may have no record, or one without errors."""
    known = [record for record in records if record is not None]
    if len(known) < len(records) or not known:
        return Design.UNKNOWN
    if len({record["rows"] for record in known}) == 1:
        return Design.SAME_ROWS
    return Design.RESPLIT if all(record["share"] < 1 for record in known) else Design.UNKNOWN


def seed_interval(values: Sequence[float], terms: Sequence[Terms]) -> Interval:
    """The mean of the seeds' `values`, each of which is its seed's `terms`, with a 95% interval."""
    count = len(values)
    if not count:
        return Interval(math.nan)
    mean = float(np.mean(values))
    records = [record for seed in terms for _, record, _ in seed]
    design = design_of(records)
    if design is Design.UNKNOWN or not math.isfinite(mean) or (design is Design.RESPLIT and count == 1):
        return Interval(mean)
    known = [record for record in records if record is not None]
    between = float(np.var(values, ddof=1)) if count > 1 else 0.0
    recorded = all(record and method in record.get("errors", ()) for seed in terms for _, record, method in seed)
    if design is Design.SAME_ROWS:
        if not recorded:
            return Interval(mean)
        errors = np.mean([_errors(seed) for seed in terms], axis=0)
        of_rows = errors @ errors, min(known[0]["units"], len(errors)) - 1
        half_width = _half_width([of_rows, (between / count, max(count - 1, 1))])
    else:
        share = float(np.mean([record["share"] for record in known]))
        half_width = _half_width([(between * (1 / count + share / (1 - share)), count - 1)])
        if recorded and all(design_of([record for _, record, _ in seed]) is Design.SAME_ROWS for seed in terms):
            # A few seeds can agree by luck, but no number of them is surer than a test on all the rows.
            of_all_rows = float(np.mean([np.sum(_errors(seed) ** 2) for seed in terms])) * share
            half_width = float(np.fmax(half_width, Z_95 * math.sqrt(of_all_rows)))
    return Interval(mean, mean - half_width, mean + half_width)


def paired_error(record: SamplingRecord | None, method: str, baseline: str) -> float:
    """The standard error, over one job's test rows, of the difference between two methods' losses."""
    if record is None or "errors" not in record:
        return math.nan
    return float(np.linalg.norm(_errors([(1, record, method), (-1, record, baseline)])))


def _bundles(units: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each unit's bundle. The units of a class are dealt out in turn, so that few of a rare class share one."""
    rarity = np.full(units.max() + 1, len(labels))
    np.minimum.at(rarity, units, np.bincount(labels)[labels])
    shuffled = np.random.default_rng(0).permutation(len(rarity))
    return np.lexsort((shuffled, rarity)).argsort().astype("<i8") % _BUNDLES


def _errors(terms: Terms) -> np.ndarray:
    return np.sum([factor * np.array(record["errors"][method], float) for factor, record, method in terms if record], 0)


def _half_width(parts: Sequence[tuple[float, float]]) -> float:
    """Of Student's interval for a sum of (variance, degrees of freedom), by Satterthwaite's rule."""
    variance = sum(part for part, _ in parts)
    if not (math.isfinite(variance) and all(freedom > 0 for _, freedom in parts)):
        return math.nan
    if variance == 0:
        return 0.0
    freedom = 1 / sum((part / variance) ** 2 / freedom for part, freedom in parts)
    return float(stdtrit(freedom, 0.975) * math.sqrt(variance))
