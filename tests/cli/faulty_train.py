"""The train command with a signal at an exact moment: `python faulty_train.py SIGNAL MOMENT OVERRIDES...`."""

import os
import runpy
import signal
import sys
from pathlib import Path

from bclightning.plugin.module import BiasCorrectedModule

real_step, real_sync = BiasCorrectedModule.training_step, os.fsync


def step(module, batch, index):
    if (module.method, module.current_epoch, index) == (moment, 1, 1):
        os.kill(os.getpid(), getattr(signal, name))
    return real_step(module, batch, index)


def sync(descriptor):
    if moment == "cache" and any(os.path.samestat(os.fstat(descriptor), file.stat()) for file in partial_entries()):
        os.kill(os.getpid(), getattr(signal, name))
    real_sync(descriptor)


def partial_entries():
    return Path("cache/features").glob(".*.safetensors.*")


if __name__ == "__main__":
    name, moment = sys.argv.pop(1), sys.argv.pop(1)
    BiasCorrectedModule.training_step, os.fsync = step, sync
    runpy.run_module("bclightning.train", run_name="__main__")
