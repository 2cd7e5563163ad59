"""A job as MLflow records: one run for each method."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bclightning.files import read_json
from bclightning.jobs.job import JobResult
from bclightning.jobs.partitions import Partition
from bclightning.jobs.store.folder import SWEEP_FILE, JobFolder
from bclightning.settings.stored import effective, flatten
from bclightning.settings.tracking import TrackingSettings
from bclightning.tracking.records import Record, now, saved_records


class JobRuns:
    def __init__(self, folder: JobFolder, settings: TrackingSettings) -> None:
        self.folder, self.settings = folder, settings
        self.records: dict[str, Record] = {}

    def start(self, inputs: Partition, methods: Sequence[str]) -> None:
        folder, state, dataset = self.folder, self.folder.state(), inputs.loaded.name
        flat = flatten(effective(folder.config))
        params = {re.sub(r"[^\w.-]", "_", key, flags=re.ASCII): value for key, value in flat.items()}
        params |= {"dataset": dataset, "generator": folder.generator, "data_fingerprint": state["fingerprint"]}
        for order, method in enumerate(methods):
            self.records[method] = Record(
                f"{method} | {folder.name} | {dataset}",
                str(self.settings.experiment),
                f"{state['key']}-{method}",
                params | _sizes(inputs) | {"method": method},
                parent=None if folder.sweep is None else read_json(folder.sweep / SWEEP_FILE),
                start=now() + order,  # MLflow lists runs by their start
            )

    def finish(self, outcome: JobResult) -> None:
        """Write the records into the job's folder, from where a tracker sends them."""
        verdict, single = outcome.verdict, self.folder.sweep is None
        for row in outcome.evaluation.rows:
            method = row["method"]
            record = self.records[method]
            record.history, record.metrics = outcome.contenders[method].history, _metrics(row)
            record.tags = {
                "verdict": verdict.text,
                "runaway": str(row["runaway"]),
                "chosen": str(method == verdict.chosen),
            }
            record.tags["mlflow.note.content"] = f"{verdict.text} {outcome.inputs.loaded.notice}".strip()
            record.artifacts = dict.fromkeys(["config.yaml", "results.csv", *(["report.html"] if single else [])], "")
            record.model = self._model(record)
            record.end = max(now(), record.start)
            record.save(self.folder.path, method)

    def finished(self) -> list[Record]:
        """The stored records, with the experiment and the model that the tracking settings ask for now."""
        return [
            replace(record, experiment=str(self.settings.experiment), model=self._model(record))
            for record in saved_records(self.folder.path)
        ]

    def _model(self, record: Record) -> str | None:
        wanted = self.folder.sweep is None if self.settings.log_model is None else self.settings.log_model
        model = f"models/{record.params['method']}"
        return model if wanted and record.tags["chosen"] == "True" and (self.folder.path / model).is_dir() else None


def _sizes(inputs: Partition) -> dict[str, int]:
    data = inputs.augmentation
    rarest = data.counts.index(min(data.counts))
    sizes = {f"n_{part}": len(rows) for part, rows in inputs.split._asdict().items()}
    sizes |= {"n0": max(data.counts), "n1": min(data.counts), "n1_synthetic": sum(data.synthetic_counts.values())}
    sizes |= {"n0_generation": data.generation_size(rarest), "n0_synthetic": data.synthetic_majority(rarest)}
    return sizes | {"n0_correction": sizes["n0"] - sizes["n0_generation"]}


def _metrics(row: dict[str, Any]) -> dict[str, float | None]:
    """The UI lists metrics alphabetically and shows six at once, so no prefix may come before "test"."""
    return {
        name.replace("test_", "test/", 1) if name.startswith("test_") else f"validated/{name}": value
        for name, value in row.items()
        if name not in ("method", "runaway")
    }
