"""`python -m bclightning.upload`, which is `bclightning upload`."""

from bclightning.cli.main import COMMANDS

if __name__ == "__main__":
    COMMANDS["upload"].run()
