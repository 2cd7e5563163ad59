"""MLflow. Each run is first a record on disk, so a store that fails loses nothing and can be filled later."""

import os
import platform
import shlex
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from filelock import FileLock

from bclightning.errors import DataWarning, InputError
from bclightning.files import read_json, write_json
from bclightning.jobs.folder import REPLACED
from bclightning.tracking.credentials import connectable, scrub

RECORDS = "tracking"
_KEY_TAG = "bclightning.key"


def now() -> int:
    return int(time.time() * 1000)


@dataclass
class Record:
    """One MLflow run. Its `key` identifies it in any store, so it is never uploaded twice."""

    name: str
    experiment: str
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    params: dict[str, Any] = field(default_factory=dict)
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
    status: str = "FINISHED"
    start: int = field(default_factory=now)
    end: int | None = None

    def save(self, folder: Path, stem: str) -> None:
        write_json(folder / RECORDS / f"{stem}.json", asdict(self))


def saved_records(folder: Path) -> list[Record]:
    return sorted((Record(**read_json(file)) for file in (folder / RECORDS).glob("*.json")), key=lambda r: r.start)


def tracking_uri(given: str | None) -> str:
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{Path('mlflow.db').resolve()}"
    if "://" not in uri and not uri.startswith("databricks"):
        raise InputError(f"The tracking URI {uri!r} has no scheme. Use sqlite:///FILE.db or http://HOST:PORT.")
    return uri


class Tracker:
    """Sends records to a store. After the store's first failure it warns once and sends nothing more.

    Args:
        folder: Where the records' artifacts lie.
        lock_folder: A folder that all jobs of a sweep share.
    """

    def __init__(self, settings: Mapping[str, Any], folder: Path, lock_folder: Path | None = None) -> None:
        self.uri = tracking_uri(settings["uri"]) if settings["enabled"] else None
        self.folder, self.lock_folder = folder, lock_folder or folder
        self.failure: str | None = None
        self._open: dict[str, tuple[str, int]] = {}

    def update(self, record: Record) -> None:
        """Show a run in progress, with its curves so far."""
        with self._guarded() as active:
            if active:
                self._send_history(record)

    def publish(self, record: Record) -> bool:
        """Send a whole run, and say whether it was sent. One that is finished there already is left."""
        with self._guarded() as active:
            if active and (run_id := self._send_history(record)):
                self._send_results(run_id, record)
                self._client.set_terminated(run_id, record.status, record.end)
                del self._open[record.key]
                return True
        return False

    def abandon(self, status: str) -> None:
        with self._guarded() as active:
            for run_id, _ in self._open.values() if active else ():
                self._client.set_terminated(run_id, status)

    @contextmanager
    def _guarded(self) -> Iterator[bool]:
        try:
            yield self.uri is not None and self.failure is None
        except Exception as error:  # each kind of store has its own errors
            self.failure = scrub(f"{type(error).__name__}: {error}").splitlines()[0][:200]
            warnings.warn(
                f"MLflow at {scrub(str(self.uri))} failed ({self.failure}). Results are kept locally. "
                f"Upload them later with: python -m bclightning.upload {shlex.quote(str(self.lock_folder))} --uri URI",
                DataWarning,
                stacklevel=2,
            )

    @property
    def _client(self) -> Any:
        uri = connectable(str(self.uri))
        database = Path(uri.removeprefix("sqlite:///").partition("?")[0]) if uri.startswith("sqlite:///") else None
        return _connect(uri, database and database.resolve())

    def _experiment_id(self, name: str) -> str:
        from mlflow.exceptions import MlflowException

        found = self._client.get_experiment_by_name(name)
        if found is None:
            try:
                return str(
                    self._client.create_experiment(name, tags={"mlflow.experimentKind": "custom_model_development"})
                )
            except MlflowException:  # another process was first
                if (found := self._client.get_experiment_by_name(name)) is None:
                    raise
        # A deleted experiment keeps its name and takes no runs.
        return str(found.experiment_id) if found.lifecycle_stage == "active" else self._experiment_id(f"{name} (new)")

    def _find(self, experiment_id: str, key: str) -> list[Any]:
        if not key.replace("-", "").replace("_", "").isalnum():
            raise InputError(f"The run key {key!r} is damaged.")
        return list(self._client.search_runs([experiment_id], f"tags.`{_KEY_TAG}` = '{key}'"))

    def _lasting_run(self, experiment_id: str, name: str, key: str) -> str:
        """A sweep's run, made by whichever job needs it first."""
        with FileLock(self.lock_folder / ".tracking.lock"):
            found = self._find(experiment_id, key)
            run = found[0] if found else self._client.create_run(experiment_id, tags={_KEY_TAG: key}, run_name=name)
        return str(run.info.run_id)

    def _start(self, record: Record) -> str | None:
        experiment_id = self._experiment_id(record.experiment)
        if record.is_sweep:
            return self._lasting_run(experiment_id, record.name, record.key)
        for earlier in self._find(experiment_id, record.key):
            if earlier.info.status == "FINISHED":
                return None
            self._client.delete_run(earlier.info.run_id)
        tags = {_KEY_TAG: record.key, "mlflow.source.name": "bclightning"}
        if record.parent:
            tags["mlflow.parentRunId"] = self._lasting_run(experiment_id, record.parent["name"], record.parent["key"])
        return str(self._client.create_run(experiment_id, record.start, tags, record.name).info.run_id)

    def _send_history(self, record: Record) -> str | None:
        from mlflow.entities import Metric, Param

        params = []
        if record.key not in self._open:
            if (started := self._start(record)) is None:
                return None
            self._open[record.key] = started, 0
            params = [Param(name, scrub(str(value))[:6000]) for name, value in record.params.items()]
        run_id, sent = self._open[record.key]
        points = [
            Metric(name, value, now(), int(epoch["epoch"]))
            for epoch in record.history[sent:]
            for name, value in epoch.items()
            if name != "epoch" and value is not None
        ]
        self._client.log_batch(run_id, points, params)
        self._open[record.key] = run_id, len(record.history)
        return run_id

    def _send_results(self, run_id: str, record: Record) -> None:
        from mlflow.entities import Metric, RunTag

        known = {name: value for name, value in record.metrics.items() if value is not None and value == value}
        metrics = [Metric(name, value, now(), 0) for name, value in known.items()]
        self._client.log_batch(run_id, metrics, tags=[RunTag(*tag) for tag in (_versions() | record.tags).items()])
        for name, target in record.artifacts.items():
            self._client.log_artifact(run_id, self.folder / name, target or None)
        if record.model:
            from bclightning.tracking.serving import log_model

            log_model(self._client, run_id, self.folder / record.model)


