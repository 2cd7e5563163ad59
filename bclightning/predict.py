"""`python -m bclightning.predict`, which is `bclightning predict`."""

from bclightning.cli.main import COMMANDS

if __name__ == "__main__":
    COMMANDS["predict"].run()
