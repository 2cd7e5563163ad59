"""Data, trainers and ways to run the commands, for all tests."""

import os
import runpy
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from lightning import Trainer
from lightning.fabric.utilities import registry

# Each Trainer would search every installed package for callbacks, which takes longer than a small fit.
registry.entry_points = cache(registry.entry_points)

ROOT = Path(__file__).parents[1]
TABLE = ["+experiment=table", "data.path=patients.csv", "data.target=outcome", "trainer.max_epochs=4"]
TINY_ECHONET = ["+experiment=echonet", "data.size=32", "encoder.max_epochs=1", "trainer.max_epochs=3"]


def blobs(majority=400, minority=40, features=4, shift=1.0, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat([0, 1], [majority, minority]))
    return rng.normal(shift * y[:, None], 1, (len(y), features)), y


def trainer(max_epochs=3, **arguments):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    return Trainer(max_epochs=max_epochs, enable_model_summary=False, **quiet | arguments)


def job(X, y, context=None, *, split=None, groups=None, times=None, weights=None, **settings):
    """`run_job` on rows in memory. Its result computes figures, curves and diagnostics only when they are read."""
    from bclightning.data.memory import load_arrays
    from bclightning.jobs import run_job
    from bclightning.settings.fields import read_settings
    from bclightning.settings.job import JobSettings

    loaded = load_arrays(X, y, "data", {}, split=split, group=groups, time=times, weight=weights)
    return run_job(loaded, read_settings(JobSettings, {"methods": ["weighted"]} | settings), context)


def command(name, *arguments, pictures=False):
    """Run `python -m bclightning.NAME` in this process, and return its exit code.

    Rendering the report's figures takes longer than a small job, so it is left to the tests that ask for `pictures`.
    """
    saving = "bclightning.reports.style.ShownFigure.savefig"
    renderer = nullcontext() if pictures else mock.patch(saving, lambda _, file, **options: file.write(b"unrendered"))
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with mock.patch.object(sys, "argv", [name, *map(str, arguments)]), mock.patch.dict(os.environ), renderer:
            runpy.run_module(f"bclightning.{name}", run_name="__main__")
    except SystemExit as stop:
        return stop.code
    finally:
        signal.signal(signal.SIGTERM, handler)
    return 0


def train(folder, *arguments, tracking=False):
    """Run one job into `folder`, and return its results by method."""
    assert command("train", *arguments, f"hydra.run.dir={folder}", f"tracking.enabled={tracking}") == 0
    return results(folder)


def results(folder):
    return pd.read_csv(Path(folder) / "results.csv", index_col="method")


def python(*arguments, **options):
    """Run a real interpreter to its end."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )


def mlflow_runs(uri="sqlite:///mlflow.db"):
    from mlflow import MlflowClient

    client = MlflowClient(uri.replace("///", f"///{Path.cwd()}/"))
    return client, client.search_runs([experiment.experiment_id for experiment in client.search_experiments()])


def wait_for(condition, process, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline
        time.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def mlflow_process(port, health, *arguments):
    """An MLflow server on loopback, once it answers. Yields a function that kills it."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    call = [sys.executable, "-m", "mlflow", *arguments, "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    process = subprocess.Popen(call, env=environment, start_new_session=True)

    def answers():
        try:
            return urllib.request.urlopen(f"http://127.0.0.1:{port}/{health}", timeout=5).status == 200
        except OSError:
            time.sleep(0.3)
            return False

    def kill():
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    try:
        wait_for(answers, process)
        yield kill
    finally:
        kill()
