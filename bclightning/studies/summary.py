"""Means and paired gains over replicates, with 95% t intervals, beside the paper's figures."""

import math
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from bclightning.scoring.estimates import interval

PAIRS = (("syn", "raw"), ("bc_paper", "syn"), ("bc", "syn"), ("weighted", "bc_paper"))
"""Each method is compared with a rival on the same replicates. A positive gain favours the method."""

GAINS = tuple(f"{method} vs {rival}" for method, rival in PAIRS)
LOWER_IS_BETTER = frozenset({"balanced_bce", "beta_error", "rmse"})

Names = str | Sequence[str]

Published = Mapping[tuple[str, str], Mapping[str, float]]
"""The paper's figures, by (metric, method or gain) and then by setting."""


def publish(settings: Sequence[str], rows: Mapping[tuple[str, str], Iterable[float]]) -> Published:
    """Name the columns of one of the paper's tables."""
    return {key: dict(zip(settings, row, strict=True)) for key, row in rows.items()}


def summarise(results: pd.DataFrame, metrics: Sequence[str], published: Published) -> pd.DataFrame:
    """A row for each metric, setting, and method or gain."""
    rows = []
    for metric in metrics:
        if metric not in results:
            continue
        for setting, part in results.dropna(subset=metric).groupby("setting", sort=False):
            by_method = part.pivot(index="replicate", columns="method", values=metric)
            ours = {method: by_method[method] for method in part.method.unique()}
            paper = {name: row.get(setting, math.nan) for (of, name), row in published.items() if of == metric}
            sign = -1 if metric in LOWER_IS_BETTER else 1
            for gain, (method, rival) in zip(GAINS, PAIRS, strict=True):
                if method in ours and rival in ours:
                    ours[gain] = sign * (ours[method] - ours[rival])
                    difference = paper.get(method, math.nan) - paper.get(rival, math.nan)
                    paper.setdefault(gain, round(sign * difference, 10))
            for name, values in ours.items():
                rows.append((metric, setting, name, values.count(), *interval(values), paper.get(name, math.nan)))
    return pd.DataFrame(rows, columns=["metric", "setting", "method", "n", "mean", "ci_low", "ci_high", "paper"])


def select(summary: pd.DataFrame, metrics: Names, methods: Names) -> pd.DataFrame:
    metrics, methods = ([names] if isinstance(names, str) else names for names in (metrics, methods))
    return summary[summary.metric.isin(metrics) & summary.method.isin(methods)]
