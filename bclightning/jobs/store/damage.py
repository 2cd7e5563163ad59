"""Noticing that a finished job's files were cut off, as by a copy that stopped or a disk that failed."""

import csv
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_NEEDED = ("results.csv", "curves.json", "config.yaml")
_IF_KEPT = (
    "predictions.csv",
    "synthetic.csv",
    "test_sets.csv",
    "tracking/*.json",
    "models/*/*.json",
    "models/*/*.safetensors",
)


def damaged_file(folder: Path, state: Mapping[str, Any]) -> Path | None:
    """The first file of a finished job that is not whole. Models and predictions may be removed to save space."""
    files = [folder / name for name in _NEEDED] + [file for name in _IF_KEPT for file in sorted(folder.glob(name))]
    for file in files:
        try:
            if not _is_whole(file) or (file.name == "results.csv" and _lacks_a_method(file, state)):
                return file
        except (FileNotFoundError, ValueError, LookupError, TypeError, csv.Error):
            return file
    return None


def _is_whole(file: Path) -> bool:
    size = file.stat().st_size
    with file.open("rb") as stream:
        if file.suffix == ".json":
            return isinstance(json.load(stream), dict)
        if file.suffix == ".safetensors":
            length = int.from_bytes(stream.read(8), "little")
            entries = json.loads(stream.read(min(length, size)))
            ends = [entry["data_offsets"][1] for name, entry in entries.items() if name != "__metadata__"]
            return size == 8 + length + max(ends, default=0)
        stream.seek(max(size - 1, 0))
        return stream.read() == b"\n"


def _lacks_a_method(results: Path, state: Mapping[str, Any]) -> bool:
    rows = csv.DictReader(io.StringIO(results.read_text("utf-8-sig")))
    return not {row["method"] for row in rows} >= set(state["settings"]["methods"])
