"""`python -m bclightning.reproduce`, which is `bclightning reproduce`."""

from bclightning.cli.main import COMMANDS

if __name__ == "__main__":
    COMMANDS["reproduce"].run()
