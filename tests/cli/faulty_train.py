"""The train command in another process, with a signal at an exact moment."""

import multiprocessing
import os
import signal
import sys
from pathlib import Path

from support import command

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
    """The exit code after the signal `name` at `moment`: a method's training, or "cache" for the features' write."""
    return exit_codes(start(_train_until, name, moment, arguments))[0]


def train_as_ranks(environments, *arguments):
    return exit_codes(*[start(_train_in, environment, arguments) for environment in environments])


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
        entries = Path("cache/features").glob(".*.safetensors.*") if moment == "cache" else ()
        if any(os.path.samestat(os.fstat(descriptor), file.stat()) for file in entries):
            os.kill(os.getpid(), getattr(signal, name))
        real_sync(descriptor)

    BiasCorrectedModule.training_step, os.fsync = signalling_step(name, moment), sync
    _train_in({}, arguments)


def _train_in(environment, arguments):
    os.environ |= environment
    sys.exit(command("train", *arguments))
