"""summary.csv and report.html, for a sweep or a single job."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from bclightning.data.tables.saving import save_csv
from bclightning.errors import InputError
from bclightning.files import read_json, write_bytes
from bclightning.jobs.store.folder import class_count
from bclightning.reports import plots
from bclightning.reports.style import png
from bclightning.reports.sweeps import SETUP, Sweep, read_sweep, summarise, trends
from bclightning.reports.tables import decision_counts, job_table, predict_command
from bclightning.reports.text import template

Curves = Callable[[Path], dict[str, Any]]
"""A job's plot data, by its key in `Sweep.states`."""

_MOST_DIAGNOSTIC_FIGURES = 12
_DIAGNOSTICS = [
    "strength",
    "delta0",
    "delta0_se",
    "delta1",
    "delta1_se",
    "gap",
    "capped_gap",
    "gap_bound",
    "gap_bound_cap",
]


def write_report(folder: Path) -> Sweep:
    sweep = read_sweep(folder)
    if sweep.states:
        save_csv(summarise(sweep.results), folder / "summary.csv")
    write_bytes(folder / "report.html", render_report(sweep, _stored_curves, on_disk=True).encode())
    return sweep


def render_report(sweep: Sweep, curves: Curves, on_disk: bool = False) -> str:
    """The page. Jobs `on_disk` keep their pictures in their folders, and are named in the command to predict."""
    sections, single = [], None
    if sweep.states:
        drawn = sweep.results.drop_duplicates([*SETUP, "rho"])["folder"].head(_MOST_DIAGNOSTIC_FIGURES)
        figures = {job: _diagnostics(job, curves, sweep.states[job]["restricted"], on_disk) for job in drawn}
        sections = [_section(sweep, results, figures) for _, results in sweep.results.groupby(SETUP, sort=False)]
    if len(sweep.states) == 1:
        ((job, state),) = sweep.states.items()
        single = _single(sweep.results, state, curves(job))
        single["command"] = predict_command(job, state["chosen"]) if on_disk else ""
    binary = all(class_count(state) == 2 for state in sweep.states.values())
    return template("report.html.j2").render(sweep=sweep, sections=sections, single=single, binary=binary)


def _single(results: pd.DataFrame, state: dict[str, Any], curves: dict[str, Any]) -> dict[str, Any]:
    """A job folder of the first release has no decision and no reliance."""
    decision, reliance = state.get("decision"), curves.get("reliance")
    return {
        "state": state,
        "table": job_table(results, state),
        "counts": decision and decision_counts(decision),
        "tradeoff": decision and png(plots.tradeoff_figure(curves["tradeoff"], decision)),
        "reliance": reliance and png(plots.reliance_figure(reliance)),
    }


def _section(sweep: Sweep, results: pd.DataFrame, figures: dict[Path, bytes]) -> dict[str, Any]:
    summary, blocks = summarise(results), []
    for rho, jobs in results.groupby("rho", sort=False):
        folders = list(jobs["folder"].unique())
        states = [sweep.states[folder] for folder in folders]
        block = {"rho": rho, "seeds": len(folders), "seed": jobs["seed"].iloc[0], "state": states[0]}
        block["rows"] = summary[summary["rho"] == rho].to_dict("records")
        block["verdicts"] = Counter(state.get("conclusion", state["verdict"]) for state in states).most_common()
        block["diagnostics"] = jobs.groupby("method", sort=False)[_DIAGNOSTICS].mean().reset_index().to_dict("records")
        blocks.append(block | {"figure": figures.get(folders[0])})
    figure = png(plots.sweep_figure(summary, results)) if results["folder"].nunique() > 1 else None
    setup = results.iloc[0][SETUP].to_dict()
    return setup | {"blocks": blocks, "figure": figure, "trends": trends(results).to_dict("records")}


def _diagnostics(job: Path, curves: Curves, restricted: bool, on_disk: bool) -> bytes:
    """The report is uploaded, so the rows of restricted data go to a file of their own."""
    if on_disk and (job / "diagnostics.png").exists():
        return (job / "diagnostics.png").read_bytes()
    points = curves(job)
    picture = png(plots.diagnostics_figure(points, with_rows=not restricted))
    if on_disk:
        if restricted and points.get("projection"):
            write_bytes(job / "rows.png", png(plots.rows_figure(points)))
        write_bytes(job / "diagnostics.png", picture)
    return picture


def _stored_curves(folder: Path) -> dict[str, Any]:
    try:
        return dict(read_json(folder / "curves.json"))
    except (OSError, ValueError) as error:
        raise InputError(f"{folder / 'curves.json'} cannot be read. Delete that job and run it again.") from error
