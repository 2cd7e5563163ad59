"""What a finished job leaves in its folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bclightning.data.tables.saving import save_csv
from bclightning.files import write_json
from bclightning.jobs.job import JobResult
from bclightning.jobs.partitions import Partition
from bclightning.seeding import derive_seed, make_rng


def write_outputs(folder: Path, outcome: JobResult, generator: str, export_synthetic: int) -> None:
    first = None
    for method, one in outcome.contenders.items():
        one.model.save(folder / "models" / method, encoder_from=first)
        first = first or folder / "models" / method
    write_json(folder / "curves.json", outcome.curves())
    save_csv(_test_predictions(outcome), folder / "predictions.csv")
    if export_synthetic:
        save_csv(_synthetic_rows(outcome.inputs, export_synthetic), folder / "synthetic.csv")
    save_csv(outcome.table(generator), folder / "results.csv")


def _test_predictions(outcome: JobResult) -> pd.DataFrame:
    loaded, test = outcome.inputs.loaded, outcome.inputs.split.test
    columns: dict[str, Any] = {"row": test + 1}
    if loaded.identifiers is not None:
        columns["id"] = np.asarray(loaded.identifiers)[test]
    columns["label"] = pd.Series(list(loaded.classes)).to_numpy()[loaded.labels[test]]
    for method, logits in outcome.evaluation.test_logits.items():
        columns[f"score_balanced_{method}"] = outcome.contenders[method].model.scores(logits)["score_balanced"]
    return pd.DataFrame(columns)


def _synthetic_rows(inputs: Partition, count: int) -> pd.DataFrame:
    """In the user's own columns and units."""
    data, loaded, table = inputs.augmentation, inputs.loaded, inputs.preprocessing.table
    assert table is not None
    assert isinstance(loaded.rows, pd.DataFrame)
    parts = []
    for label in data.synthetic_counts or set(range(len(data.counts))) - {data.majority}:
        seed = derive_seed(data.seed, "export", label)
        rows = data.minority_source(label).draw(count, make_rng(data.rows.device, seed))
        real = loaded.rows.iloc[inputs.split.train[data.members[label].cpu().numpy()]]
        parts.append(
            table.decode(rows[:, : len(table.feature_names)].cpu().numpy(), real, seed).assign(
                **{loaded.target: loaded.classes[label]}
            )
        )
    frame, marker = pd.concat(parts), "synthetic"
    while marker in frame:
        marker += "_"
    return frame.assign(**{marker: True})
