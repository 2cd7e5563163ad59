"""Sending records to MLflow, in a way that never stops a job."""

import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bclightning.errors import DataWarning, InputError
from bclightning.jobs.store.folder import folders_holding
from bclightning.settings.tracking import TrackingSettings
from bclightning.tracking.addresses import advice, directions, experiment_name, tracking_uri
from bclightning.tracking.connection import StoreFailure, call
from bclightning.tracking.credentials import scrub
from bclightning.tracking.records import RECORDS, Record, saved_records


@dataclass
class _Run:
    id: str
    finished: bool
    params: dict[str, Any] = field(default_factory=dict)
    points: set[tuple[str, float]] = field(default_factory=set)
    """The name and epoch of each point of a curve that was sent."""

    def news(self, record: Record) -> Record:
        """The record without what was sent before. The rest counts as sent from now on."""
        history = [
            {
                name: value
                for name, value in epoch.items()
                if name == "epoch" or (name, epoch["epoch"]) not in self.points
            }
            for epoch in record.history
        ]
        self.points |= {(name, epoch["epoch"]) for epoch in history for name in epoch}
        params = {} if record.params == self.params else record.params
        self.params = dict(record.params)
        return replace(record, params=params, history=history)


class Tracker:
    """Sends records to a store. After the store's first failure it warns once and sends nothing more.

    Args:
        folder: Where the records' artifacts lie.
        lock_folder: A folder that all jobs of a sweep share.
    """

    def __init__(self, settings: TrackingSettings, folder: Path, lock_folder: Path | None = None) -> None:
        self.uri = tracking_uri(settings.uri) if settings.enabled else None
        self.folder = folder.absolute()
        self.lock_folder = (lock_folder or folder).absolute()
        self.failure: str | None = None
        self._runs: dict[str, _Run] = {}
        self._experiments: dict[str, tuple[str, str]] = {}

    def update(self, record: Record) -> None:
        """Show a run in progress, with its curves so far."""
        with self._guarded() as active:
            if active and not (run := self._run(record)).finished:
                self._call("send", run.id, run.news(record), False)

    def publish(self, record: Record) -> bool:
        """Send a whole run, and say whether anything was sent. One that is finished there only gets a missing model."""
        with self._guarded() as active:
            if active:
                run = self._run(record)
                if run.finished:
                    return bool(record.model and self._call("add_model", run.id, self.folder / record.model))
                self._call("send", run.id, run.news(record), True)
                self._call("finish", run.id, record, self.folder)
                del self._runs[record.key]
                return True
        return False

    def abandon(self, status: str) -> None:
        with self._guarded() as active:
            for run in self._runs.values():
                if active and not run.finished:
                    self._call("end", run.id, status)

    def directions(self) -> str | None:
        """A line that leads to the scores of what was sent, or None if nothing was."""
        if self.uri is None or self.failure or not self._experiments:
            return None
        return directions(self.uri, *list(self._experiments.values())[-1])

    @contextmanager
    def _guarded(self) -> Iterator[bool]:
        try:
            yield self.uri is not None and self.failure is None
        except StoreFailure as failure:
            self.failure = f"MLflow at {scrub(str(self.uri))} failed ({failure}).{advice(str(self.uri))}"
            warnings.warn(
                f"{self.failure} Results are kept locally. "
                f"Upload them later with: python -m bclightning.upload {shlex.quote(str(self.lock_folder))} --uri URI",
                DataWarning,
                stacklevel=2,
            )

    def _call(self, method: str, *arguments: Any) -> Any:
        return call(str(self.uri), method, *arguments)

    def _run(self, record: Record) -> _Run:
        if (name := record.experiment) not in self._experiments:
            self._experiments[name] = self._call("experiment", experiment_name(str(self.uri), name), record.swept)
        if record.key not in self._runs:
            self._runs[record.key] = _Run(*self._call("start", self._experiments[name][1], record, self.lock_folder))
        return self._runs[record.key]


def log_result(
    settings: TrackingSettings,
    folder: Path,
    name: str,
    params: Mapping[str, Any],
    metrics: Mapping[str, float],
    artifacts: Sequence[str] = (),
) -> None:
    """Log one finished run, with files in `folder` as its artifacts. Keys are ASCII: letters, digits and `_-./`."""
    files = dict.fromkeys(artifacts, "")
    record = Record(name, str(settings.experiment), params=dict(params), metrics=dict(metrics), artifacts=files)
    record.save(folder, record.key)
    Tracker(settings, folder).publish(record)


def upload_folder(root: Path, uri: str | None) -> tuple[int, int]:
    """Publish every record at or below `root`. Returns how many were sent, and how many there are."""
    sent = total = 0
    for folder in reversed(folders_holding(root, RECORDS)):  # a sweep's jobs before the sweep
        tracker = Tracker(TrackingSettings(uri=uri), folder, root)
        for record in saved_records(folder):
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                sent += tracker.publish(record)
            total += 1
            if tracker.failure:
                raise InputError(f"{tracker.failure} Check it and retry.")
    if not total:
        raise InputError(f"{root} holds no finished run. Name the folder of a run or of a sweep.")
    return sent, total
