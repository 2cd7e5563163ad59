"""One process for each device.

Lightning's own launcher would rerun the command line on each rank, and with it a whole sweep. So a distributed
job hands its settings to fresh interpreters, `python -m bclightning.cli.processes`, and watches them.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed

from bclightning.cli.cluster import started_as_rank
from bclightning.cli.faults import LESS_MEMORY, explain
from bclightning.cli.gpus import needs_device, take_gpus, unusable_gpu
from bclightning.cli.running import short_errors, stops_on_sigterm
from bclightning.cli.terminal import complain
from bclightning.cli.train import train
from bclightning.errors import InputError
from bclightning.files import write_bytes
from bclightning.jobs.devices import check_trainer, uses_cuda
from bclightning.jobs.store.folder import JobFolder
from bclightning.settings.commands import TrainSettings
from bclightning.settings.job import TrainerSettings
from bclightning.tracking.credentials import scrub

_SECONDS_TO_CLOSE_RUNS = 10


def run_on_all_devices(job: JobFolder, settings: TrainSettings) -> None:
    trainer = settings.trainer
    check_trainer(trainer)
    if started_as_rank():
        if not {"LOCAL_RANK", "LOCAL_WORLD_SIZE"} & set(os.environ) and _process_count(trainer) > 1:
            raise InputError("This launcher starts one process on each node, for one device. Use torchrun for more.")
        return _run_rank(job, settings)
    count = _process_count(trainer)
    if trainer.more.get("num_nodes", 1) != 1:
        raise InputError("trainer.num_nodes is set, but this starts one node. Start several with torchrun.")
    if not needs_device(settings):
        return train(job, settings)
    if uses_cuda(trainer) and not isinstance(trainer.devices, tuple) and count < torch.cuda.device_count():
        gpus = take_gpus(count, torch.cuda.device_count())
        settings = replace(settings, trainer=replace(trainer, devices=gpus))
    return train(job, settings) if count == 1 else _supervise(job, settings, count)


def _process_count(trainer: TrainerSettings) -> int:
    devices = trainer.arguments()["devices"]
    gpus = torch.cuda.device_count() if uses_cuda(trainer) else None
    if isinstance(devices, list):
        count = len(devices)
        needed = max(devices) + 1
    else:
        count = needed = (gpus or 1) if devices in ("auto", -1) else int(devices)
    if gpus is not None and needed > gpus:
        remedy = unusable_gpu() or "Ask for fewer, or try trainer=ddp_cpu."
        raise InputError(f"trainer.devices asks for {needed} GPUs, and there are {gpus}. {remedy}")
    if count > 1 and gpus is None and trainer.accelerator in ("mps", "gpu"):
        raise InputError("Apple's GPU takes one process. Set trainer.devices=1, or use trainer=ddp_cpu.")
    if count > 1 and any(word in str(trainer.more.get("strategy")) for word in ("spawn", "fork", "notebook")):
        raise InputError("The command starts its processes itself. Leave trainer.strategy out, or set it to ddp.")
    return count


def _supervise(job: JobFolder, settings: TrainSettings, count: int) -> None:
    """Start the ranks, and end them all as soon as one fails."""
    threads = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // count))}
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "job.pickle").write_bytes(pickle.dumps((job, settings, stops_on_sigterm())))
        ranks = []
        try:
            for rank in range(count):
                place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
                environment = threads | os.environ | {name: str(value) for name, value in place.items()}
                command = [sys.executable, "-m", __name__, scratch]
                ranks.append(subprocess.Popen(command, env=environment, stdin=subprocess.PIPE))
            while None in (codes := [process.poll() for process in ranks]) and not any(codes):
                time.sleep(0.05)
        except (KeyboardInterrupt, SystemExit):
            with suppress(IndexError, subprocess.TimeoutExpired):
                ranks[0].terminate()
                ranks[0].wait(_SECONDS_TO_CLOSE_RUNS if stops_on_sigterm() else 0)
            raise
        finally:
            for process in ranks:
                process.kill()
                process.communicate()
        if any(codes):
            raise _failure(codes, Path(scratch))


def _failure(codes: list[int | None], scratch: Path) -> InputError:
    """The first cause. The other ranks then fail too, only because they lost a peer."""
    if -9 in codes:
        return InputError(f"Rank {codes.index(-9)} was killed, most often because memory ran out. {LESS_MEMORY}")
    if explained := list(scratch.glob("*.explained")):
        return InputError(explained[0].read_text("utf-8"))
    if not any(code and code != 1 for code in codes) and (traces := list(scratch.glob("*.traceback"))):
        complain(min(traces, key=lambda file: file.stat().st_mtime_ns).read_text("utf-8"))
    failed = ", ".join(f"rank {rank} with code {code}" for rank, code in enumerate(codes) if code)
    return InputError(f"Training ended on {failed}. The same command resumes it.")


def _run_rank(job: JobFolder, settings: TrainSettings, meeting_place: Path | None = None) -> None:
    """Without a `meeting_place`, the ranks meet at the address that their launcher gave them."""
    cuda = uses_cuda(settings.trainer)
    devices = settings.trainer.arguments()["devices"]
    rank = int(os.environ["RANK"])
    size = int(os.environ["WORLD_SIZE"])
    local_rank = int(os.environ.setdefault("LOCAL_RANK", "0"))
    if cuda:
        torch.cuda.set_device(devices[local_rank] if isinstance(devices, list) else local_rank)
    distributed.init_process_group(
        "nccl" if cuda and distributed.is_nccl_available() else "gloo",  # Windows has no NCCL
        timeout=timedelta(days=1),  # the others wait while the first rank waits for another job's encoder
        world_size=size,
        rank=rank,
        # torch would not decode a file URI
        store=distributed.FileStore(str(meeting_place), size) if meeting_place else None,
    )
    if "LOCAL_WORLD_SIZE" not in os.environ:
        local_ranks = [0] * size
        distributed.all_gather_object(local_ranks, local_rank)
        os.environ["LOCAL_WORLD_SIZE"] = str(max(local_ranks) + 1)
    os.environ.setdefault("GROUP_RANK", str(rank // int(os.environ["LOCAL_WORLD_SIZE"])))
    train(job, settings)
    distributed.barrier()
    distributed.destroy_process_group()


def _exit_with_parent() -> None:
    os.read(0, 1)  # the parent never writes, so this returns when it is gone
    os._exit(1)


def _main(scratch: Path) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    job, settings, stops = pickle.loads((scratch / "job.pickle").read_bytes())  # the parent's, in a private folder
    if not stops:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with short_errors():
        try:
            _run_rank(job, settings, scratch / "rendezvous")
        except Exception as error:
            message = explain(error)
            note = f"{os.environ['RANK']}.{'explained' if message else 'traceback'}"
            write_bytes(scratch / note, (message or scrub(traceback.format_exc())).encode(errors="replace"))
            os._exit(1)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
