"""`python -m bclightning.upload FOLDER`: send results to MLflow that it does not have yet."""

import argparse
from pathlib import Path

from bclightning.cli.running import short_errors
from bclightning.cli.terminal import say
from bclightning.tracking.tracker import upload_folder

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m bclightning.upload", description="Send local results to MLflow.")
    parser.add_argument("folder", type=Path, help="the folder of a run or a sweep, or one above several")
    parser.add_argument("--uri", help="default: MLFLOW_TRACKING_URI, else sqlite:///mlflow.db in the working folder")
    arguments = parser.parse_args()
    with short_errors():
        sent, total = upload_folder(arguments.folder, arguments.uri)
        say(f"Uploaded {sent} runs; {total - sent} were there already.")
