"""What other launchers do to a command: ranks that they start, and cluster jobs that they lose."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig, open_dict

from bclightning.cli.terminal import complain
from bclightning.errors import InputError


def started_as_rank() -> bool:
    """Whether torchrun, or a launcher that sets the same variables, made this process one of a job's."""
    told = all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"))
    return told and ("TORCHELASTIC_RUN_ID" in os.environ or os.environ["WORLD_SIZE"] != "1")


def settle_rank(can_share: bool) -> None:
    """After this, RANK is only set in a process that shares its job with others."""
    rank = os.environ.get("RANK")
    size = os.environ.get("WORLD_SIZE", "1")
    if rank is None or (can_share and started_as_rank()):
        return
    del os.environ["RANK"]
    if can_share and size != "1":
        raise InputError(
            f"RANK and WORLD_SIZE={size} are set, but not MASTER_ADDR and MASTER_PORT, so the ranks cannot meet. "
            "Set those too, start the command with torchrun, or unset RANK."
        )
    if rank != "0":
        why = "WORLD_SIZE, MASTER_ADDR and MASTER_PORT are not" if can_share else "only train uses several ranks"
        complain(f"Warning: RANK={rank} is set, but {why}. This process works alone, in a folder of its own.", "yellow")


@contextmanager
def surviving_lost_jobs(on_lost: Callable[[DictConfig, str], None]) -> Iterator[None]:
    """Have `on_lost` called with the config of each submitit job that ends without a result, and with the reason.

    Hydra's launcher gives up at the first such job, while the others still run, and offers no hook for it.
    """
    from submitit import Job
    from submitit.core.utils import UncompletedJobError

    def results(job: Job) -> list[Any]:
        try:
            return original(job)
        except UncompletedJobError:
            reason = (
                f"Missing: the cluster job {job.job_id} ended without a result (state {job.state}). Its log is "
                f"{job.paths.stderr}. Check hydra.launcher.mem_gb and timeout_min; the same command resumes it."
            )
            on_lost(_config_of(job), reason)
            return [JobReturn(status=JobStatus.COMPLETED)]

    original = Job.results
    Job.results = results  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Job.results = original  # type: ignore[method-assign]


def _config_of(job: Any) -> DictConfig:
    """As the job composed it, or would have if it was cancelled in the queue."""
    submitted = job.submission()
    launcher = submitted.function
    overrides, _, number, *_ = submitted.args
    config: DictConfig = launcher.hydra_context.config_loader.load_sweep_config(launcher.config, overrides)
    with open_dict(config.hydra.job):
        config.hydra.job.id = job.job_id
        config.hydra.job.num = number
    return config
