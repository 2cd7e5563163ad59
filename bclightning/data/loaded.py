"""What every loader is given, and what it returns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from bclightning.data.reader import SIZE, PixelReader, PixelSource
from bclightning.data.tables import ReadOptions
from bclightning.errors import InputError
from bclightning.generators.base import Remember, forget

Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]


@contextmanager
def no_progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    yield lambda done: None


@dataclass(frozen=True)
class Context:
    """What a job lends a loader: its cache, its terminal and the settings for reading tables."""

    cache_dir: Path
    read: ReadOptions = field(default_factory=ReadOptions)
    remember: Remember = forget
    progress: Progress = no_progress
    say: Callable[[str], None] = lambda text: None
    stream: bool = False
    """Whether images stay on disk, for an encoder that reads them a batch at a time."""


@dataclass(frozen=True)
class ImageFiles:
    """Image or video files, or the items of a user's `Dataset`, that are known to be readable and stay on disk."""

    files: Sequence[PixelSource]
    digests: Tensor
    """A number for each file, which changes with its pixels."""

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, row: int) -> PixelSource:
        return self.files[row]


@dataclass(frozen=True)
class Loaded:
    """A data set, with a row for each case."""

    name: str
    kind: str
    """"table", "images" or "videos"."""
    rows: pd.DataFrame | Tensor | ImageFiles
    """A table's feature columns, (rows, channels, height, width) pixels from 0 to 255, or files to stream."""
    labels: np.ndarray
    """Positions in `classes`, which start with the largest."""
    classes: Sequence[Any]
    target: str = "label"
    identifiers: Sequence[str] | None = None
    split: np.ndarray | None = None
    groups: np.ndarray | None = None
    column_kinds: dict[str, Sequence[str]] = field(default_factory=dict)
    """The user's overrides for `TableEncoder.fit`."""
    notice: str = ""
    """What a reader of the results must know about the data."""
    restricted: bool = False
    """Whether no row or feature may leave this machine, not even in a plot."""
    times: np.ndarray | None = None
    """A number for each row that grows with time. The latest rows are then tested."""
    weights: np.ndarray | None = None
    """How much each row counts: 0 or more."""
    reader: PixelReader | None = None
    """How the files are read, with the channels that they have and at `data.size`."""
    written_groups: np.ndarray | None = None
    """The groups in the user's own spelling, for outputs. `groups` ignore letter case and spacing."""

    def counted(self, rows: np.ndarray) -> np.ndarray:
        """These positions without the rows of weight 0, from which nothing may be learnt, not even a scale."""
        return rows if self.weights is None else rows[self.weights[rows] > 0]

    def reader_for(self, channels: int | None = None, size: int | None = None) -> PixelReader:
        """The reader for a model of these images or videos, which may want another shape."""
        reader = self.reader
        if reader is None and isinstance(self.rows, Tensor):
            reader = PixelReader(self.kind, *self.rows.shape[1:3])
        reader = reader or PixelReader(self.kind, 3, SIZE)
        return replace(reader, channels=channels or reader.channels, size=size or reader.size)


def existing_path(value: Any, option: str, what: str) -> Path:
    if value is None:
        raise InputError(f"{option} is not set. Set it to {what}.")
    path = Path(str(value)).expanduser()
    if not (str(value) and path.exists()):
        raise InputError(f"{option} is {str(value)!r}, which does not exist. Set it to {what}.")
    return path
