"""A run as a file. It is written before any store is asked, so a store that fails loses nothing."""

import time
import uuid
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from bclightning.errors import InputError
from bclightning.files import read_json, write_json

RECORDS = "tracking"


def now() -> int:
    return int(time.time() * 1000)


@dataclass
class Record:
    """One MLflow run. Its `key` identifies it in any store, so it is never uploaded twice."""

    name: str
    experiment: str
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    params: dict[str, Any] = field(default_factory=dict)
    """`dataset` and `data_digest` among them also become the run's data set."""
    tags: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float | None] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    artifacts: dict[str, str] = field(default_factory=dict)
    """From a file or folder beside the records' folder to its folder in the run."""
    model: str | None = None
    """A saved model's folder, to log as an MLflow model."""
    parent: dict[str, str] | None = None
    """The `name` and `key` of the sweep's run."""
    is_sweep: bool = False
    """A sweep's run is made by its first job and filled in at the end, and again after each rerun."""
    swept: list[str] = field(default_factory=list)
    """The parameters that vary in the run's sweep, for the saved view to show."""
    status: str = "FINISHED"
    start: int = field(default_factory=now)
    end: int | None = None

    def save(self, folder: Path, stem: str) -> None:
        write_json(folder / RECORDS / f"{stem}.json", asdict(self))


def saved_records(folder: Path) -> list[Record]:
    return sorted(map(_read, (folder / RECORDS).glob("*.json")), key=lambda record: record.start)


def _read(file: Path) -> Record:
    try:
        return Record(**read_json(file))
    except (ValueError, TypeError) as error:
        raise InputError(f"{file} is cut off or damaged. Run the command that made it again.") from error
