"""`python -m bclightning.effect`, which is `bclightning effect`."""

from bclightning.cli.main import COMMANDS

if __name__ == "__main__":
    COMMANDS["effect"].run()
