"""A job's folder, and the file in it that says how far the job has come."""

import csv
import os
import uuid
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from bclightning.errors import DataWarning, InputError, listing
from bclightning.files import read_json, remove_abandoned, write_json
from bclightning.jobs.store.damage import damaged_file
from bclightning.methods import TABLE
from bclightning.settings.stored import Config, digest, effective

STATE_FILE = "job.json"
SWEEP_FILE = "sweep.json"
LOCK_FILE = ".job.lock"
REPLACED = "replaced"
FORMAT_VERSION = 1

_IDENTITY = {"key", "digest", "status", "settings"}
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
    "seen.npz",
    "summary.csv",
    "synthetic.csv",
    "test_sets.csv",
    "tracking",
)


def job_name(generator: str, rho: Any, seed: Any) -> str:
    return f"{generator} rho={rho} seed={seed}"


def uses_generator(config: Config, methods: Collection[str]) -> bool:
    """Whether the generator and rho count for any of a job's `methods`. Every head's bias is measured with them."""
    if not (config.get("encoder") or {}).get("finetune"):
        return True
    return any(method.synthesises and name in methods for name, method in TABLE.items())


@dataclass(frozen=True)
class JobFolder:
    """Where one (data, seed, generator, rho) keeps its results."""

    path: Path
    config: Config
    """The job's settings as they were given, by which the folder is known for its own."""
    generator: str
    sweep: Path | None = None
    swept: Mapping[str, str] = field(default_factory=dict)
    """The job's overrides in which other jobs of its sweep differ."""

    @property
    def name(self) -> str:
        if not uses_generator(self.config, self.config.get("methods") or ()):
            return f"seed={self.config['seed']}"
        return job_name(self.generator, self.config["rho"], self.config["seed"])

    def state(self) -> dict[str, Any]:
        """Empty if there is no job.json, or none that can be used."""
        state = _stored(self.path / STATE_FILE) or {}
        return state if state.keys() >= _IDENTITY else {}

    def update(self, **changes: Any) -> None:
        write_json(self.path / STATE_FILE, self.state() | changes)

    def claim(self, fingerprint: str | None = None) -> bool:
        """Make the folder this job's, and say whether it is finished.

        What other settings or other data left there, and a damaged job, are moved aside and never deleted.
        """
        state = self.state()
        kept = {}
        if not state:
            kept = self._clear_unclaimed()
        elif state["digest"] != digest(self.config) or fingerprint not in (None, state.get("fingerprint", fingerprint)):
            self._move_aside(state["key"], "What a run with other settings or data left here is moved to")
            state = {}
        elif state["status"] == "finished" and (file := damaged_file(self.path, state)):
            self._move_damaged(file)
            kept = {name: state[name] for name in ("key", "fingerprint")}
            state = {}
        if not state:
            state = {"key": uuid.uuid4().hex, "digest": digest(self.config), "settings": effective(self.config)} | kept
            self.update(format_version=FORMAT_VERSION, name=self.name, status="unfinished", **state)
        if fingerprint is not None and "fingerprint" not in state:
            self.update(fingerprint=fingerprint)
        return state.get("status") == "finished"

    def remove_abandoned(self) -> None:
        """Remove the half-written files of killed attempts. The user's own subfolders are not searched."""
        remove_abandoned(self.path)
        for name in (*_OUTPUTS, REPLACED):
            remove_abandoned(self.path / name, depth=4)

    def validation_loss(self) -> float | None:
        """Of a finished job's chosen method. None if it has none."""
        chosen = self.state().get("chosen")
        with (self.path / "results.csv").open(encoding="utf-8-sig", newline="") as file:
            losses = [row["val_balanced_bce"] for row in csv.DictReader(file) if row["method"] == chosen]
        return float(losses[0]) if losses and losses[0] else None

    def note_failure(self, message: str) -> None:
        """Finished results stay finished, and a folder that is not this job's is left alone."""
        state = self.state()
        if state.get("digest") == digest(self.config):
            self.update(status="finished" if state["status"] == "finished" else "failed", error=message)

    def _clear_unclaimed(self) -> dict[str, str]:
        """Deal with files that no job.json vouches for. Returns what can be recovered of a damaged job's identity."""
        file = self.path / STATE_FILE
        stored = _stored(file)
        if file.exists() and (not stored or "format_version" in stored):
            identity = self._identity_in_records()
            self._move_damaged(file)
            return identity
        if foreign := [name for name in _OUTPUTS if (self.path / name).exists()]:
            raise InputError(
                f"{self.path} holds {listing(foreign)}, which this run would overwrite. Choose another hydra.run.dir."
            )
        return {}

    def _identity_in_records(self) -> dict[str, str]:
        """With the old key, a job that is made again does not double its runs in MLflow."""
        with suppress(OSError, ValueError, LookupError, AttributeError, StopIteration, yaml.YAMLError):
            if digest(yaml.safe_load((self.path / "config.yaml").read_bytes())) == digest(self.config):
                record = read_json(next(self.path.glob("tracking/*.json")))
                return {"key": record["key"].partition("-")[0], "fingerprint": record["params"]["data_fingerprint"]}
        return {}

    def _move_damaged(self, file: Path) -> None:
        message = f"{file} is missing, cut off or damaged, so the job is made again. Its old files are moved to"
        self._move_aside(f"damaged-{uuid.uuid4().hex[:8]}", message)

    def _move_aside(self, name: str, message: str) -> None:
        aside = self.path / REPLACED / name
        aside.mkdir(parents=True, exist_ok=True)
        for output in reversed(_OUTPUTS):
            if (self.path / output).exists():
                (self.path / output).rename(aside / output)
        warnings.warn(f"{message} {aside}", DataWarning, stacklevel=3)


