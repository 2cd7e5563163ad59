"""A job as MLflow records: one run for each method."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bclightning.files import read_json
from bclightning.jobs.context import History, Overview
from bclightning.jobs.result import JobResult
from bclightning.jobs.store.folder import SWEEP_FILE, JobFolder, uses_generator
from bclightning.settings.stored import digest, effective, flatten
from bclightning.settings.tracking import TrackingSettings
from bclightning.tracking.records import Record, now, saved_records

ENCODER = "encoder"

_LONGEST_NAME = 250


class JobRuns:
    """The records of a job's methods, from the first epoch of training to the results."""

    def __init__(self, folder: JobFolder, settings: TrackingSettings, methods: Sequence[str]) -> None:
        self.folder = folder
        self.settings = settings
        self.methods = methods
        self._sizes: dict[str, int] = {}
        self._histories: dict[str, History] = {}
        self._start = now()

    def start(self, overview: Overview) -> None:
        self._sizes = dict(overview.sizes)

    def progress(self, name: str, history: History) -> list[Record]:
        """Take in a network's curves so far, and return the records that show them.

        Args:
            name: A method, or "encoder" for the one that all methods share. Further words, as in "bc fold 2", set
                these curves apart from the method's own.
        """
        self._histories[name] = list(history)
        return [self._record(method) for method in self.methods if name.split()[0].lower() in (method, ENCODER)]

    def finish(self, result: JobResult) -> None:
        """Write the records into the job's folder, from where a tracker sends them."""
        verdict = result.verdict
        files = [name for name in ("config.yaml", "results.csv", "test_sets.csv") if (self.folder.path / name).exists()]
        if self.folder.sweep is None:
            files.append("report.html")
        for row in result.rows:
            method = row["method"]
            self._histories[method] = result.history(method)
            record = self._record(method)
            record.metrics = _metrics(row)
            record.tags = {
                "verdict": verdict.text,
                "runaway": str(row["runaway"]),
                "chosen": str(method == verdict.chosen),
            }
            record.tags["mlflow.note.content"] = f"{verdict.text} {result.partition.loaded.notice}".strip()
            record.artifacts = dict.fromkeys(files, "")
            record.model = self._model(record)
            record.end = max(now(), record.start)
            record.save(self.folder.path, method)

    def finished(self) -> list[Record]:
        """The stored records, with the experiment, the model and the swept settings that the command asks for now."""
        return [
            replace(
                record,
                experiment=str(self.settings.experiment),
                model=self._model(record),
                swept=[key for key in map(_parameter, self.folder.swept) if key in record.params],
            )
            for record in saved_records(self.folder.path)
        ]

    def _record(self, method: str) -> Record:
        folder = self.folder
        state = folder.state()
        settings = {**folder.swept, **flatten(effective(folder.config))}
        params = {_parameter(key): value for key, value in settings.items()}
        params |= {"dataset": state["dataset"], "generator": folder.generator, "data_fingerprint": state["fingerprint"]}
        params["data_digest"] = state.get("data_digest", state["fingerprint"])
        return Record(
            self._name(method, state["dataset"]),
            str(self.settings.experiment),
            f"{state['key']}-{method}",
            params | self._sizes | {"method": method},
            history=self._curves(method),
            parent=None if folder.sweep is None else read_json(folder.sweep / SWEEP_FILE),
            swept=[_parameter(key) for key in folder.swept],
            start=self._start + self.methods.index(method),  # MLflow lists runs by their start
        )

    def _name(self, method: str, dataset: str) -> str:
        """A fine-tuned method that makes no synthetic rows is named by the generator only where a sweep varies it."""
        config = self.folder.config
        own = self.folder.name
        named = {"generator", "rho", "seed"}
        if not uses_generator(config, [method]):
            own = f"seed={config['seed']}"
            named = {"seed"}
        swept = [f"{key}={value}" for key, value in self.folder.swept.items() if key not in named]
        name = f"{method} | {' '.join([*swept, own])} | {dataset}"
        if len(name) > _LONGEST_NAME:
            name = f"{name[: _LONGEST_NAME - 12]}... {digest(self.folder.config)}"
        return name

    def _curves(self, method: str) -> History:
        """The method's `train/loss`, beside such as `train/encoder/loss` and `train/fold_2/loss`."""
        curves = []
        for name, history in self._histories.items():
            owner, *words = name.split()
            if owner.lower() == ENCODER:
                words.insert(0, ENCODER)
            elif owner != method:
                continue
            infix = f"/{_parameter('_'.join(words))}/" if words else "/"
            curves += [{key.replace("/", infix, 1): value for key, value in epoch.items()} for epoch in history]
        return curves

    def _model(self, record: Record) -> str | None:
        wanted = self.folder.sweep is None if self.settings.log_model is None else self.settings.log_model
        model = f"models/{record.params['method']}"
        return model if wanted and record.tags["chosen"] == "True" and (self.folder.path / model).is_dir() else None


def _parameter(key: str) -> str:
    return re.sub(r"[^\w.-]", "_", key, flags=re.ASCII)


def _metrics(row: dict[str, Any]) -> dict[str, float | None]:
    """The UI lists metrics alphabetically and shows six at once, so no prefix may come before "test"."""
    return {
        name.replace("test_", "test/", 1) if name.startswith("test_") else f"validated/{name}": value
        for name, value in row.items()
        if name not in ("method", "runaway")
    }
