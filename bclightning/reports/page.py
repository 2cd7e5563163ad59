"""summary.csv and report.html, for a sweep or a single job."""

import base64
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from bclightning.cli.terminal import complain, say, show_table
from bclightning.data.tables.saving import save_csv
from bclightning.errors import InputError
from bclightning.files import read_json, write_bytes
from bclightning.jobs.folder import SWEEP_FILE, class_count
from bclightning.reports import plots
from bclightning.reports.sweeps import SETUP, Sweep, read_sweep, summarise, trends
from bclightning.tracking.tracker import Record, Tracker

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


def report_folder(folder: Path, tracking: Mapping[str, Any] | None = None, earlier: Collection[Path] = ()) -> bool:
    """Write and print the report, and log it to the sweep's run.

    Says whether every job finished, apart from those that `earlier` commands left in the folder.
    """
    sweep = write_report(folder)
    complete = all(job in earlier for job in sweep.unfinished)
    if sweep.states:
        _show(summarise(sweep.results))
    for notice in _notices(sweep):
        say(notice, "yellow")
    for job, (name, reason) in sweep.unfinished.items():
        complain(f"Not finished{' by an earlier command' * (job in earlier)}: {name}: {reason}")
    say(f"The report is {folder.absolute() / 'report.html'}")
    if tracking is not None and sweep.states:
        record = Record(experiment=str(tracking["experiment"]), is_sweep=True, **read_json(folder / SWEEP_FILE))
        record.artifacts = {"summary.csv": "", "report.html": ""}
        record.tags = {"datasets": ", ".join(sweep.results["dataset"].unique()), "jobs": str(len(sweep.states))}
        record.status = "FINISHED" if complete else "FAILED"
        record.save(folder, "sweep")
        Tracker(tracking, folder).publish(record)
    return complete


def write_report(folder: Path) -> Sweep:
    sweep, sections = read_sweep(folder), []
    if sweep.states:
        summary = summarise(sweep.results)
        save_csv(summary, folder / "summary.csv")
        first_seeds = sweep.results.drop_duplicates([*SETUP, "rho"])["folder"]
        drawn = set(first_seeds.head(_MOST_DIAGNOSTIC_FIGURES))
        sections = [_section(sweep, results, drawn) for _, results in sweep.results.groupby(SETUP, sort=False)]
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    templates.filters |= {"number": _number, "png": lambda png: base64.b64encode(png).decode()}
    binary = all(class_count(state) == 2 for state in sweep.states.values())
    template = templates.get_template("report.html.j2")
    page = template.render(sweep=sweep, sections=sections, notices=_notices(sweep), binary=binary)
    write_bytes(folder / "report.html", page.encode())
    return sweep


def _section(sweep: Sweep, results: pd.DataFrame, drawn: set[Path]) -> dict[str, Any]:
    summary, blocks = summarise(results), []
    for rho, jobs in results.groupby("rho", sort=False):
        folders = list(jobs["folder"].unique())
        states = [sweep.states[folder] for folder in folders]
        block = {"rho": rho, "seeds": len(folders), "seed": jobs["seed"].iloc[0], "state": states[0]}
        block["rows"] = summary[summary["rho"] == rho].to_dict("records")
        block["verdicts"] = Counter(state["verdict"] for state in states).most_common()
        block["diagnostics"] = jobs.groupby("method", sort=False)[_DIAGNOSTICS].mean().reset_index().to_dict("records")
        block["figure"] = _job_figure(folders[0], states[0]["restricted"]) if folders[0] in drawn else None
        blocks.append(block)
    figure = plots.sweep_figure(summary, results) if results["folder"].nunique() > 1 else None
    setup = results.iloc[0][SETUP].to_dict()
    return setup | {"blocks": blocks, "figure": figure, "trends": trends(results).to_dict("records")}


def _job_figure(folder: Path, restricted: bool) -> bytes | None:
    """The report is uploaded, so the rows of restricted data go to a file of their own."""
    if not (folder / "diagnostics.png").exists():
        try:
            curves = read_json(folder / "curves.json")
        except (OSError, ValueError) as error:
            raise InputError(f"{folder / 'curves.json'} cannot be read. Delete that job and run it again.") from error
        if restricted and curves.get("projection"):
            write_bytes(folder / "rows.png", plots.rows_figure(curves))
        write_bytes(folder / "diagnostics.png", plots.diagnostics_figure(curves, with_rows=not restricted))
    return (folder / "diagnostics.png").read_bytes()


def _notices(sweep: Sweep) -> list[str]:
    return sorted({state["notice"] for state in sweep.states.values()} - {""})


def _number(value: Any, form: str = ".4f") -> str:
    return "" if pd.isna(value) else format(value, form)


def _show(summary: pd.DataFrame) -> None:
    for (dataset, settings, generator), rows in summary.groupby(SETUP, sort=False):
        lines = [
            [
                *map(str, (row.rho, row.method, row.n)),
                *map(_number, (row.mean, row.sd)),
                _number(row.improvement, "+.4f"),
                "" if pd.isna(row.ci_low) else f"{row.ci_low:+.4f} to {row.ci_high:+.4f}",
                f"{row.wins}/{row.pairs}" if row.pairs else "",
            ]
            for row in rows.itertuples()
        ]
        header = ["rho", "method", "n", "mean", "SD", "vs syn", "95% interval", "wins"]
        show_table(f"dataset={dataset} {generator} {settings}".strip() + ": test balanced BCE", header, lines)
