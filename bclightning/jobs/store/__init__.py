"""What a job keeps on disk: its folder, its outputs, and the marks of the rows that it has seen."""

from typing import TYPE_CHECKING

from bclightning._lazy import lazy_exports

if TYPE_CHECKING:
    from bclightning.jobs.store.folder import JobFolder, job_folders
    from bclightning.jobs.store.outputs import write_outputs
    from bclightning.jobs.store.seen import Seen

__all__ = ["JobFolder", "Seen", "job_folders", "write_outputs"]

# Imported on first use, since the commands read a job's folder before they load torch.
_HOMES = {"JobFolder": "folder", "Seen": "seen", "job_folders": "folder", "write_outputs": "outputs"}
__getattr__ = lazy_exports(__name__, _HOMES)
