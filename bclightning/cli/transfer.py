"""The work of `python -m bclightning.transfer`."""

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from bclightning.cli.analysis import Analysis
from bclightning.cli.config import built, typed
from bclightning.cli.terminal import progress, say, show_table
from bclightning.data.tables import read_labels
from bclightning.data.tables.values import as_levels, name_cells
from bclightning.errors import InputError
from bclightning.estimator.classifier import BiasCorrectedClassifier
from bclightning.generators import SMOTE
from bclightning.multitask import SharedSubspace, leave_one_task_out
from bclightning.scoring.estimates import interval
from bclightning.settings.commands import TransferSettings

_COLUMNS = {
    "rank": "{rank}",
    "BCE alone": "{alone_balanced_bce:.3f}",
    "BCE transfer": "{transfer_balanced_bce:.3f}",
    "improvement (95% interval)": "{improvement:+.3f} ({ci_low:+.3f} to {ci_high:+.3f})",
    "wins": "{wins:.0f} of {tasks:.0f}",
    "AUC alone": "{alone_roc_auc:.3f}",
    "AUC transfer": "{transfer_roc_auc:.3f}",
}


def evaluate_transfer(config: DictConfig) -> None:
    settings = built(typed(TransferSettings, config), "generator")
    analysis = Analysis(settings, config, "transfer")
    generator = settings.generator
    if type(generator) is SMOTE and generator.k == SMOTE().k:
        generator = "smote"  # by name, a small task may lower k
    table = analysis.read("task", "target")
    task, target = (column for _, column in table.roles.items())
    labels = read_labels(target)
    data = table.features, np.array([str(name) for name in labels.names])[labels.codes], _task_names(task)
    results = []
    directions = []
    metrics = {}
    with progress("Methods", len(settings.methods)) as advance:
        for method in settings.methods:
            classifier = BiasCorrectedClassifier(
                generator, settings.rho, method, settings.l2, random_state=settings.seed
            )
            classifier.set_params(calibrate=settings.calibrate, one_hot_groups=table.one_hot_groups)
            subspace = SharedSubspace(classifier, settings.rank, settings.max_rank)
            scores = leave_one_task_out(*data, subspace, settings.folds, settings.seed)
            results += [analysis.params(method) | row for row in scores.to_dict("records")]
            directions += [
                {"method": method, "direction": number, "feature": name, "coefficient": value}
                for number, component in enumerate(subspace.fit(*data).components_, start=1)
                for name, value in zip(table.feature_names, component, strict=True)
            ]
            metrics[method] = {"rank": subspace.rank_} | _summary(scores)
            advance(len(metrics))
    show_table(
        "Each task as a new one: fitted alone, and in the subspace of the others",
        ["method", *_COLUMNS],
        [[method, *(cell.format_map(values) for cell in _COLUMNS.values())] for method, values in metrics.items()],
    )
    say("BCE is balanced and held out. A positive improvement favours transfer; its interval is over tasks.")
    files = {"results.csv": pd.DataFrame(results), "subspace.csv": pd.DataFrame(directions)}
    analysis.finish(files, metrics)


def _task_names(column: pd.Series) -> np.ndarray:
    codes, _, names = as_levels(column)
    if (missing := codes < 0).any():
        raise InputError(
            f"The task column {column.name!r} is empty in {missing.sum():,} of {len(codes):,} rows: "
            f"{name_cells(column, missing)}. Fill them in or remove those rows."
        )
    return np.array(names)[codes]


def _summary(scores: pd.DataFrame) -> dict[str, float]:
    gains = scores["alone_balanced_bce"] - scores["transfer_balanced_bce"]
    gain, low, high = interval(gains)
    paired = {"improvement": gain, "ci_low": low, "ci_high": high, "wins": (gains > 0).sum(), "tasks": len(gains)}
    means = scores.filter(regex="^(alone|transfer)_").mean().to_dict()
    return {name: float(value) for name, value in (means | paired).items()}
