"""The machine's GPUs: sharing them out between jobs, and saying which are used and which cannot be."""

import getpass
import itertools
import os
import platform
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch
from filelock import BaseFileLock, FileLock, Timeout

from bclightning.distributed import world_size
from bclightning.jobs.devices import device_of
from bclightning.settings.commands import TrainSettings

_seats: dict[int, BaseFileLock] = {}


def needs_device(settings: TrainSettings) -> bool:
    """A job that only solves linear heads does all its work in one process on the CPU."""
    return not settings.solved or settings.encoder.enabled or bool(settings.data.get("text"))


def describe_devices(settings: TrainSettings) -> str:
    solver = "precision float32 with float64 sums"
    if not needs_device(settings):
        return f"Device: cpu, {solver} (linear heads are solved there)"
    device = device_of(settings.trainer)
    name = f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else device.type
    name += f" in the first of {world_size()} processes" if world_size() > 1 else ""
    if settings.solved:
        return f"Device: {name} for the encoder; cpu for the heads, {solver}"
    if settings.encoder.finetune:  # its recipe names the precision
        return f"Device: {name}"
    return f"Device: {name}, precision {settings.trainer.precision}"


def take_gpus(count: int, available: int) -> tuple[int, ...]:
    """The GPUs that have the fewest of this user's jobs. A process keeps its own, since CUDA keeps memory on them."""
    try:
        folder = Path(tempfile.gettempdir()) / f"bclightning-gpus-{getpass.getuser()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        names = [name.strip().replace("/", "-") for name in visible.split(",")] if visible else range(available)
        for seat in itertools.count():
            for gpu in range(available):
                if len(_seats) >= count:
                    return tuple(sorted(list(_seats)[:count]))
                if gpu not in _seats and (lock := _try_lock(folder / f"{names[gpu]}.{seat}.lock")):
                    _seats[gpu] = lock
    except (OSError, KeyError):  # no folder to agree in, or a user without a name
        pass
    return tuple(range(count))


def _try_lock(file: Path) -> BaseFileLock | None:
    lock = FileLock(file, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock


@cache
def unusable_gpu() -> str | None:
    """Cause and remedy, if the machine has a GPU and torch sees none. One that was hidden on purpose does not count."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if hidden or torch.cuda.is_available() or torch.backends.mps.is_available():
        return None
    if (platform.system(), platform.machine()) == ("Darwin", "arm64"):
        return "This Mac has a GPU that torch cannot use. Update macOS, and install torch in an arm64 Python."
    install = "see https://pytorch.org/get-started/locally/"
    if name := _first_line("nvidia-smi", "--query-gpu=name", "--format=csv,noheader"):
        found = f"This machine has a GPU ({name}) that torch {torch.__version__} cannot use"
        if torch.version.cuda is None:
            return f"{found}: it was built without CUDA. Install a CUDA build; {install}"
        return (
            f"{found}: it needs a driver for CUDA {torch.version.cuda}. Update the driver, check "
            f"CUDA_VISIBLE_DEVICES, or install a build for an older CUDA; {install}"
        )
    if shutil.which("rocm-smi") and Path("/dev/kfd").exists():
        return f"This machine has an AMD GPU that torch {torch.__version__} cannot use. Install a ROCm build; {install}"
    return None


def _first_line(*command: str) -> str:
    try:
        printed = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return ""
    return printed.strip().partition("\n")[0]
