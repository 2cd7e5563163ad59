"""`bclightning COMMAND ...`, which is the same as `python -m bclightning.COMMAND ...`."""

import argparse
import re
import sys
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple

from omegaconf import DictConfig

from bclightning.cli.launch import launch_job
from bclightning.cli.running import run_command, short_errors
from bclightning.cli.terminal import say


class Command(NamedTuple):
    run: Callable[[], None]
    purpose: str


def _call(task: str, config: DictConfig) -> None:
    resolve_name(f"bclightning.cli.{task}")(config)


def _configured(name: str, task: str) -> Callable[[], None]:
    """A command with the settings of conf/`name`.yaml. Its "module:function" is imported after they are read."""
    return partial(run_command, partial(_call, task), name)


def _with_model(name: str, task: str) -> None:
    """Hydra would take `model` for the config group of that name, which `train` uses."""
    sys.argv[1:] = [re.sub("^model=", "model_dir=", argument) for argument in sys.argv[1:]]
    _configured(name, task)()


def _parser(name: str, folder: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"bclightning {name}", description=COMMANDS[name].purpose)
    parser.add_argument("folder", type=Path, help=folder)
    return parser


def _report() -> None:
    folder = _parser("report", "the folder of a sweep, or of one job").parse_args().folder
    with short_errors():
        from bclightning.cli.report import report_folder

        report_folder(folder)


def _upload() -> None:
    parser = _parser("upload", "the folder of a run or a sweep, or one above several")
    parser.add_argument("--uri", help="default: MLFLOW_TRACKING_URI, else sqlite:///mlflow.db in the working folder")
    arguments = parser.parse_args()
    with short_errors():
        from bclightning.tracking.tracker import upload_folder

        sent, total = upload_folder(arguments.folder, arguments.uri)
        say(f"Uploaded {sent} runs; {total - sent} were there already.")


COMMANDS = {
    "train": Command(partial(run_command, launch_job, "train"), "Compare the methods on your data, or sweep with -m."),
    "predict": Command(
        partial(_with_model, "predict", "predict:predict_file"), "Score a table, images or videos with a saved model."
    ),
    "evaluate": Command(
        partial(_with_model, "evaluate", "evaluate:evaluate_models"),
        "Measure saved models on labelled data, with intervals and a report.",
    ),
    "report": Command(_report, "Write summary.csv and report.html for the jobs in a folder."),
    "upload": Command(_upload, "Send results to MLflow that it does not have yet."),
    "effect": Command(_configured("effect", "effect:estimate_effects"), "Estimate a treatment's effect from a table."),
    "transfer": Command(
        _configured("transfer", "transfer:evaluate_transfer"), "Share a subspace between related tasks."
    ),
    "reproduce": Command(_configured("reproduce", "reproduce:reproduce"), "Run one of the paper's studies."),
}


def main() -> None:
    listed = "\n".join(f"  {name:<10} {command.purpose}" for name, command in COMMANDS.items())
    parser = argparse.ArgumentParser(
        "bclightning",
        "bclightning COMMAND [ARGUMENTS]",
        "Models for a rare class, and whether synthetic rows help them.",
        f"commands:\n{listed}\n\n`bclightning COMMAND --help` lists a command's settings.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="one of those below")
    parser.add_argument("--version", action="version", version=version("bclightning"))
    name = parser.parse_args(sys.argv[1:2] or ["--help"]).command
    del sys.argv[1]
    COMMANDS[name].run()
