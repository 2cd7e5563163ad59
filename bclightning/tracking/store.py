"""Every call to an MLflow store. Each method can be repeated after an interruption, and takes plain values."""

import json
import platform
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from bclightning.errors import InputError
from bclightning.tracking.addresses import SQLITE
from bclightning.tracking.credentials import connectable, scrub
from bclightning.tracking.database import open_database
from bclightning.tracking.packaging import has_model, log_model
from bclightning.tracking.records import Record, now
from bclightning.tracking.view import VIEW_TAG, updated_view

_KEY_TAG = "bclightning.key"


class Store:
    """The MLflow store at `uri`. An SQLite file is created if it is missing."""

    def __init__(self, uri: str) -> None:
        self.client = open_database(uri) if uri.startswith(SQLITE) else MlflowClient(connectable(uri))

    def experiment(self, name: str, swept: Sequence[str]) -> tuple[str, str]:
        """The name and id of the experiment that takes the runs meant for `name`, with a view of `swept`."""
        found = self.client.get_experiment_by_name(name)
        if found is None:
            tags = {"mlflow.experimentKind": "custom_model_development", VIEW_TAG: updated_view(None, swept)}
            try:
                return name, str(self.client.create_experiment(name, tags=tags))
            except MlflowException:  # another process was first
                if (found := self.client.get_experiment_by_name(name)) is None:
                    raise
        if found.lifecycle_stage != "active":  # a deleted experiment keeps its name and takes no runs
            return self.experiment(f"{name} (new)", swept)
        if view := updated_view(found.tags.get(VIEW_TAG), swept):
            with suppress(MlflowException):  # one may be allowed to add runs, and nothing else
                self.client.set_experiment_tag(found.experiment_id, VIEW_TAG, view)
        return name, str(found.experiment_id)

    def start(self, experiment_id: str, record: Record, lock_folder: Path) -> tuple[str, bool]:
        """The id of the record's run, and whether it is finished already. An unfinished attempt is replaced."""
        if record.is_sweep:
            return self._lasting_run(experiment_id, record.name, record.key, lock_folder), False
        for earlier in self._find(experiment_id, record.key):
            if earlier.info.status == "FINISHED":
                return str(earlier.info.run_id), True
            self.client.delete_run(earlier.info.run_id)
        tags = {_KEY_TAG: record.key, "mlflow.source.name": "bclightning"}
        if parent := record.parent:
            tags["mlflow.parentRunId"] = self._lasting_run(experiment_id, parent["name"], parent["key"], lock_folder)
        return str(self.client.create_run(experiment_id, record.start, tags, record.name).info.run_id), False

    def send(self, run_id: str, record: Record, results: bool) -> None:
        """In one batch: the record's settings and curves, and its results if asked."""
        params = [Param(name, scrub(str(value))[:6000]) for name, value in record.params.items()]
        metrics = [
            Metric(name, value, now(), int(epoch["epoch"]))
            for epoch in record.history
            for name, value in epoch.items()
            if name != "epoch" and value is not None
        ]
        tags = []
        if results:
            known = {name: value for name, value in record.metrics.items() if value is not None and value == value}
            metrics += [Metric(name, value, now(), 0) for name, value in known.items()]
            tags = [RunTag(*tag) for tag in (_versions() | record.tags).items()]
        self.client.log_batch(run_id, metrics, params, tags)
        if (results or "n_train" in record.params) and (dataset := _dataset(record)):
            self._log_dataset(run_id, dataset)

    def finish(self, run_id: str, record: Record, folder: Path) -> None:
        for name, target in record.artifacts.items():
            self.client.log_artifact(run_id, str(folder / name), target or None)
        if record.model:
            log_model(self.client, run_id, folder / record.model)
        self.end(run_id, record.status, record.end)

    def add_model(self, run_id: str, folder: Path) -> bool:
        """Give a finished run its model, and say whether it lacked one."""
        if lacked := not has_model(self.client, run_id):
            log_model(self.client, run_id, folder)
        return lacked

    def end(self, run_id: str, status: str, time: int | None = None) -> None:
        self.client.set_terminated(run_id, status, time)

    def _log_dataset(self, run_id: str, dataset: Dataset) -> None:
        """An experiment's runs share one record of a data set, which MLflow looks for and then adds, with no lock."""
        inputs = [DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])]
        try:
            self.client.log_inputs(run_id, inputs)
        except MlflowException:  # another process added it between the two, and it is found now
            self.client.log_inputs(run_id, inputs)

    def _find(self, experiment_id: str, key: str) -> list[Run]:
        if not key.replace("-", "").replace("_", "").isalnum():
            raise InputError(f"The run key {key!r} is damaged.")
        return list(self.client.search_runs([experiment_id], f"tags.`{_KEY_TAG}` = '{key}'"))

    def _lasting_run(self, experiment_id: str, name: str, key: str, lock_folder: Path) -> str:
        """A sweep's run, made by whichever job needs it first."""
        with FileLock(lock_folder / ".tracking.lock"):
            found = self._find(experiment_id, key)
            run = found[0] if found else self.client.create_run(experiment_id, tags={_KEY_TAG: key}, run_name=name)
        return str(run.info.run_id)


def _dataset(record: Record) -> Dataset | None:
    """Its name, digest and size. No row and no column name leaves the machine this way."""
    name = record.params.get("dataset")
    digest = record.params.get("data_digest", record.params.get("data_fingerprint"))  # all that earlier releases kept
    if name is None or not digest:
        return None
    rows = sum(int(record.params.get(f"n_{part}", 0)) for part in ("train", "val", "test"))
    profile = json.dumps({"num_rows": rows}) if rows else None
    return Dataset(str(name)[:500], str(digest)[:36], "code", json.dumps({"tags": {}}), profile=profile)


@cache
def _versions() -> dict[str, str]:
    versions = {"version.python": platform.python_version()}
    for package in ("bclightning", "torch", "lightning", "hydra-core", "mlflow", "scikit-learn", "numpy"):
        try:
            versions[f"version.{package}"] = version(package)
        except PackageNotFoundError:
            versions[f"version.{package}"] = "not installed"
    return versions
