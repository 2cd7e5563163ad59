"""The train command in other processes: as ranks, side by side, or with a signal at an exact moment."""

import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from support import ROOT, command, free_port

from bclightning.cli import processes
from bclightning.plugin.module import BiasCorrectedModule

# A fork saves the imports, which take longer than these jobs.
_PROCESSES = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def signalling_step(name, method):
    """A `training_step` that sends the signal in the second epoch of `method`."""
    real = BiasCorrectedModule.training_step

    def step(module, batch, index):
        if (module.method, module.current_epoch, index) == (method, 1, 1):
            os.kill(os.getpid(), getattr(signal, name))
        return real(module, batch, index)

    return step


def train_until(name, moment, *arguments):
    """The exit code after the signal `name` at `moment`: a method's training, or "cache" for the encoder's write."""
    return exit_codes(start(_train_until, name, moment, arguments))[0]


def train_as_ranks(environments, *arguments):
    return exit_codes(*[start(_train_in, environment, arguments) for environment in environments])


def train_side_by_side(*commands):
    return exit_codes(*[start(_train_in, {}, arguments) for arguments in commands])


def torchrun(*arguments):
    """The exit code of torchrun with the train command as its script."""
    return exit_codes(start(_torchrun, arguments))[0]


def fork_ranks(monkeypatch, but_for=None):
    """Have the command fork its ranks. The rank `but_for` still gets a new interpreter."""
    real = subprocess.Popen

    def popen(call, **options):
        if processes.__name__ in call and options["env"]["RANK"] != str(but_for):
            return _ForkedRank(start(_rank, call[-1], options["env"]))
        return real(call, **options)

    monkeypatch.setattr(processes, "subprocess", SimpleNamespace(**vars(subprocess) | {"Popen": popen}))


class _ForkedRank:
    def __init__(self, process):
        self.poll = lambda: process.exitcode
        self.kill = process.kill
        self.communicate = process.join


def start(work, *arguments):
    process = _PROCESSES.Process(target=work, args=arguments)
    process.start()
    return process


def exit_codes(*processes):
    for process in processes:
        process.join(400)
        process.kill()
    return [process.exitcode for process in processes]


def _train_until(name, moment, arguments):
    real_sync = os.fsync

    def sync(descriptor):
        entries = Path("cache/backbones").glob(".*.safetensors.*") if moment == "cache" else ()
        if any(os.path.samestat(os.fstat(descriptor), file.stat()) for file in entries):
            os.kill(os.getpid(), getattr(signal, name))
        real_sync(descriptor)

    BiasCorrectedModule.training_step, os.fsync = signalling_step(name, moment), sync
    _train_in({}, arguments)


def _rank(scratch, environment):
    os.environ |= environment
    processes._exit_with_parent = lambda: None  # a fork has no pipe to watch
    processes._main(Path(scratch))


def _torchrun(arguments):
    from torch.distributed import run

    group = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    method = f"--start-method={_PROCESSES.get_start_method()}"
    run.main([*group, method, "--run-path", str(ROOT / "bclightning/train.py"), *arguments])


def _train_in(environment, arguments):
    os.environ |= environment
    sys.exit(command("train", *arguments))
