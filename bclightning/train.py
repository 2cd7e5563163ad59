"""`python -m bclightning.train`: train the methods on one data set, or sweep with `-m`."""

from bclightning.cli.launch import launch_job
from bclightning.cli.running import run_command

if __name__ == "__main__":
    run_command(launch_job, "train")
