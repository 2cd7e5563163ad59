"""Data and settings in, a comparison of methods out."""

from typing import TYPE_CHECKING

from bclightning._lazy import lazy_exports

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
__getattr__ = lazy_exports(__name__, _HOMES)
