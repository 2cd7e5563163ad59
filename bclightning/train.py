"""`python -m bclightning.train`: train the methods on one data set, or sweep with `-m`."""

from bclightning.experiment.cli import run_command
from bclightning.experiment.launch import launch_job

if __name__ == "__main__":
    run_command(launch_job, "train")
