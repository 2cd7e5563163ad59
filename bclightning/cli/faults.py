"""Cause and remedy for the errors that a user can act on."""

import errno
import re

from hydra.errors import CompactHydraException, InstantiationException
from omegaconf import DictConfig
from omegaconf.errors import ConfigAttributeError, OmegaConfBaseException

from bclightning.errors import InputError
from bclightning.settings.fields import nearest
from bclightning.tracking.credentials import scrub

_SMALLER = "Lower batch_size (for an encoder that the methods share, encoder.batch_size), the image size or data.frames"
LESS_MEMORY = (
    f"{_SMALLER}, lower encoder.workers, or drop columns with very many categories. "
    "Or run fewer jobs at once, or ask for more memory: the same command then resumes."
)
_LESS_GPU_MEMORY = (
    f"{_SMALLER}. With half the batch, +trainer.accumulate_grad_batches=2 keeps the size of a step. "
    "Or run fewer jobs on it, or set trainer.accelerator=cpu."
)

# Known by their words, since torch gives most of them as a plain RuntimeError and must not be imported here.
_GPU_MEMORY = re.compile(r"(CUDA|HIP|MPS|XPU)\b.{0,20}out of memory|STATUS_ALLOC_FAILED")
_HOST_MEMORY = re.compile(r"DefaultCPUAllocator|bad.alloc|Cannot allocate memory|DataLoader worker.*signal: Killed")
_SHARED_MEMORY = re.compile(r"DataLoader worker.*Bus error|unable to (allocate shared memory|write to file </torch)")
_EXTRA = re.compile(r"Could not find 'hydra/(?:sweeper|launcher)/(optuna|joblib|submitit)(_local|_slurm)?'")
_AMOUNT = re.compile(r"allocate ([\d.]+) ?(bytes|[KMGTPE]i?B)", re.IGNORECASE)


def explain(error: BaseException) -> str | None:
    """None for an error that is the program's fault."""
    if isinstance(error, InstantiationException):
        return (error.__cause__ and explain(error.__cause__)) or scrub(str(error))
    if isinstance(error, CompactHydraException):
        if isinstance(error.__cause__, ConfigAttributeError) and str(error).startswith("Could not override"):
            return _of_unknown_key(error.__cause__)
        if extra := _EXTRA.search(str(error)):
            return f"That needs Hydra's {extra[1]} plugin. Install it with: pip install 'bclightning[{extra[1]}]'"
        cause = f"\n{error.__cause__}" if isinstance(error.__cause__, OmegaConfBaseException) else ""
        return scrub(f"{error}{cause}")
    if isinstance(error, InputError | OmegaConfBaseException):
        return scrub(str(error))
    return _of_memory(error) or _of_launcher(error) or (_of_files(error) if isinstance(error, OSError) else None)


def _of_unknown_key(error: ConfigAttributeError) -> str:
    """Hydra would only advise a plus sign, which is right for a key that some class reads and no file lists."""
    key = str(error.full_key)
    group = error.parent_node if isinstance(error.parent_node, DictConfig) else {}
    if str(group.get("_target_")).endswith(".load_digits"):
        return f"The bundled digits have no {key}. For data of your own, add +experiment=table or +experiment=images."
    prefix = key.removesuffix(str(error.key))
    meant = nearest(key, [f"{prefix}{name!s}" for name in group if name != "_target_"])
    return f"There is no setting {key}.{meant} --help lists the settings. To pass on one that it omits, write +{key}=."


def _of_memory(error: BaseException) -> str | None:
    text = str(error) if isinstance(error, RuntimeError | MemoryError | OSError) else ""
    wanted = ""
    if amount := _AMOUNT.search(text):
        size = f"{float(amount[1]) / 2**20:,.0f} MiB" if amount[2] == "bytes" else f"{amount[1]} {amount[2]}"
        wanted = f" when {size} more were needed"
    where = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
    if _GPU_MEMORY.search(text):
        return f"The GPU ran out of memory{wanted}.{where} {_LESS_GPU_MEMORY}"
    if _SHARED_MEMORY.search(text):
        return "Shared memory (/dev/shm) is full. Lower encoder.workers, or enlarge it; in Docker, with --shm-size=8g."
    if isinstance(error, MemoryError) or _HOST_MEMORY.search(text):
        return f"The machine ran out of memory{wanted}.{where} {LESS_MEMORY}"
    return None


def _of_launcher(error: BaseException) -> str | None:
    """The launchers are extras, so their errors are known by name."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if "TerminatedWorkerError" in kinds:
        return f"A job's process was killed, which most often means that memory ran out. {LESS_MEMORY}"
    if isinstance(error, ValueError) and str(error).startswith("No trials are completed"):
        return "Every trial of the search failed, for the reasons above. Mend those and run the command again."
    if "UncompletedJobError" in kinds:
        return (
            f"The cluster ended the job: {scrub(str(error)).splitlines()[0]} "
            "Raise hydra.launcher.timeout_min, or run the same command again to resume."
        )
    return None


def _of_files(error: OSError) -> str | None:
    elsewhere = "hydra.run.dir=DIR (a sweep: hydra.sweep.dir), cache_dir=DIR or output=FILE"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        where = f" at {error.filename}" if error.filename else ""
        return f"The disk is full{where}. Earlier results are whole. Free some space and run the command again."
    if error.errno == errno.EROFS:
        return f"{error.filename or 'The folder'} is on a read-only disk. Write elsewhere with {elsewhere}."
    if error.filename and isinstance(error, PermissionError):
        return f"{error.filename}: {error.strerror}. Check its permissions, or write elsewhere with {elsewhere}."
    return f"{error.filename}: {error.strerror}. Check the path and its permissions." if error.filename else None
