"""One job of the train command: its folder, the terminal and MLflow, hung on `run_job` from outside."""

import inspect
import shutil
from dataclasses import replace

from omegaconf import OmegaConf

from bclightning.cli.column_table import show_columns
from bclightning.cli.config import built
from bclightning.cli.gpus import describe_devices, unusable_gpu
from bclightning.cli.own_dataset import find_target, is_loader, load_own_dataset
from bclightning.cli.report import show_job
from bclightning.cli.terminal import progress, say
from bclightning.data.loaded import Context, Loaded
from bclightning.distributed import decided_by_first, is_first
from bclightning.errors import InputError
from bclightning.files import write_bytes
from bclightning.jobs.context import History, JobContext, Overview
from bclightning.jobs.features import data_digest, data_fingerprint
from bclightning.jobs.job import run_job
from bclightning.jobs.store.folder import JobFolder
from bclightning.jobs.store.outputs import write_outputs
from bclightning.reports.page import write_report
from bclightning.settings.commands import TrainSettings
from bclightning.settings.fields import nearest
from bclightning.settings.job import DATA_RULES
from bclightning.tracking.job_runs import JobRuns
from bclightning.tracking.tracker import Tracker


def train(folder: JobFolder, settings: TrainSettings) -> None:
    """Run on every rank. The first one keeps the folder, and the others only train."""
    folder = replace(folder, path=decided_by_first(folder.path.absolute))  # under torchrun, only the first has one
    settings = built(settings, "generator")
    context = JobContext(say, progress, cache_dir=settings.cache_path, checkpoint_seconds=settings.checkpoint_seconds)
    loaded = load(settings, context)
    context = replace(context, data_key=data_fingerprint(loaded, settings.encoder), resume_dir=folder.path / ".resume")
    finished = decided_by_first(lambda: folder.claim(context.data_key))
    if is_first():
        _lead(folder, settings, loaded, context, finished)
    elif not finished:
        run_job(loaded, settings, context)


def load(settings: TrainSettings, context: JobContext) -> Loaded:
    """The data that `data._target_` reads. It is given the keys under `data.` that are not the job's own."""
    arguments = {key: value for key, value in settings.data.items() if key not in DATA_RULES}
    loader = find_target(arguments.pop("_target_"))
    known = list(inspect.signature(loader).parameters)[1:] + list(DATA_RULES)
    stream = settings.encoder.streams
    reading = Context(
        settings.cache_path, settings.read, context.remember("frames"), context.progress, context.say, stream
    )
    if not is_loader(loader, arguments):
        arguments = {"make": loader, "arguments": arguments}
        loader = load_own_dataset
    try:
        inspect.signature(loader).bind(reading, **arguments)
    except TypeError as error:
        meant = "".join(nearest(name, [f"data.{key}" for key in known]) for name in arguments if name not in known)
        raise InputError(
            f"The data settings do not fit {loader.__name__}: {error}.{meant or ' Correct them.'}"
        ) from error
    loaded: Loaded = loader(reading, **arguments)
    if settings.export_synthetic and (loaded.kind != "table" or settings.encoder.finetune):
        raise InputError(
            "export_synthetic is for tables: for images, and in fine-tuning, synthetic rows are features. Set it to 0."
        )
    return loaded


def _lead(folder: JobFolder, settings: TrainSettings, loaded: Loaded, context: JobContext, finished: bool) -> None:
    """A finished job is not run again, and only sends what MLflow lacks."""
    tracker = Tracker(settings.tracking, folder.path, folder.sweep)
    runs = JobRuns(folder, settings.tracking, settings.methods)
    if finished:
        say(f"{folder.name} is finished already.")
        if folder.state().get("error"):
            folder.update(error=None)
    else:
        folder.update(status="unfinished", error=None, dataset=loaded.name, data_digest=data_digest(loaded))
        say(describe_devices(settings))
        if settings.trainer.accelerator != "cpu" and (idle := unusable_gpu()):
            say(idle, "yellow")
        try:
            _run(runs, settings, loaded, context, tracker)
        except BaseException as error:
            tracker.abandon("FAILED" if isinstance(error, Exception) else "KILLED")
            raise
    shutil.rmtree(folder.path / ".resume", ignore_errors=True)
    show_job(folder)
    if folder.sweep is None:
        write_report(folder.path)
        say(f"Results, report.html and models are in {folder.path}")
    for record in runs.finished():
        tracker.publish(record)
    if folder.sweep is None and (directions := tracker.directions()):
        say(directions)


def _run(runs: JobRuns, settings: TrainSettings, loaded: Loaded, context: JobContext, tracker: Tracker) -> None:
    folder = runs.folder

    def on_start(overview: Overview) -> None:
        if overview.table is not None:
            show_columns(overview.table, briefly=folder.sweep is not None)
        runs.start(overview)

    def on_history(name: str, history: History) -> None:
        for record in runs.progress(name, history):
            tracker.update(record)

    result = run_job(loaded, settings, replace(context, on_start=on_start, on_history=on_history))
    assert result is not None
    write_bytes(folder.path / "config.yaml", OmegaConf.to_yaml(dict(folder.config)).encode())
    write_outputs(folder.path, result, folder.generator, settings.export_synthetic)
    runs.finish(result)
    folder.update(status="finished", **result.facts())
