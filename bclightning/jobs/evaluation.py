"""Judging a job's trained heads: diagnostics and verdict on validation rows, then the test rows, once."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.calibration import calibration_curve
from sklearn.decomposition import PCA
from sklearn.metrics import precision_recall_curve, roc_curve
from torch import Tensor

from bclightning import diagnostics
from bclightning.jobs.contenders import Trained
from bclightning.jobs.folder import Job
from bclightning.jobs.inputs import Inputs
from bclightning.losses import Guards, sample_losses
from bclightning.rows import CHUNK_VALUES
from bclightning.scoring.metrics import classification_metrics
from bclightning.scoring.priors import scored_logits, shift_logits
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.diagnostics import Comparison, Finding

_DEFAULT_CAP = 4.0
_POINTS = 200


@dataclass(frozen=True)
class Evaluation:
    rows: list[dict[str, Any]]
    """One for each method, as in results.csv."""
    findings: list[Finding]
    curves: dict[str, Any]
    """What the plots are drawn from."""


def evaluate(job: Job, inputs: Inputs, trained: dict[str, Trained]) -> Evaluation:
    data, guards = inputs.data, Guards(**job.settings["guards"])
    most_rows = int(np.clip(CHUNK_VALUES // inputs.features.shape[1], 2000, 20_000))
    kinds = {guards.blocks_for(method) for method in trained}
    majority = {kind: diagnostics.majority_comparisons(data.augmentation, kind, most_rows) for kind in kinds}
    minority = diagnostics.minority_comparisons(data.augmentation, most_rows) if any(majority.values()) else []
    val, test = ((inputs.features[rows], data.labels[rows]) for rows in data.split[1:])
    # The validation minority is new to the model too, so its Δ̂₁ also holds the model's overfitting.
    unseen = [side._replace(real=val[0][val[1] == side.label]) for side in minority]
    identity = {"dataset": inputs.loaded.name, "generator": job.generator}
    identity |= {name: job.settings[name] for name in ("rho", "seed")}
    rows, val_losses, curves = [], {}, {}
    for method, head in trained.items():
        model = head.model
        val_logits = scored_logits(model.logits(val[0]), method, model.class_weights)
        val_losses[method] = sample_losses(val_logits, val[1])
        cap = guards.loss_cap or _DEFAULT_CAP
        measured = diagnostics.diagnose(model.logits, majority[guards.blocks_for(method)], minority, cap)
        measured["delta1_validation"], measured["delta1_validation_se"] = diagnostics.discrepancy(model.logits, unseen)
        logits = model.logits(test[0])
        scored, balanced = scored_logits(logits, method, model.class_weights), shift_logits(logits, model.class_weights)
        metrics = classification_metrics(scored, test[1], beta=job.settings["f_beta"])
        metrics["balanced_bce_se"] = balanced_mean(sample_losses(scored, test[1]), test[1]).std_error
        metrics["shifted_balanced_bce"] = balanced_mean(sample_losses(balanced, test[1]), test[1]).value
        tested = {f"test_{name}": value for name, value in metrics.items()}
        leading = {name: tested[name] for name in ("test_balanced_bce", "test_roc_auc")} | {"delta0": math.nan}
        chosen = {"strength": head.strength, "best_epoch": head.best_epoch, "runaway": head.runaway}
        chosen["val_balanced_bce"] = balanced_mean(head.validation_losses(inputs), val[1]).value
        rows.append(identity | {"method": method} | leading | tested | measured | chosen)
        real = shift_logits(logits, model.class_weights, model.prevalence).softmax(1)
        curves[method] = _curves(real[:, -1].numpy(), (test[1] == len(model.classes) - 1).numpy())
    plotted: dict[str, Any] = {"classes": list(map(str, inputs.loaded.classes)), "methods": curves}
    shown = next((method for method in ("bc", "bc_paper", "syn") if method in trained), next(iter(trained)))
    if sides := majority[guards.blocks_for(shown)][-1:]:
        plotted["losses"] = {"method": shown, **_histograms(sides[0].losses(trained[shown].model.logits))}
        plotted["projection"] = _projection(sides + minority[-1:])
    return Evaluation(rows, diagnostics.findings(val_losses, val[1]), plotted)


def _curves(probability: np.ndarray, positive: np.ndarray) -> dict[str, list[list[float]]]:
    """Of the rarest class against the others."""
    probability = np.nan_to_num(probability)
    precision, recall, _ = precision_recall_curve(positive, probability)
    observed, predicted = calibration_curve(positive, probability, n_bins=10, strategy="quantile")
    curves = {
        "roc": roc_curve(positive, probability)[:2],
        "pr": (recall, precision),
        "calibration": (predicted, observed),
    }
    return {name: [_thinned(axis).round(5).tolist() for axis in curve] for name, curve in curves.items()}


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(len(values), _POINTS)).astype(int)]


def _histograms(losses: list[Tensor]) -> dict[str, list[float]]:
    edges = np.linspace(0, max(float(np.quantile(side.nan_to_num(), 0.995)) for side in losses) or 1.0, 31)
    real, synthetic = (np.histogram(side.numpy().clip(max=edges[-1]), edges)[0] / len(side) for side in losses)
    means = [float(side.mean()) for side in losses]
    return {"edges": edges.tolist(), "real": real.tolist(), "synthetic": synthetic.tolist(), "means": means}


def _projection(sides: list[Comparison]) -> list[dict[str, Any]]:
    """Real and synthetic rows of each class on the real rows' first two principal components."""
    samples = [[_thinned(rows.cpu().numpy()) for rows in (side.real, side.synthetic)] for side in sides]
    real = np.concatenate([pair[0] for pair in samples], dtype=float)
    if min(real.shape) < 2 or not real.std(0).any():
        return []
    components = PCA(2, svd_solver="randomized", random_state=0).fit(real)
    points = [[components.transform(rows).T.round(3).tolist() for rows in pair] for pair in samples]
    return [{"label": s.label, "real": p[0], "synthetic": p[1]} for s, p in zip(sides, points, strict=True)]
