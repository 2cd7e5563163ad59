"""What all commands share: the command line goes to Hydra, and a user's mistake comes back as a short message."""

import functools
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import hydra
from omegaconf import DictConfig

from bclightning.cli.arguments import readable
from bclightning.cli.cluster import settle_rank
from bclightning.cli.faults import explain
from bclightning.cli.terminal import complain
from bclightning.cli.threads import let_threads_sleep
from bclightning.errors import DataWarning, RunawayWarning
from bclightning.tracking.credentials import scrub

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

until_the_end = ExitStack()
"""Closed when the command ends, in whatever way. Hydra calls no callback after a failure."""

_NO_FILES = ["hydra.run.dir=.", "hydra.output_subdir=null"]
_WANTS_TRACEBACK = "BCLIGHTNING_FULL_ERROR"


def run_command(task: Callable[[DictConfig], Any], config_name: str) -> None:
    """Run `task` under Hydra with conf/`config_name`.yaml. The task should import torch only once it is called."""
    with short_errors(), until_the_end:
        settle_rank(can_share=config_name == "train")
        several = bool({"-m", "--multirun", "hydra.mode=MULTIRUN", "+sweeper=optuna"} & set(sys.argv))
        arguments = [readable(argument, several) for argument in sys.argv[1:]]
        # Hydra wants its flags first. Of a job's ranks, only the first has a folder.
        arguments.sort(key=lambda argument: argument not in ("-m", "--multirun"))
        if os.environ.get("RANK", "0") != "0":
            arguments = [argument for argument in arguments if not argument.startswith("hydra.run.dir=")] + _NO_FILES
        sys.argv[1:] = arguments
        os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints a traceback of its own, for a full disk too
        hydra.main(str(CONFIG_DIR), config_name, version_base="1.3")(functools.partial(_run, task))()


def _run(task: Callable[[DictConfig], Any], config: DictConfig) -> Any:
    with short_errors():
        return task(config)


@contextmanager
def short_errors() -> Iterator[None]:
    """Set the process up for a command, and exit with a message in place of a traceback where the user can act."""
    _prepare_process()
    try:
        yield
    except KeyboardInterrupt:
        complain("Interrupted.")
        sys.exit(130)
    except Exception as error:
        if (message := explain(error)) is None or os.environ[_WANTS_TRACEBACK] == "1":
            raise
        complain(f"Error: {message}")
        sys.exit(1)


def _prepare_process() -> None:
    let_threads_sleep()
    for name, value in {
        _WANTS_TRACEBACK: os.environ.get("HYDRA_FULL_ERROR", "0"),
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_MODEL_CATALOG_URI": "",
        "MLFLOW_LOGGING_LEVEL": "ERROR",
        "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
        "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",  # the default waits minutes for a server that is gone
        "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
        "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
        "HF_HUB_DISABLE_TELEMETRY": "1",
    }.items():
        os.environ.setdefault(name, value)
    logging.getLogger("urllib3").setLevel(logging.ERROR)
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:  # submitit sits it out, to requeue the job afterwards
        signal.signal(signal.SIGTERM, _terminate)
    warnings.showwarning = _show_warning


def stops_on_sigterm() -> bool:
    return signal.getsignal(signal.SIGTERM) is _terminate


def _terminate(number: int, frame: FrameType | None) -> None:
    """An exception, so that open MLflow runs are closed on the way out."""
    sys.exit(128 + number)


def _show_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
    kind = "Warning" if issubclass(category, DataWarning | RunawayWarning) else category.__name__
    if os.environ.get("RANK", "0") == "0":
        complain(f"{kind}: {scrub(str(message))}", "yellow")
