"""`python -m bclightning.evaluate`, which is `bclightning evaluate`."""

from bclightning.cli.main import COMMANDS

if __name__ == "__main__":
    COMMANDS["evaluate"].run()
