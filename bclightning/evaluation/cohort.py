"""What is evaluated: the labelled rows, and each model's predictions for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from bclightning.errors import InputError, listing
from bclightning.scoring.predictions import Predictions

ALL = "all"
MOST_SUBGROUPS = 60
_MISSING = "(missing)"


@dataclass(frozen=True)
class Cohort:
    """The labelled rows.

    Attributes:
        classes: The user's labels. Of two, the second is the positive one.
        labels: (rows,) positions in `classes`.
        groups: Whose each row is, such as a patient's identifier. A row that names none is a group of its own.
        by: The columns whose values make subgroups.
        weights: (rows,) how much each row counts.
    """

    classes: Sequence[Any]
    labels: np.ndarray
    groups: pd.Series | None = None
    by: pd.DataFrame = field(default_factory=pd.DataFrame)
    weights: np.ndarray | None = None

    def select(self, rows: np.ndarray) -> "Cohort":
        return Cohort(
            self.classes,
            self.labels[rows],
            None if self.groups is None else self.groups.iloc[rows],
            self.by.iloc[rows] if len(self.by.columns) else self.by,
            None if self.weights is None else self.weights[rows],
        )

    def group_numbers(self) -> np.ndarray:
        """(rows,) numbers from 0."""
        if self.groups is None:
            return np.arange(len(self.labels))
        codes = pd.factorize(self.groups)[0]
        return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)

    def subgroups(self) -> dict[str, dict[str, np.ndarray]]:
        """For each column of `by`, the rows of each subgroup by its name, such as site=north."""
        return {str(column): _subgroups(str(column), values) for column, values in self.by.items()}


@dataclass(frozen=True)
class ScoredModel:
    """One model's predictions for a cohort.

    Attributes:
        threshold: With two classes, the risk above which a row is flagged.
        prevalence: The class shares that its risks are for, if they are known.
        balances: Whether its loss, and its choice among more than two classes, are judged at balanced classes.
        facts: What the report says of how it was made, by heading.
    """

    predictions: Predictions
    threshold: float | None
    prevalence: Sequence[float] | None = None
    balances: bool = False
    facts: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_risks(
        cls, risks: np.ndarray, threshold: float | None, prevalence: Sequence[float] | None, balances: bool
    ) -> "ScoredModel":
        """From (rows, classes) probabilities."""
        predicted = risks.argmax(1) if threshold is None else (risks[:, 1] > threshold).astype(np.int64)
        predictions = Predictions.from_probabilities(risks, predicted)
        if balances and prevalence is not None:
            balanced = log_softmax(predictions.log_probabilities - np.log(prevalence), 1)
            predicted = balanced.argmax(1) if threshold is None else predicted
            predictions = replace(predictions, log_probabilities=balanced, predicted=predicted)
        return cls(predictions, threshold, prevalence, balances)


def without_weightless_rows(
    cohort: Cohort, models: Mapping[str, ScoredModel]
) -> tuple[Cohort, Mapping[str, ScoredModel]]:
    """A row of weight 0 is no evidence, so it is not counted either."""
    if cohort.weights is None:
        return cohort, models
    if not cohort.weights.any():
        raise InputError("All rows have the weight 0. Correct the weights, or leave them out.")
    kept = np.flatnonzero(cohort.weights)
    counted = replace(cohort, weights=cohort.weights / cohort.weights[kept].mean()).select(kept)
    return counted, {name: replace(one, predictions=one.predictions.select(kept)) for name, one in models.items()}


def one_row_for_each_group(
    cohort: Cohort, models: Mapping[str, ScoredModel], how: str
) -> tuple[Cohort, dict[str, ScoredModel]]:
    """Each group gets the "mean" or the "max" of its rows' risks. Of two classes, it is a case if any row is."""
    if how not in ("mean", "max"):
        raise InputError(f"per_group is {how!r}. Use 'mean' or 'max', for the risk that stands for a group's rows.")
    if cohort.groups is None:
        raise InputError("per_group gives each group one score, but no groups are given. Name them, or leave it out.")
    if how == "max" and len(cohort.classes) > 2:
        raise InputError(f"per_group='max' needs two classes, and there are {len(cohort.classes)}. Use 'mean'.")
    numbers = cohort.group_numbers()
    first = np.unique(numbers, return_index=True)[1]
    alike = {f"value of {str(name)!r}": pd.factorize(values)[0] for name, values in cohort.by.items()}
    if len(cohort.classes) > 2:
        alike["class"] = cohort.labels
    for what, codes in alike.items():
        if (mixed := codes != codes[first][numbers]).any():
            raise InputError(
                f"per_group needs one {what} for each group, but these have several: "
                f"{listing(cohort.groups[mixed].unique(), 5)}. Correct them, or leave per_group out."
            )

    def pooled(values: np.ndarray, rule: str) -> np.ndarray:
        return pd.DataFrame(values).groupby(numbers).agg(rule).to_numpy()

    merged = {}
    for name, model in models.items():
        risks = pooled(model.predictions.risks, how)
        if how == "max":
            risks = np.c_[1 - risks[:, 1], risks[:, 1]]
        one = ScoredModel.from_risks(risks, model.threshold, model.prevalence, model.balances)
        merged[name] = replace(one, facts=model.facts)
    weights = None if cohort.weights is None else pooled(cohort.weights, "mean")[:, 0]
    return Cohort(cohort.classes, pooled(cohort.labels, "max")[:, 0], None, cohort.select(first).by, weights), merged


def _subgroups(column: str, values: pd.Series) -> dict[str, np.ndarray]:
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MOST_SUBGROUPS:
        raise InputError(
            f"The column {column!r} of by has {len(levels):,} different values, and the most is {MOST_SUBGROUPS}. "
            "Cut it into bands, or leave it out."
        )
    names = [str(int(level) if isinstance(level, float) and level.is_integer() else level) for level in levels]
    named = np.array([*names, _MISSING], object)[codes]
    found = {f"{column}={name}": np.flatnonzero(named == name) for name in [*names, _MISSING]}
    return {name: rows for name, rows in found.items() if len(rows)}
