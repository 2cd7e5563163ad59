"""What a finished job leaves in its folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bclightning.data.tables.saving import save_csv
from bclightning.files import write_json
from bclightning.jobs.encoded import Encoded
from bclightning.jobs.result import JobResult
from bclightning.jobs.store.seen import save_seen
from bclightning.seeding import derive_seed, make_rng


def write_outputs(folder: Path, result: JobResult, generator: str, export_synthetic: int) -> None:
    _save_models(folder / "models", result)
    save_seen(folder, result)
    write_json(folder / "curves.json", result.curves())
    save_csv(predictions_table(result), folder / "predictions.csv")
    if export_synthetic:
        save_csv(
            _synthetic_rows(result.fitted[result.verdict.chosen].encoded, export_synthetic), folder / "synthetic.csv"
        )
    if result.test_sets:
        save_csv(result.test_set_table(), folder / "test_sets.csv")
    save_csv(result.table(generator), folder / "results.csv")


def _save_models(folder: Path, result: JobResult) -> None:
    """Only models that hold the very same encoder may share its file."""
    first_with: dict[int, Path] = {}
    for method, fitted in result.fitted.items():
        encoder = id(fitted.model.preprocessing)
        fitted.model.save(folder / method, encoder_from=first_with.get(encoder))
        first_with.setdefault(encoder, folder / method)


def predictions_table(result: JobResult) -> pd.DataFrame:
    """predictions.csv. Scores are those of the positive class; with more classes, of the predicted one."""
    loaded = result.partition.loaded
    rows = result.tested.rows
    names = pd.Series(list(loaded.classes)).to_numpy()
    columns: dict[str, Any] = {"row": rows + 1}
    if loaded.identifiers is not None:
        columns["id"] = np.asarray(loaded.identifiers)[rows]
    columns["label"] = names[loaded.labels[rows]]
    later: dict[str, Any] = {}
    for method, scores in result.tested.scores.items():
        predicted = scores.predicted.numpy()
        shown = np.arange(len(rows)), 1 if len(names) == 2 else predicted
        columns[f"score_balanced_{method}"] = scores.balanced.softmax(1).numpy()[shown]
        later[f"probability_{method}"] = scores.risk.softmax(1).numpy()[shown]
        later[f"prediction_{method}"] = names[predicted]
    if loaded.groups is not None:
        columns["group"] = (loaded.groups if loaded.written_groups is None else loaded.written_groups)[rows]
    if result.folds is not None:
        columns["fold"] = result.folds[rows]
    if result.test_sets:
        columns["test_set"] = np.empty(len(rows), dtype=object)
        for name, own in result.partition.test_sets.items():
            columns["test_set"][np.isin(rows, own)] = name
    return pd.DataFrame(columns | later)


def _synthetic_rows(encoded: Encoded, count: int) -> pd.DataFrame:
    """In the user's own columns and units."""
    data = encoded.augmentation
    loaded = encoded.partition.loaded
    table = encoded.preprocessing.table
    assert table is not None
    assert isinstance(loaded.rows, pd.DataFrame)
    parts = []
    for label in data.synthetic_counts or set(range(len(data.counts))) - {data.majority}:
        seed = derive_seed(data.seed, "export", label)
        rows = data.minority_source(label).draw(count, make_rng(data.rows.device, seed))
        real = loaded.rows.iloc[encoded.partition.split.train[data.members[label].cpu().numpy()]]
        decoded = table.decode(rows[:, : len(table.feature_names)].cpu().numpy(), real, seed)
        parts.append(decoded.assign(**{loaded.target: loaded.classes[label]}))
    frame = pd.concat(parts)
    marker = "synthetic"
    while marker in frame:
        marker += "_"
    return frame.assign(**{marker: True})
