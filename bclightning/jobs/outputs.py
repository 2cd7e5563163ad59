"""What a finished job leaves in its folder and prints."""

import math
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

from bclightning.cli.terminal import say, show_table
from bclightning.data.tables.saving import save_csv
from bclightning.files import write_bytes, write_json
from bclightning.jobs.contenders import Trained
from bclightning.jobs.evaluation import Evaluation
from bclightning.jobs.folder import Job, class_count
from bclightning.jobs.inputs import Inputs
from bclightning.seeding import derive_seed, make_rng


def write_outputs(job: Job, inputs: Inputs, trained: dict[str, Trained], evaluation: Evaluation) -> None:
    first = None
    for method, head in trained.items():
        head.model.save(job.folder / "models" / method, encoder_from=first)
        first = first or job.folder / "models" / method
    write_bytes(job.folder / "config.yaml", OmegaConf.to_yaml(job.settings).encode())
    write_json(job.folder / "curves.json", evaluation.curves)
    save_csv(_test_predictions(inputs, trained), job.folder / "predictions.csv")
    if job.settings["export_synthetic"]:
        save_csv(_synthetic_rows(inputs, job.settings["export_synthetic"]), job.folder / "synthetic.csv")
    save_csv(pd.DataFrame(evaluation.rows), job.folder / "results.csv")


def show_results(job: Job) -> None:
    state, results = job.state(), pd.read_csv(job.folder / "results.csv")
    rows = [
        [
            row["method"],
            _with_error(row["test_balanced_bce"], row["test_balanced_bce_se"]),
            f"{row['test_roc_auc']:.3f}",
            f"{row['test_recall']:.3f}",
            _with_error(row["delta0"], row["delta0_se"]),
            _note(row, state),
        ]
        for row in results.to_dict("records")
    ]
    header = ["method", "balanced BCE", "ROC-AUC", "recall", "delta0", ""]
    guess = f"guessing scores {math.log(class_count(state)):.3f}"
    show_table(f"dataset={state['dataset']} {job.name}: test results ± SE ({guess})", header, rows)
    say(f"Verdict on validation rows: {state['verdict']}", "bold")
    if state["notice"]:
        say(state["notice"], "yellow")


def _with_error(value: float, std_error: float) -> str:
    return "" if math.isnan(value) else f"{value:.3f} ± {std_error:.3f}"


def _note(row: dict[Any, Any], state: dict[str, Any]) -> str:
    if row["runaway"]:
        return "ran away"
    notes = {"raw": f"shifted: {row['test_shifted_balanced_bce']:.3f}", "bc": f"strength {row['strength']:g}"}
    return str((notes | {"auto": state.get("auto", "")}).get(row["method"], ""))


def _test_predictions(inputs: Inputs, trained: dict[str, Trained]) -> pd.DataFrame:
    loaded, test = inputs.loaded, inputs.data.split.test
    columns: dict[str, Any] = {"row": test + 1}
    if loaded.identifiers is not None:
        columns["id"] = np.asarray(loaded.identifiers)[test]
    columns["label"] = pd.Series(list(loaded.classes)).to_numpy()[loaded.labels[test]]
    features = inputs.features[test]
    scores = {
        f"score_balanced_{method}": one.model.predict(features)["score_balanced"] for method, one in trained.items()
    }
    return pd.DataFrame(columns | scores)


def _synthetic_rows(inputs: Inputs, count: int) -> pd.DataFrame:
    """In the user's own columns and units."""
    data, loaded, table = inputs.data.augmentation, inputs.loaded, inputs.preprocessing.table
    assert table is not None
    assert isinstance(loaded.rows, pd.DataFrame)
    parts = []
    for label in data.synthetic_counts or set(range(len(data.counts))) - {data.majority}:
        seed = derive_seed(data.seed, "export", label)
        rows = data.minority_source(label).draw(count, make_rng(data.rows.device, seed))
        real = loaded.rows.iloc[inputs.data.split.train[data.members[label].cpu().numpy()]]
        parts.append(table.decode(rows.cpu().numpy(), real, seed).assign(**{loaded.target: loaded.classes[label]}))
    frame, marker = pd.concat(parts), "synthetic"
    while marker in frame:
        marker += "_"
    return frame.assign(**{marker: True})
