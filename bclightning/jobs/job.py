"""One job from its data to its results."""

import re
import shutil
import warnings
from dataclasses import replace
from typing import Any

from bclightning.cli.terminal import say
from bclightning.errors import DataWarning
from bclightning.files import read_json
from bclightning.jobs.contenders import AUTO_RIVALS, Trained, train_auto, train_head
from bclightning.jobs.evaluation import Evaluation, evaluate
from bclightning.jobs.folder import SWEEP_FILE, Job
from bclightning.jobs.inputs import Inputs, load, prepare
from bclightning.jobs.outputs import show_results, write_outputs
from bclightning.jobs.ranks import decided_by_first, is_first
from bclightning.jobs.settings import effective, flatten
from bclightning.reports.page import write_report
from bclightning.synthesis.diagnostics import verdict
from bclightning.tracking.tracker import Record, Tracker, now, saved_records


def run_job(job: Job) -> None:
    """Run on every rank; only the first writes. A finished job is not run again, and only sends what MLflow lacks."""
    job = replace(job, folder=decided_by_first(job.folder.absolute))  # under torchrun, only the first rank has one
    loaded, data_key = load(job)
    decided_by_first(lambda: job.claim(data_key))
    state = decided_by_first(job.state)
    tracking = job.settings["tracking"] if is_first() else {"enabled": False}
    tracker = Tracker(tracking, job.folder, job.sweep_folder)
    if state["status"] == "finished":
        say(f"{job.name} is finished already.")
        if is_first() and state.get("error"):
            job.update(error=None)
    else:
        if is_first():
            job.update(status="unfinished", error=None, dataset=loaded.name)
        try:
            _train(job, prepare(job, loaded, data_key), state, tracker)
        except BaseException as error:
            tracker.abandon("FAILED" if isinstance(error, Exception) else "KILLED")
            raise
    if not is_first():
        return
    shutil.rmtree(job.folder / ".resume", ignore_errors=True)
    show_results(job)
    if job.sweep_folder is None:
        write_report(job.folder)
        say(f"Results, report.html and models are in {job.folder}")
    for record in saved_records(job.folder):
        tracker.publish(replace(record, experiment=str(tracking["experiment"])))


def _train(job: Job, inputs: Inputs, state: dict[str, Any], tracker: Tracker) -> None:
    methods = job.settings["methods"]
    needed = dict.fromkeys([*methods, *(AUTO_RIVALS if "auto" in methods else ())])
    trained, records = {}, {}
    for method in sorted(needed, key=lambda method: method == "auto"):
        record = records[method] = _record(job, inputs, method, state)

        def show(history: list[dict[str, float]], record: Record = record) -> None:
            record.history = history
            if record.params["method"] in methods:
                tracker.update(record)

        if method != "auto":
            trained[method] = train_head(job, inputs, method, show)
        elif is_first():
            trained[method] = train_auto(job, inputs, trained)
        record.end = now()
    if is_first():
        trained = {method: trained[method] for method in methods}
        if early := ", ".join(method for method, head in trained.items() if head.cut_short):
            message = f"Still improving at the last epoch: {early}. Raise trainer.max_epochs or optimizer.lr."
            warnings.warn(message, DataWarning, stacklevel=2)
        _finish(job, inputs, trained, evaluate(job, inputs, trained), records)


def _finish(
    job: Job, inputs: Inputs, trained: dict[str, Trained], evaluation: Evaluation, records: dict[str, Record]
) -> None:
    write_outputs(job, inputs, trained, evaluation)
    conclusion, single = verdict(evaluation.findings), job.sweep_folder is None
    # raw is validated on balanced scores, but decides at the real prevalence and may never name the rare class.
    chosen = min(evaluation.rows, key=lambda row: (row["method"] == "raw", row["val_balanced_bce"]))["method"]
    log_model = job.settings["tracking"]["log_model"]
    for row in evaluation.rows:
        method = row["method"]
        record = records[method]
        record.history, record.metrics = trained[method].history, _metrics(row)
        record.tags = {"verdict": conclusion, "runaway": str(row["runaway"]), "chosen": str(method == chosen)}
        record.tags["mlflow.note.content"] = " ".join([conclusion, inputs.loaded.notice]).strip()
        record.artifacts = dict.fromkeys(["config.yaml", "results.csv", *(["report.html"] if single else [])], "")
        if method == chosen and (single if log_model is None else log_model):
            record.model = f"models/{method}"
        record.save(job.folder, method)
    job.update(
        status="finished",
        verdict=conclusion,
        findings=[finding._asdict() for finding in evaluation.findings],
        chosen=chosen,
        classes=len(inputs.loaded.classes),
        auto=trained["auto"].choice if "auto" in trained else "",
        notice=inputs.loaded.notice,
        restricted=inputs.loaded.restricted,
    )


def _record(job: Job, inputs: Inputs, method: str, state: dict[str, Any]) -> Record:
    data, settings = inputs.data.augmentation, job.settings
    sizes = {f"n_{part}": len(rows) for part, rows in inputs.data.split._asdict().items()}
    sizes |= {"n0": max(data.counts), "n1": min(data.counts), "n1_synthetic": sum(data.synthetic_counts.values())}
    rarest = data.counts.index(min(data.counts))
    sizes |= {"n0_generation": data.generation_size(rarest), "n0_synthetic": data.synthetic_majority(rarest)}
    sizes["n0_correction"] = sizes["n0"] - sizes["n0_generation"]
    params = {
        re.sub(r"[^\w.-]", "_", key, flags=re.ASCII): value for key, value in flatten(effective(settings)).items()
    }
    params |= {"dataset": inputs.loaded.name, "generator": job.generator, "method": method}
    return Record(
        f"{method} | {job.name} | {inputs.loaded.name}",
        str(settings["tracking"]["experiment"]),
        f"{state['key']}-{method}",
        params | sizes | {"data_fingerprint": state["fingerprint"]},
        parent=None if job.sweep_folder is None else read_json(job.sweep_folder / SWEEP_FILE),
    )


def _metrics(row: dict[str, Any]) -> dict[str, float | None]:
    """The UI lists metrics alphabetically and shows six at once, so no prefix may come before "test"."""
    skipped = ("dataset", "generator", "rho", "seed", "method", "runaway")
    return {
        name.replace("test_", "test/", 1) if name.startswith("test_") else f"validated/{name}": value
        for name, value in row.items()
        if name not in skipped
    }
