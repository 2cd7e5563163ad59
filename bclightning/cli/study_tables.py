"""A study's results in the terminal."""

import math

import pandas as pd

from bclightning.cli.terminal import say, show_table
from bclightning.studies.summary import GAINS


def show(axis: str, results: pd.DataFrame, summary: pd.DataFrame, verdicts: pd.DataFrame) -> None:
    """Levels, paired gains, what the guards did, and the verdict on each claim."""
    is_gain = summary.method.isin(GAINS)
    _show_cells("Our mean ± its 95% interval (the paper's figure)", axis, summary[~is_gain])
    _show_cells("Paired gains; positive favours the first method", axis, summary[is_gain])
    if "strength" in results:
        say(f"bc chose a strength above 0 in {(results.strength[results.method == 'bc'] > 0).mean():.0%} of its fits.")
    for method, runaways in results.groupby("method").runaway:
        if runaways.sum():
            say(f"The objective of {method} turned negative in {runaways.sum():,.0f} of {len(runaways):,} replicates.")
    show_table("The paper's claims, counted by case", list(verdicts), verdicts.astype(str).to_numpy().tolist())


def _show_cells(title: str, axis: str, summary: pd.DataFrame) -> None:
    """A column for each method. Metrics that have the same methods share a table."""
    tables: dict[tuple[str, ...], list[list[str]]] = {}
    for metric, rows in summary.groupby("metric", sort=False):
        digits = _digits((rows.ci_high - rows["mean"]).median())
        for setting, cells in rows.groupby("setting", sort=False):
            texts = [_cell(cell, digits) for _, cell in cells.iterrows()]
            tables.setdefault(tuple(cells.method), []).append([str(metric), str(setting), *texts])
    for methods, lines in tables.items():
        show_table(title, ["metric", axis, *methods], lines)


def _digits(reach: float) -> int:
    """Decimals that show a typical interval to two figures, within reason."""
    return min(max(1 - math.floor(math.log10(reach)), 3), 5) if reach > 0 else 4


def _cell(row: pd.Series, digits: int) -> str:
    ours = f"{row['mean']:z.{digits}f} ±{row.ci_high - row['mean']:.{digits}f}"
    return ours if math.isnan(row.paper) else f"{ours} ({row.paper:.{digits}f})"
