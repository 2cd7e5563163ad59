"""A job, and the file in its folder that says how far it has come."""

import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bclightning.cli.terminal import say
from bclightning.errors import InputError, listing
from bclightning.files import read_json, write_json
from bclightning.jobs.settings import Settings, digest, effective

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


@dataclass(frozen=True)
class Job:
    """One (data, seed, generator, rho)."""

    settings: Settings
    generator: str
    folder: Path
    sweep_folder: Path | None = None

    @property
    def name(self) -> str:
        return f"{self.generator} rho={self.settings['rho']} seed={self.settings['seed']}"

    @property
    def cache_dir(self) -> Path:
        return Path(self.settings["cache_dir"]).expanduser().absolute()

    def state(self) -> dict[str, Any]:
        file = self.folder / STATE_FILE
        return dict(read_json(file)) if file.exists() else {}

    def update(self, **changes: Any) -> None:
        write_json(self.folder / STATE_FILE, self.state() | changes)

    def claim(self, fingerprint: str | None = None) -> None:
        """Make the folder this job's. What other settings or other data left there is moved aside, never deleted."""
        state = self.state()
        if not state and (foreign := [name for name in _OUTPUTS if (self.folder / name).exists()]):
            raise InputError(
                f"{self.folder} holds {listing(foreign)}, which this run would overwrite. Choose another hydra.run.dir."
            )
        other_data = fingerprint is not None and state.get("fingerprint", fingerprint) != fingerprint
        if state and (state["digest"] != digest(self.settings) or other_data):
            aside = self.folder / REPLACED / state["key"]
            aside.mkdir(parents=True, exist_ok=True)
            for name in reversed(_OUTPUTS):
                if (self.folder / name).exists():
                    (self.folder / name).rename(aside / name)
            say(f"What a run with other settings or data left here is moved to {aside}", "yellow")
            state = {}
        if not state:
            identity = {"key": uuid.uuid4().hex, "digest": digest(self.settings), "settings": effective(self.settings)}
            self.update(format_version=FORMAT_VERSION, name=self.name, status="unfinished", **identity)
        if fingerprint is not None and "fingerprint" not in state:
            self.update(fingerprint=fingerprint)

    def note_failure(self, message: str) -> None:
        """Finished results stay finished, and a folder that is not this job's is left alone."""
        state = self.state()
        if state.get("digest") == digest(self.settings):
            self.update(status="finished" if state["status"] == "finished" else "failed", error=message)


def class_count(state: dict[str, Any]) -> int:
    """Of a finished job. A stored job that does not say counts as binary."""
    return int(state.get("classes", 2))


def job_folders(root: Path) -> list[Path]:
    """Every job at or below `root`, except those that were moved aside."""
    return sorted(file.parent for file in root.rglob(STATE_FILE) if REPLACED not in file.relative_to(root).parts)
