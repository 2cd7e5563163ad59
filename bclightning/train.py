"""`python -m bclightning.train`, which is `bclightning train`."""

from bclightning.cli.main import COMMANDS

if __name__ == "__main__":
    COMMANDS["train"].run()
