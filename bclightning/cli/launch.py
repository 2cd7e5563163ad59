"""From Hydra to a job, and what happens around a sweep. Light enough to answer `--help` at once."""

import os
import re
import sys
import traceback
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from bclightning.cli.cluster import started_as_rank, surviving_lost_jobs
from bclightning.cli.config import stored_config, typed
from bclightning.cli.faults import explain
from bclightning.cli.running import short_errors, until_the_end
from bclightning.cli.swept import note_overrides
from bclightning.cli.terminal import complain
from bclightning.errors import InputError
from bclightning.files import remove_abandoned
from bclightning.jobs.store.folder import LOCK_FILE, STATE_FILE, JobFolder, claim_sweep, job_folders, uses_generator
from bclightning.settings.commands import TrainSettings
from bclightning.settings.fields import read_settings
from bclightning.settings.stored import digest
from bclightning.settings.tracking import TrackingSettings
from bclightning.tracking.addresses import tracking_uri
from bclightning.tracking.connection import warm_up
from bclightning.tracking.credentials import scrub


def _job_folder(*, _root_: DictConfig) -> str:
    """Named by its settings, so that a rerun of a sweep, a wider one too, finds each job again."""
    settings = stored_config(_root_)
    name = f"seed{settings['seed']}_{digest(settings)}"
    if uses_generator(settings, settings["methods"] or ()):
        name = f"{_root_.hydra.runtime.choices.generator}_rho{settings['rho']}_{name}"
    return re.sub(r"[^\w.-]", "_", name)


OmegaConf.register_new_resolver("job_folder", _job_folder, replace=True)


def launch_job(config: DictConfig) -> float | None:
    """Run one job, and return what a sweeper minimises: the chosen method's validation loss.

    In a sweep, a failure is noted in the job's folder, None is returned, and the sweep goes on.
    """
    hydra = HydraConfig.get()
    sweep_folder = Path(hydra.sweep.dir).absolute() if hydra.mode == RunMode.MULTIRUN else None
    job = JobFolder(
        Path(hydra.runtime.output_dir), stored_config(config), hydra.runtime.choices["generator"], sweep_folder
    )
    if os.environ.get("RANK", "0") != "0":
        _run(job, config)
        return None
    with FileLock(job.path / LOCK_FILE):
        try:
            if sweep_folder is not None:
                job.claim()  # the report names every job, also one that fails at once
                job = replace(job, swept=note_overrides(sweep_folder, _task_overrides(hydra)))
            job.remove_abandoned()
            _run(job, config)
            return job.validation_loss()
        except Exception as error:
            message = explain(error)
            with suppress(OSError):  # the disk may be full
                job.note_failure(message or scrub(f"{type(error).__name__}: {error}"))
            if sweep_folder is None:
                raise
            complain(f"Job {job.name} failed: {message or scrub(traceback.format_exc())}")
            return None


def _task_overrides(hydra: Any) -> list[str]:
    """As they were typed, with no interpolation resolved."""
    overrides: Any = OmegaConf.to_container(hydra.overrides.task)
    return list(overrides)


def _run(job: JobFolder, config: DictConfig) -> None:
    if (tracking := _tracking(config)).enabled and os.environ.get("RANK", "0") == "0":
        warm_up(tracking_uri(tracking.uri))
    settings = typed(TrainSettings, config)
    remove_abandoned(settings.cache_path, depth=1)
    from bclightning.cli.processes import run_on_all_devices

    run_on_all_devices(job, settings)


def _tracking(config: DictConfig) -> TrackingSettings:
    return read_settings(TrackingSettings, stored_config(config)["tracking"], "tracking.")


class SweepCallback(Callback):
    """Gives a sweep its identity, and ends it with the report, also when its launcher fails."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with short_errors():
            if started_as_rank():
                raise InputError("torchrun would start the sweep once for each rank. Use -m with trainer=ddp instead.")
            folder = Path(config.hydra.sweep.dir)
            claim_sweep(folder)
            space = config.hydra.sweeper.get("params") or {}
            searched = [f"{key}={value}" for key, value in space.items()]
            note_overrides(folder, [*searched, *_task_overrides(config.hydra)])
            self._before = _stamps(folder)
            if "submitit" in config.hydra.launcher._target_:
                until_the_end.enter_context(surviving_lost_jobs(_note_lost))
            until_the_end.push(lambda kind, error, trace: self._report_after(error, config))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        with short_errors():
            if not self._report(config, ended=True):
                sys.exit(1)

    def _report_after(self, error: BaseException | None, config: DictConfig) -> None:
        if isinstance(error, Exception) and _stamps(Path(config.hydra.sweep.dir)) - self._before:
            with suppress(OSError, InputError):  # the launcher's error is the one to show
                self._report(config, ended=False)

    def _report(self, config: DictConfig, ended: bool) -> bool:
        from bclightning.cli.report import report_folder

        folder = Path(config.hydra.sweep.dir)
        untouched = {job for job, _ in self._before & _stamps(folder)}
        return report_folder(folder, _tracking(config), untouched, ended)


def _note_lost(config: DictConfig, reason: str) -> None:
    sweep = Path(config.hydra.sweep.dir).absolute()
    path = sweep / str(config.hydra.sweep.subdir)
    job = JobFolder(path, stored_config(config), config.hydra.runtime.choices["generator"], sweep)
    job.claim()
    job.note_failure(reason)


def _stamps(folder: Path) -> set[tuple[Path, int]]:
    stamps = set()
    for job in job_folders(folder):
        with suppress(FileNotFoundError):  # another command is moving it aside
            stamps.add((job, (job / STATE_FILE).stat().st_mtime_ns))
    return stamps
