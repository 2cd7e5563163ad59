"""`python -m bclightning`, which is the command `bclightning`."""

from bclightning.cli.main import main

if __name__ == "__main__":
    main()