def log_result(
    settings: Mapping[str, Any],
    folder: Path,
    name: str,
    params: Mapping[str, Any],
    metrics: Mapping[str, float],
    artifacts: Sequence[str] = (),
) -> None:
    """Log one finished run, with files in `folder` as its artifacts. Keys are ASCII: letters, digits and `_-./`."""
    files = dict.fromkeys(artifacts, "")
    record = Record(name, str(settings["experiment"]), params=dict(params), metrics=dict(metrics), artifacts=files)
    record.save(folder, record.key)
    Tracker(settings, folder).publish(record)


def upload_folder(root: Path, uri: str | None) -> tuple[int, int]:
    """Publish every record at or below `root`. Returns how many were sent, and how many there are."""
    found = (path.parent for path in root.rglob(RECORDS) if REPLACED not in path.relative_to(root).parts)
    sent = total = 0
    for folder in sorted(found, reverse=True):  # a sweep's jobs before the sweep
        tracker = Tracker({"enabled": True, "uri": uri}, folder, root)
        for record in saved_records(folder):
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                sent, total = sent + tracker.publish(record), total + 1
            if tracker.failure:
                raise InputError(f"MLflow at {scrub(str(tracker.uri))} failed ({tracker.failure}). Check it and retry.")
    if not total:
        raise InputError(f"{root} holds no finished run. Name the folder of a run or of a sweep.")
    return sent, total


@cache
def _connect(uri: str, database: Path | None) -> Any:
    """Two processes that create an SQLite store at once would break it."""
    from mlflow import MlflowClient

    lock: AbstractContextManager[Any] = nullcontext() if database is None else FileLock(f"{database}.lock")
    with lock:
        client = MlflowClient(uri if database is None else f"sqlite:///{database}")
        client.get_experiment_by_name("Default")
    return client


@cache
def _versions() -> dict[str, str]:
    versions = {"version.python": platform.python_version()}
    for package in ("bclightning", "torch", "lightning", "hydra-core", "mlflow", "scikit-learn", "numpy"):
        try:
            versions[f"version.{package}"] = version(package)
        except PackageNotFoundError:
            versions[f"version.{package}"] = "not installed"
    return versions
