"""What all commands share: the command line goes to Hydra, and a user's mistake comes back as a short message."""

import errno
import functools
import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from bclightning.cli.terminal import complain
from bclightning.errors import DataWarning, InputError, RunawayWarning
from bclightning.tracking.credentials import hide_password, scrub

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_TEXT_KEYS = ("data.", "read.", "tracking.", "input", "output", "model", "id", "cache_dir", "encoder.weights")
_NAME_KEYS = re.compile(
    r"\+*(data\.(target|group|split|time|weight|task|treatment|outcome|image_column|categorical|numeric|drop|text|path|root)"
    r"|id|image_column|input|output|model_dir|tracking\.experiment)"
)
_NO_FILES = ["hydra.run.dir=.", "hydra.output_subdir=null"]


def run_command(task: Callable[[DictConfig], None], config_name: str) -> None:
    """Run `task` under Hydra with conf/`config_name`.yaml. The task should import torch only once it is called."""
    several = "-m" in sys.argv or "--multirun" in sys.argv
    arguments = [_readable(argument, several) for argument in sys.argv[1:]]
    # Hydra wants its flags first. Under torchrun, only the first rank has a folder.
    arguments.sort(key=lambda argument: argument not in ("-m", "--multirun"))
    if os.environ.get("RANK", "0") != "0":
        arguments = [argument for argument in arguments if not argument.startswith("hydra.run.dir=")] + _NO_FILES
    sys.argv[1:] = arguments
    with short_errors():
        hydra.main(str(CONFIG_DIR), config_name, version_base="1.3")(functools.partial(_run, task))()


def _run(task: Callable[[DictConfig], None], config: DictConfig) -> None:
    with short_errors():
        task(config)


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
        if (message := explain(error)) is None or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        complain(f"Error: {message}")
        sys.exit(1)


def explain(error: BaseException) -> str | None:
    """Cause and remedy, or None for an error that is the program's fault."""
    if isinstance(error, InstantiationException):
        return (error.__cause__ and explain(error.__cause__)) or scrub(str(error))
    if isinstance(error, InputError | OmegaConfBaseException):
        return scrub(str(error))
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        where = f" at {error.filename}" if error.filename else ""
        return f"The disk is full{where}. Earlier results are whole. Free some space and run the command again."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    return None


def _readable(argument: str, several: bool) -> str:
    """Quote a path or a column name that Hydra's grammar would refuse or split, and hide a password."""
    key, equals, value = argument.partition("=")
    if not (equals and key.lstrip("+").startswith(_TEXT_KEYS)):
        return argument
    value = hide_password(value)
    try:
        parsed = OverridesParser.create().parse_override(f"{key}={value}")
        if (several or not parsed.is_sweep_override()) and not _name_read_as_number(key, value):
            return f"{key}={value}"
    except HydraException:
        pass

    def quoted(text: str) -> str:
        return "'" + text.replace("'", "\\'") + "'"

    if value.startswith("[") and value.endswith("]"):
        return f"{key}=[{','.join(quoted(item.strip()) for item in value[1:-1].split(','))}]"
    return f"{key}={','.join(map(quoted, value.split(',') if several else [value]))}"


def _name_read_as_number(key: str, value: str) -> bool:
    """Whether Hydra would turn a name such as 1.10, 1e3 or 1_000 into a number that is written another way."""
    parser, items = OverridesParser.create(), [item.strip() for item in value.strip("[]").split(",")]
    numeric = [item for item in items if re.fullmatch(r"[-+]?[\d.][\d._eE+-]*|inf|nan", item, re.IGNORECASE)]
    return bool(_NAME_KEYS.fullmatch(key)) and any(str(parser.parse_override(f"a={n}").value()) != n for n in numeric)


def _prepare_process() -> None:
    for name, value in {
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
    logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra would print its note on the font cache
    signal.signal(signal.SIGTERM, _terminate)
    warnings.showwarning = _show_warning


def _terminate(number: int, frame: FrameType | None) -> None:
    """Lightning would exit with 0."""
    sys.exit(128 + number)


def _show_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
    kind = "Warning" if issubclass(category, DataWarning | RunawayWarning) else category.__name__
    if os.environ.get("RANK", "0") == "0":
        complain(f"{kind}: {scrub(str(message))}", "yellow")
