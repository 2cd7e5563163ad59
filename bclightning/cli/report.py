"""Printing a job's results and a sweep's, and the report command."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from bclightning.cli.terminal import complain, say, show_table
from bclightning.files import read_json
from bclightning.jobs.store.folder import SWEEP_FILE, JobFolder, is_under_way
from bclightning.reports.page import write_report
from bclightning.reports.summaries import design_notes
from bclightning.reports.tables import aimed_decision, job_tables, predict_command, printed_tables, verdict_line
from bclightning.settings.tracking import TrackingSettings
from bclightning.tracking.records import Record
from bclightning.tracking.tracker import Tracker


def show_job(folder: JobFolder) -> None:
    state = folder.state()
    for table in job_tables(pd.read_csv(folder.path / "results.csv"), state):
        show_table(*table)
    if state["auto"]:
        say(f"auto is {state['auto']}.")
    if decided := aimed_decision(state):
        say(decided, None if state["decision"]["met"] else "yellow")
    if state["notice"]:
        say(state["notice"], "yellow")
    say(verdict_line(state), "bold")
    say(f"  {predict_command(folder.path, state['chosen'])}")


def report_folder(
    folder: Path, tracking: TrackingSettings | None = None, earlier: Collection[Path] = (), ended: bool = True
) -> bool:
    """Write and print the report, and log it to the sweep's run.

    Says whether every job finished, apart from those that `earlier` commands left in the folder, and those that
    other commands are running there. A sweep that broke off has not `ended`.
    """
    sweep = write_report(folder)
    complete = ended and all(job in earlier or is_under_way(job) for job in sweep.unfinished)
    if sweep.states:
        for table in printed_tables(sweep):
            show_table(*table)
        say("\n".join(design_notes(sweep)))
    for notice in sweep.notices:
        say(notice, "yellow")
    for job, (name, reason) in sweep.unfinished.items():
        complain(f"Not finished{' by an earlier command' * (job in earlier)}: {name}: {reason}")
    say(f"The report is {folder.absolute() / 'report.html'}")
    if tracking is not None and sweep.states:
        record = Record(experiment=str(tracking.experiment), is_sweep=True, **read_json(folder / SWEEP_FILE))
        record.artifacts = {"summary.csv": "", "report.html": ""}
        record.tags = {"datasets": ", ".join(sweep.results["dataset"].unique()), "jobs": str(len(sweep.states))}
        record.status = "FINISHED" if complete else "FAILED"
        record.save(folder, "sweep")
        tracker = Tracker(tracking, folder)
        tracker.publish(record)
        if directions := tracker.directions():
            say(directions)
    return complete
