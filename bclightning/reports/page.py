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
from bclightning.methods import TABLE
from bclightning.reports import plots, tables
from bclightning.reports.style import png
from bclightning.reports.summaries import design_notes, rank_settings, summarise, trends
from bclightning.reports.sweeps import SETUP, Sweep, read_sweep
from bclightning.reports.text import TextTable, template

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
    page: dict[str, Any] = {"sweep": sweep, "binary": all(class_count(state) == 2 for state in sweep.states.values())}
    if not sweep.states:
        return template("sweep.html.j2").render(page)
    results = sweep.results
    drawn = results.drop_duplicates([*SETUP, "rho"])["folder"].head(_MOST_DIAGNOSTIC_FIGURES)
    figures = {job: _diagnostics(job, curves, sweep.states[job]["restricted"], on_disk) for job in drawn}
    page["methods"] = [method for name, method in TABLE.items() if name in set(results["method"])]
    page["measures_bias"] = results["delta0"].notna().any()
    if len(sweep.states) > 1:
        return template("sweep.html.j2").render(page | _swept(sweep, figures))
    ((job, state),) = sweep.states.items()
    page["command"] = tables.predict_command(job, state["chosen"]) if on_disk else ""
    page["block"] = _block(sweep, results, figures)
    return template("job.html.j2").render(page | _single(results, state, curves(job)))


def _single(results: pd.DataFrame, state: dict[str, Any], curves: dict[str, Any]) -> dict[str, Any]:
    """A job folder of the first release has no decision and no reliance."""
    decision = state.get("decision")
    reliance = curves.get("reliance")
    return {
        "state": state,
        "tables": tables.job_tables(results, state),
        "cohort": tables.cohort_table(state),
        "counts": decision and tables.decision_counts(state),
        "tradeoff": decision and png(plots.tradeoff_figure(curves["tradeoff"], decision)),
        "reliance": reliance and png(plots.reliance_figure(reliance)),
    }


def _swept(sweep: Sweep, figures: dict[Path, bytes]) -> dict[str, Any]:
    """The ranked settings, and a section for each `SETUP` in their order."""
    ranking = rank_settings(sweep)
    summary = summarise(sweep.results)
    rankings = []
    order: list[tuple[Any, ...]] = []
    if len(ranking):
        order = [tuple(key) for key in ranking[SETUP].to_numpy()]
        for (_, own), table in zip(ranking.groupby("dataset", sort=False), tables.ranking_tables(ranking), strict=True):
            figure = png(plots.settings_figure(own, summary))
            rankings.append({"best": own.iloc[0], "second": own.iloc[1], "table": table, "figure": figure})
    method_tables = tables.method_tables(sweep)
    setups = dict(iter(sweep.results.groupby(SETUP, sort=False)))
    swept = sweep.swept
    sections = []
    for key in dict.fromkeys([*order, *setups]):
        section = _section(sweep, setups[key], method_tables[key], figures)
        setting = swept[setups[key]["folder"].iloc[0]]
        name = f"{key[0]}, {setting}" if setting and not section["over_rho"] else tables.setup_name(setups[key])
        sections.append(section | {"name": name})
    return {"rankings": rankings, "sections": sections, "design_notes": design_notes(sweep)}


def _section(
    sweep: Sweep, results: pd.DataFrame, method_tables: list[TextTable], figures: dict[Path, bytes]
) -> dict[str, Any]:
    over_rho = results["rho"].nunique() > 1
    figure = None
    if over_rho:
        figure = png(plots.rho_figure(summarise(results), results))
    elif results["seed"].nunique() > 1 and results["folder"].iloc[0] in figures:
        figure = png(plots.seeds_figure(summarise(results), results))
    return {
        "over_rho": over_rho,
        "figure": figure,
        "tables": method_tables,
        "trends": trends(results).to_dict("records") if over_rho else [],
        "blocks": [_block(sweep, jobs, figures) for _, jobs in results.groupby("rho", sort=False)],
    }


def _block(sweep: Sweep, jobs: pd.DataFrame, figures: dict[Path, bytes]) -> dict[str, Any]:
    """The seeds of one setting and one rho."""
    folders = list(jobs["folder"].unique())
    states = [sweep.states[folder] for folder in folders]
    measured = jobs.groupby("method", sort=False)[_DIAGNOSTICS].mean().dropna(subset="delta0")
    return {
        "rho": jobs["rho"].iloc[0],
        "seeds": len(folders),
        "seed": jobs["seed"].iloc[0],
        "state": states[0],
        "findings": list({(one["method"], one["baseline"]): one for one in states[0]["findings"]}.values()),
        "verdicts": Counter(state.get("conclusion", state["verdict"]) for state in states).most_common(),
        "diagnostics": measured.reset_index().to_dict("records"),
        "figure": figures.get(folders[0]),
    }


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
