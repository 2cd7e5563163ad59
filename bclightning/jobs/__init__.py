"""Data and settings in, a comparison of methods out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bclightning.jobs.context import JobContext
    from bclightning.jobs.fitted import FittedMethod
    from bclightning.jobs.job import run_job
    from bclightning.jobs.partitions import Partition
    from bclightning.jobs.result import JobResult
    from bclightning.jobs.verdict import Verdict

__all__ = ["FittedMethod", "JobContext", "JobResult", "Partition", "Verdict", "run_job"]

# Imported on first use, since the commands read `jobs.store` before they load torch.
_HOMES = {
    "FittedMethod": "fitted",
    "JobContext": "context",
    "JobResult": "result",
    "Partition": "partitions",
    "Verdict": "verdict",
    "run_job": "job",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
