"""Results as rows of text, the same in a terminal, a notebook and the report."""

import math
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bclightning.jobs.store.folder import class_count
from bclightning.reports.sweeps import SETUP
from bclightning.reports.text import TextTable, number
from bclightning.scoring.estimates import wilson


def job_table(results: pd.DataFrame, state: Mapping[str, Any]) -> TextTable:
    """One job's methods."""
    rows = [
        [
            row["method"],
            _with_error(row["test_balanced_bce"], row["test_balanced_bce_se"]),
            *(number(row[f"test_{name}"], ".3f") for name in ("roc_auc", "average_precision", "recall", "precision")),
            _with_error(row["delta0"], row["delta0_se"]),
            _note(row, state),
        ]
        for row in results.to_dict("records")
    ]
    guess = f"guessing scores {math.log(class_count(state)):.3f}"
    header = ["method", "balanced BCE", "ROC-AUC", "AP", "recall", "precision", "delta0", ""]
    return TextTable(f"dataset={state['dataset']} {state['name']}: test results ± SE ({guess})", header, rows)


def sweep_tables(summary: pd.DataFrame) -> list[TextTable]:
    """For each data set and generator, the methods over seeds."""
    tables = []
    for (dataset, settings, generator), rows in summary.groupby(SETUP, sort=False):
        lines = [
            [
                *map(str, (row.rho, row.method, row.n)),
                *map(number, (row.mean, row.sd)),
                *_gain(row.improvement, row.ci_low, row.ci_high),
                f"{row.wins}/{row.pairs}" if row.pairs else "",
                *_gain(row.gain_over_weighted, row.weighted_ci_low, row.weighted_ci_high),
            ]
            for row in rows.itertuples()
        ]
        header = ["rho", "method", "n", "mean", "SD", "vs syn", "95% interval", "wins", "vs weighted", "95% interval"]
        tables.append(
            TextTable(f"dataset={dataset} {generator} {settings}".strip() + ": test balanced BCE", header, lines)
        )
    return tables


def decision_counts(decision: Mapping[str, Any]) -> str:
    """What a threshold did on the test rows, with Wilson's 95% intervals for their independent units."""
    caught = decision["caught"]
    positives = caught + decision["missed"]
    flagged = caught + decision["false_alarms"]

    def rate(among: float, units: float) -> str:
        low, high = wilson(caught / among, units)
        return f"{caught / among:.0%}, 95% interval {low:.0%} to {high:.0%}"

    def count(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    rows = count(decision["rows"])
    where = (
        f"On the test rows, by their total weight of {rows},"
        if decision.get("weighted")
        else f"On the {rows} test rows"
    )
    recall = rate(positives, decision.get("positive_units", positives))
    said = f"{where} it catches {count(caught)} of {count(positives)} of class {decision['label']!r} (recall {recall})"
    if not flagged:
        return f"{said}."
    precision = rate(flagged, decision.get("flagged_units", flagged))
    return f"{said}, with {count(decision['false_alarms'])} false alarms (precision {precision})."


def aimed_decision(state: Mapping[str, Any]) -> str:
    """How a job's threshold was chosen and what it did; nothing if no aim was set."""
    decision = state.get("decision")
    return f"{decision['note']} {decision_counts(decision)}" if decision and decision["note"] else ""


def predict_command(folder: Path, method: str) -> str:
    model = folder.absolute() / "models" / method
    model = model.relative_to(Path.cwd()) if model.is_relative_to(Path.cwd()) else model
    return f"bclightning predict {shlex.quote(f'model={model.as_posix()}')} input=NEW_DATA output=scores.csv"


def _gain(value: float, low: float, high: float) -> list[str]:
    return [number(value, "+.4f"), "" if pd.isna(low) else f"{low:+.4f} to {high:+.4f}"]


def _with_error(value: float, std_error: float) -> str:
    return "" if math.isnan(value) else f"{value:.3f}" + f" ± {std_error:.3f}" * math.isfinite(std_error)


def _note(row: Mapping[Any, Any], state: Mapping[str, Any]) -> str:
    notes = {"raw": f"shifted: {row['test_shifted_balanced_bce']:.3f}", "bc": f"strength {row['strength']:g}"}
    note = "ran away" if row["runaway"] else notes.get(row["method"], "")
    return ", ".join(filter(None, ["chosen" * (row["method"] == state["chosen"]), note]))
