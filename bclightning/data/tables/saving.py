"""Result tables on disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import pandas as pd

from bclightning.data.tables.packing import packed
from bclightning.data.tables.writing import write_csv
from bclightning.files import atomic


@contextmanager
def open_csv(path: Path) -> Iterator[TextIO]:
    """A text file that replaces `path` once it is whole, compressed if its name ends in .gz, .bz2, .xz or .zip."""
    with atomic(path, "wb") as stream, packed(stream, path.name) as text:
        yield text


def save_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write the whole file or none of it, with no text cell that a spreadsheet would run."""
    with open_csv(path) as file:
        write_csv(frame, file)
