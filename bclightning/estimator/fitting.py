"""The one entry point of the full-batch methods, for the job and the estimator alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bclightning.estimator.auto import CENTRES, blend
from bclightning.estimator.linear import Labelled
from bclightning.estimator.scaling import Scaling
from bclightning.estimator.solver import linear_logits
from bclightning.estimator.tuning import Problem, tune
from bclightning.losses import class_logits
from bclightning.models.heads import linear_head
from bclightning.scoring.calibration import Calibration, fit_calibration

__all__ = ["CENTRES", "Fitted", "HeldOut", "Labelled", "Problem", "fit_heads"]


class HeldOut(NamedTuple):
    """Calibrated (rows, classes) logits of rows that the model did not train on."""

    logits: Tensor
    labels: Tensor
    weights: Tensor | None = None


@dataclass(frozen=True)
class Fitted:
    head: nn.Sequential
    """Rows as the caller has them in, logits for balanced classes out (one for two classes), calibrated."""
    coefficients: Tensor
    """The head's linear part: (features + 1, outputs) in float64 and the caller's units, the intercept last."""
    calibration: Calibration = field(default_factory=Calibration)
    held_out: HeldOut | None = None
    l2: float = math.nan
    strength: float = math.nan
    delta0: float = math.nan
    runaway: bool = False
    shares: Mapping[str, float] = field(default_factory=dict)
    synthetic_gain: float = math.nan


def fit_heads(
    problem: Problem,
    methods: Sequence[str],
    *,
    l2: float | None = None,
    calibrate: bool = True,
    use_folds: bool = True,
    centres: int = CENTRES,
    private: bool = False,
    hold_out: bool = False,
) -> dict[str, Fitted]:
    """Fit each method on `problem.train`."""
    scaling, rows = Scaling.fit(problem.train.rows, problem.synthesis.one_hot_groups)
    validation = problem.validation and problem.validation._replace(rows=scaling(problem.validation.rows, rows.dtype))
    problem = replace(problem, train=problem.train._replace(rows=rows), validation=validation)
    fitted = {}
    for method in methods:
        model = blend(problem, l2, 0, use_folds) if method == "auto" else tune(problem, method, l2)
        coefficients, calibration, held_out = model.coefficients, Calibration(), None
        parts = [] if validation is None else [(coefficients, validation)]
        if validation is None and use_folds:
            setting = ("weighted", 0.01, 0.0) if method == "auto" else (method, model.l2, model.strength)
            parts = [(problem.fits(setting[0], k).fit(*setting[1:]).coefficients, r) for k, r in problem.folds()]
        if parts:
            logits = torch.cat([class_logits(linear_logits(r.rows, c)).double() for c, r in parts])
            labels = torch.cat([r.labels for _, r in parts])
            calibration = fit_calibration(logits, labels) if calibrate else calibration
            held_out = HeldOut(calibration.apply(logits), labels)
        coefficients = coefficients * calibration.scale
        coefficients[-1] += coefficients.new_tensor(calibration.offsets[-coefficients.shape[1] :] or 0.0)
        coefficients = scaling.unscaled(coefficients)
        details = model.l2, model.strength, model.delta0, model.runaway, model.shares
        fitted[method] = Fitted(linear_head(coefficients), coefficients, calibration, held_out, *details)
    return fitted
