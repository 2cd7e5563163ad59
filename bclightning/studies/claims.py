"""The paper's claims as checks on a summary. In each case a claim holds, fails, or is left unclear by the noise."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from bclightning.studies.summary import Names, select


class Claim(NamedTuple):
    """A statement of the paper, and its test."""

    text: str
    check: Callable[[pd.DataFrame], tuple[pd.Series, pd.Series]]
    """From a summary: in which cases the claim holds, and in which it fails."""


def ahead(text: str, metrics: Names, gain: str) -> Claim:
    """Holds where the paired gain's interval lies above 0, and fails where it lies below."""

    def check(summary: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        rows = select(summary, metrics, gain)
        return rows.ci_low > 0, rows.ci_high < 0

    return Claim(text, check)


def matches(text: str, metrics: Names, methods: Names, tolerance: float | None = None) -> Claim:
    """Holds where our mean is within `tolerance` of the paper's, and fails where our whole interval is not.

    The default allows for noise alone: √2 half-widths of our interval, as the paper's mean is about as noisy as ours.
    """

    def check(summary: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        rows = select(summary, metrics, methods).dropna(subset="paper")
        distance = (rows["mean"] - rows.paper).abs()
        reach = rows.ci_high - rows["mean"]
        if tolerance is None:
            return distance <= math.sqrt(2) * reach, distance > math.sqrt(2) * reach
        return distance <= tolerance, distance > tolerance + reach

    return Claim(text, check)


def shrinks(text: str, metric: str, gain: str) -> Claim:
    """Holds if the gain's interval in the last setting lies below that in the first, and fails if it lies above."""

    def check(summary: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        rows = select(summary, metric, gain)
        first = rows.iloc[0]
        last = rows.iloc[-1]
        return pd.Series([last.ci_high < first.ci_low]), pd.Series([last.ci_low > first.ci_high])

    return Claim(text, check)


def judge(claims: Sequence[Claim], summary: pd.DataFrame) -> pd.DataFrame:
    """A row for each claim that was put to the test. It reproduces if it holds in every case, and partly in some."""
    rows = []
    for claim in claims:
        holds, fails = claim.check(summary)
        if len(holds):
            counts = {"holds": holds.sum(), "unclear": (~holds & ~fails).sum(), "fails": fails.sum()}
            rows.append({"claim": claim.text} | counts | {"reproduces": _verdict(holds, fails)})
    return pd.DataFrame(rows)


def _verdict(holds: pd.Series, fails: pd.Series) -> str:
    if holds.any():
        return "yes" if holds.all() else "partly"
    return "no" if fails.any() else "not shown"
