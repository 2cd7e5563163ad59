"""Every figure of an evaluation: each metric, for each model, subgroup and class, on one set of resamples."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bclightning.evaluation.cohort import Cohort, ScoredModel
from bclightning.scoring.estimates import Interval
from bclightning.scoring.intervals import difference_interval, draw_resamples, metric_interval
from bclightning.scoring.metrics import METRICS, NEED_TWO_CLASSES, Scores
from bclightning.scoring.resampled import Cases

LEADING = {
    "roc_auc": "AUC",
    "average_precision": "Average precision",
    "balanced_bce": "Balanced loss",
    "brier": "Brier score",
    "recall": "Sensitivity",
    "specificity": "Specificity",
    "precision": "PPV",
    "npv": "NPV",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
}
"""The metrics that are printed, and given for each class, with their titles."""

TIERS = ("many", "medium", "few")


class Key(NamedTuple):
    """What one figure is of, as metrics.csv names it."""

    model: str
    subgroup: str
    metric: str


def difference_name(model: str, reference: str) -> str:
    return f"{model} - {reference}"


def class_suffix(label: object) -> str:
    return f"[{label}]"


def tiers(cohort: Cohort, model: ScoredModel) -> dict[str, list[int]]:
    """The classes in thirds, by their shares in training if those are known, and else by their rows here."""
    if len(cohort.classes) == 2:
        return {}
    counted = np.bincount(cohort.labels, minlength=len(cohort.classes))
    order = np.argsort(-np.asarray(counted if model.prevalence is None else model.prevalence), kind="stable")
    return {name: part.tolist() for name, part in zip(TIERS, np.array_split(order, len(TIERS)), strict=True)}


def measure(
    cohort: Cohort,
    models: Mapping[str, ScoredModel],
    subgroups: Mapping[str, np.ndarray],
    resamples: int,
    seed: int,
    beta: float,
) -> dict[Key, Interval]:
    """In the order of metrics.csv: the models, and then each later one's difference from the first."""
    units, counts = draw_resamples(cohort.group_numbers(), resamples, seed)
    weights = np.ones(len(units)) if cohort.weights is None else cohort.weights
    cases = Cases(cohort.labels, weights, units, len(counts))
    first, *others = models
    wanted = list(_wanted(cohort.classes, tiers(cohort, models[first])))
    figures = {}
    for subgroup, rows in subgroups.items():
        reference = None
        for name, model in models.items():
            predictions = model.predictions if len(rows) == len(units) else model.predictions.select(rows)
            scores = Scores(predictions, cases.select(rows), counts, beta=beta)
            for title, metric, whose in wanted:
                among = [] if title in NEED_TWO_CLASSES and len(scores.present) < 2 else whose
                figures[Key(name, subgroup, title)] = metric_interval(scores, metric, among)
                if reference is not None:
                    key = Key(difference_name(name, first), subgroup, title)
                    figures[key] = difference_interval(scores, reference, metric, among)
            reference = reference or scores
    order = [*models, *(difference_name(name, first) for name in others)]
    return dict(sorted(figures.items(), key=lambda item: order.index(item[0].model)))


def _wanted(
    classes: Sequence[object], thirds: Mapping[str, list[int]]
) -> Iterator[tuple[str, str, Sequence[int] | None]]:
    """Each figure's name in metrics.csv, its metric, and the classes that it is of."""
    for metric in [*LEADING, *(name for name in METRICS if name not in LEADING)]:
        yield metric, metric, None
    parts = {f"_{name}": among for name, among in thirds.items()}
    if len(classes) > 2:
        parts |= {class_suffix(label): [place] for place, label in enumerate(classes)}
    for suffix, among in parts.items():
        for metric in LEADING:
            yield metric + suffix, metric, among
