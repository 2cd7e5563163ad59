"""Result tables on disk."""

from pathlib import Path

import pandas as pd

from bclightning.data.tables import write_csv
from bclightning.files import atomic


def save_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write the whole file or none of it, with no text cell that a spreadsheet would run."""
    with atomic(path) as file:
        write_csv(frame, file)
