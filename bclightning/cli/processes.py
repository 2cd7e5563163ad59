"""One process for each device.

Lightning's own launcher would rerun the command line on each rank, and with it a whole sweep. So a distributed
job hands its settings to fresh interpreters, `python -m bclightning.cli.processes`, and watches them.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed

from bclightning.cli.running import explain, short_errors
from bclightning.cli.train import train
from bclightning.errors import InputError
from bclightning.jobs.folder import JobFolder
from bclightning.jobs.ranks import uses_cuda
from bclightning.settings.commands import TrainSettings


def run_on_all_devices(job: JobFolder, settings: TrainSettings) -> None:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return _run_rank(job, settings, "env://")
    trainer = settings.trainer
    devices, available = trainer.arguments()["devices"], torch.cuda.device_count() if uses_cuda(trainer) else None
    count = len(devices) if isinstance(devices, list) else (available or 1) if devices in ("auto", -1) else devices
    if available is not None and count > available:
        raise InputError(f"trainer.devices asks for {count} GPUs, and there are {available}. Try trainer=ddp_cpu.")
    if trainer.more.get("num_nodes", 1) != 1:
        raise InputError("trainer.num_nodes is set, but this starts one node. Start several with torchrun.")
    return train(job, settings) if count == 1 else _supervise(job, settings, count)


def _supervise(job: JobFolder, settings: TrainSettings, count: int) -> None:
    """Start the ranks, and end them all as soon as one fails."""
    threads = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // count))}
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "job.pickle").write_bytes(pickle.dumps((job, settings)))
        ranks = []
        try:
            for rank in range(count):
                place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
                environment = threads | os.environ | {name: str(value) for name, value in place.items()}
                command = [sys.executable, "-m", __name__, scratch]
                ranks.append(subprocess.Popen(command, env=environment, stdin=subprocess.PIPE))
            while None in (codes := [process.poll() for process in ranks]) and not any(codes):
                time.sleep(0.05)
        finally:
            for process in ranks:
                process.kill()
                process.communicate()
        if any(codes):
            message = Path(scratch) / "error.txt"
            failed = ", ".join(f"rank {rank} with code {code}" for rank, code in enumerate(codes) if code)
            raise InputError(message.read_text() if message.exists() else f"Training ended on {failed}; see above.")


def _run_rank(job: JobFolder, settings: TrainSettings, meeting_place: str) -> None:
    cuda, devices = uses_cuda(settings.trainer), settings.trainer.arguments()["devices"]
    if cuda:
        local_rank = int(os.environ["LOCAL_RANK"])
        torch.cuda.set_device(devices[local_rank] if isinstance(devices, list) else local_rank)
    distributed.init_process_group(
        "nccl" if cuda else "gloo",
        meeting_place,
        timedelta(days=1),  # the others wait while the first rank waits for another job's encoder
        int(os.environ["WORLD_SIZE"]),
        int(os.environ["RANK"]),
    )
    train(job, settings)
    distributed.barrier()
    distributed.destroy_process_group()


def _exit_with_parent() -> None:
    os.read(0, 1)  # the parent never writes, so this returns when it is gone
    os._exit(1)


def _main(scratch: Path) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    job, settings = pickle.loads((scratch / "job.pickle").read_bytes())  # the parent's, in a private folder
    with short_errors():
        try:
            _run_rank(job, settings, (scratch / "rendezvous").as_uri())
        except Exception as error:
            if (message := explain(error)) is None:
                raise
            (scratch / "error.txt").write_text(message)
            os._exit(1)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
