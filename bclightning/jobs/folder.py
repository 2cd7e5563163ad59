"""A job's folder, and the file in it that says how far the job has come."""

import uuid
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bclightning.errors import DataWarning, InputError, listing
from bclightning.files import read_json, write_json
from bclightning.settings.stored import Config, digest, effective

STATE_FILE = "job.json"
SWEEP_FILE = "sweep.json"
REPLACED = "replaced"
FORMAT_VERSION = 1

_OUTPUTS = (
    STATE_FILE,
    ".resume",
    "config.yaml",
    "curves.json",
    "diagnostics.png",
    "models",
    "predictions.csv",
    "report.html",
    "results.csv",
    "rows.png",
    "summary.csv",
    "synthetic.csv",
    "tracking",
)


def job_name(generator: str, rho: Any, seed: Any) -> str:
    return f"{generator} rho={rho} seed={seed}"


@dataclass(frozen=True)
class JobFolder:
    """Where one (data, seed, generator, rho) keeps its results."""

    path: Path
    config: Config
    """The job's settings as they were given, by which the folder is known for its own."""
    generator: str
    sweep: Path | None = None

    @property
    def name(self) -> str:
        return job_name(self.generator, self.config["rho"], self.config["seed"])

    def state(self) -> dict[str, Any]:
        file = self.path / STATE_FILE
        return dict(read_json(file)) if file.exists() else {}

    def update(self, **changes: Any) -> None:
        write_json(self.path / STATE_FILE, self.state() | changes)

    def claim(self, fingerprint: str | None = None) -> bool:
        """Make the folder this job's, and say whether it is finished.

        What other settings or other data left there is moved aside, never deleted.
        """
        state = self.state()
        if not state and (foreign := [name for name in _OUTPUTS if (self.path / name).exists()]):
            raise InputError(
                f"{self.path} holds {listing(foreign)}, which this run would overwrite. Choose another hydra.run.dir."
            )
        other_data = fingerprint is not None and state.get("fingerprint", fingerprint) != fingerprint
        if state and (state["digest"] != digest(self.config) or other_data):
            aside = self.path / REPLACED / state["key"]
            aside.mkdir(parents=True, exist_ok=True)
            for name in reversed(_OUTPUTS):
                if (self.path / name).exists():
                    (self.path / name).rename(aside / name)
            message = f"What a run with other settings or data left here is moved to {aside}"
            warnings.warn(message, DataWarning, stacklevel=2)
            state = {}
        if not state:
            identity = {"key": uuid.uuid4().hex, "digest": digest(self.config), "settings": effective(self.config)}
            self.update(format_version=FORMAT_VERSION, name=self.name, status="unfinished", **identity)
        if fingerprint is not None and "fingerprint" not in state:
            self.update(fingerprint=fingerprint)
        return state.get("status") == "finished"

    def note_failure(self, message: str) -> None:
        """Finished results stay finished, and a folder that is not this job's is left alone."""
        state = self.state()
        if state.get("digest") == digest(self.config):
            self.update(status="finished" if state["status"] == "finished" else "failed", error=message)


def class_count(state: Mapping[str, Any]) -> int:
    """Of a finished job. A stored job that does not say counts as binary."""
    return int(state.get("classes", 2))


def job_folders(root: Path) -> list[Path]:
    """Every job at or below `root`, except those that were moved aside."""
    return sorted(file.parent for file in root.rglob(STATE_FILE) if REPLACED not in file.relative_to(root).parts)