def claim_sweep(folder: Path) -> None:
    """Give a sweep its name and key. If their file is damaged, its jobs' records still have them."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".sweep.lock"):  # commands that start at once, as a job array's do, must agree on them
        if (_stored(folder / SWEEP_FILE) or {}).keys() == {"name", "key"}:
            return
        parents = ((_stored(file) or {}).get("parent") for file in folder.glob("*/tracking/*.json"))
        new = {"name": f"sweep {'/'.join(folder.parts[-2:])}", "key": uuid.uuid4().hex}
        if (folder / SWEEP_FILE).exists():
            (folder / SWEEP_FILE).rename(folder / f"{SWEEP_FILE}.damaged-{new['key'][:8]}")
        write_json(folder / SWEEP_FILE, next(filter(None, parents), new))


def is_under_way(job: Path) -> bool:
    """Whether some process runs a job that was seen unfinished, or has finished it since."""
    try:
        with FileLock(job / LOCK_FILE, timeout=0):
            state = _stored(job / STATE_FILE) or {}
    except Timeout:
        return True
    except OSError:  # a folder that can only be read
        return False
    return state.get("status") == "finished" and not state.get("error") and not damaged_file(job, state)


def _stored(file: Path) -> dict[str, Any] | None:
    """None if the file is missing, cut off, or holds no JSON object."""
    try:
        content = read_json(file)
    except (FileNotFoundError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def class_count(state: Mapping[str, Any]) -> int:
    """Of a finished job. A stored job that does not say counts as binary."""
    return int(state.get("classes", 2))


def job_folders(root: Path) -> list[Path]:
    """Every job at or below `root`, except those that were moved aside."""
    return folders_holding(root, STATE_FILE)


def folders_holding(root: Path, name: str) -> list[Path]:
    """At or below `root`, but not among what was moved aside. Unlike `rglob`, this lets running jobs remove folders."""
    found = []
    for place, folders, files in os.walk(root):
        folders[:] = [folder for folder in folders if folder != REPLACED]
        if name in files or name in folders:
            found.append(Path(place))
    return sorted(found)
