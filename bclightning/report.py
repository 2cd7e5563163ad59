"""`python -m bclightning.report`, which is `bclightning report`."""

from bclightning.cli.main import COMMANDS

if __name__ == "__main__":
    COMMANDS["report"].run()
