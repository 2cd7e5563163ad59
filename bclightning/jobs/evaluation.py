"""Scoring a job's models: their bias on training and validation rows, then the test rows, once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from bclightning.jobs.fitted import FittedMethod
from bclightning.jobs.partitions import Partition
from bclightning.objective import sample_losses
from bclightning.rows import CHUNK_VALUES, Labelled
from bclightning.scoring.metrics import classification_metrics
from bclightning.scoring.selection import Estimate, balanced_mean
from bclightning.settings.job import JobSettings
from bclightning.synthesis import diagnostics
from bclightning.synthesis.diagnostics import RowPair

_DEFAULT_CAP = 4.0


@dataclass(frozen=True)
class Evaluation:
    rows: list[dict[str, Any]]
    """One for each method, as in results.csv."""
    test_logits: dict[str, Tensor]
    """For balanced classes."""
    majority: dict[str, list[RowPair]]
    """For each method, the rows behind its Δ̂₀."""
    minority: list[RowPair]
    decision: dict[str, Any] | None
    """With two classes, what the chosen model's threshold does on the test rows."""


def evaluate(
    inputs: Partition, settings: JobSettings, contenders: Mapping[str, FittedMethod], chosen: str
) -> Evaluation:
    data, guards, validation = inputs.augmentation, settings.guards, inputs.validation
    most_rows = int(np.clip(CHUNK_VALUES // inputs.features.shape[1], 2000, 20_000))
    kinds = {guards.blocks_for(method) for method in contenders}
    by_kind = {kind: diagnostics.majority_comparisons(data, kind, most_rows) for kind in kinds}
    majority = {method: by_kind[guards.blocks_for(method)] for method in contenders}
    minority = diagnostics.minority_comparisons(data, most_rows) if any(by_kind.values()) else []
    # The validation minority is new to the model too, so its Δ̂₁ also holds the model's overfitting.
    unseen = [_with_real(side, validation) for side in minority]
    rows, test_logits = [], {}
    for method, one in contenders.items():
        predict = diagnostics.memoised(one.as_trained)
        bias = diagnostics.diagnose(predict, majority[method], minority, guards.loss_cap or _DEFAULT_CAP)
        bias["delta1_validation"], bias["delta1_validation_se"] = diagnostics.discrepancy(predict, unseen)
        test_logits[method] = one.model.balanced_logits(inputs.test.values)
        tested, uncalibrated = _tested(inputs, one, test_logits[method], settings.f_beta)
        leading = {name: tested[name] for name in ("test_balanced_bce", "test_roc_auc")} | {"delta0": math.nan}
        epoch = math.nan if one.best_epoch is None else one.best_epoch
        kept = {"strength": one.strength, "best_epoch": epoch, "runaway": one.runaway}
        last = {"val_balanced_bce": one.loss, "test_uncalibrated_balanced_bce": uncalibrated}
        last["threshold"] = math.nan if one.model.threshold is None else one.model.threshold
        rows.append({"method": method} | leading | tested | bias | kept | last)
    return Evaluation(rows, test_logits, majority, minority, _decision(inputs, contenders[chosen], test_logits[chosen]))


def _with_real(side: RowPair, rows: Labelled) -> RowPair:
    own = rows.labels == side.label
    return side._replace(real=rows.values[own], real_weights=None if rows.weights is None else rows.weights[own])


def _tested(inputs: Partition, one: FittedMethod, balanced: Tensor, beta: float) -> tuple[dict[str, float], float]:
    _, labels, weights = inputs.test

    def loss(logits: Tensor) -> Estimate:
        return balanced_mean(sample_losses(logits, labels), labels, weights)

    predicted = one.model.decide(balanced)
    metrics = classification_metrics(one.scored(balanced), labels, beta=beta, weights=weights, predicted=predicted)
    metrics["balanced_bce_se"] = loss(one.scored(balanced)).std_error
    metrics["shifted_balanced_bce"] = loss(balanced).value
    uncalibrated = loss(one.scored(one.calibration.undo(balanced))).value
    return {f"test_{name}": value for name, value in metrics.items()}, uncalibrated


def _decision(inputs: Partition, one: FittedMethod, balanced: Tensor) -> dict[str, Any] | None:
    if one.model.threshold is None:
        return None
    flagged, positive = one.model.decide(balanced) == 1, inputs.test.labels == 1
    return {
        "threshold": one.model.threshold,
        "note": "" if one.threshold is None else one.threshold.note,
        "met": one.threshold is None or one.threshold.met,
        "label": str(inputs.loaded.classes[1]),
        "caught": int((flagged & positive).sum()),
        "missed": int((~flagged & positive).sum()),
        "false_alarms": int((flagged & ~positive).sum()),
        "rows": len(positive),
    }
