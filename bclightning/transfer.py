"""`python -m bclightning.transfer`, which is `bclightning transfer`."""

from bclightning.cli.main import COMMANDS

if __name__ == "__main__":
    COMMANDS["transfer"].run()
