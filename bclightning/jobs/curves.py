"""The points that a job's plots are drawn from, as plain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.calibration import calibration_curve
from sklearn.decomposition import PCA
from sklearn.metrics import precision_recall_curve, roc_curve
from torch import Tensor

from bclightning.jobs.evaluation import Evaluation
from bclightning.jobs.fitted import FittedMethod
from bclightning.jobs.partitions import Partition
from bclightning.jobs.reliance import column_reliance
from bclightning.scoring.priors import shift_logits
from bclightning.synthesis.diagnostics import RowPair

_POINTS = 200


def curves(
    inputs: Partition, contenders: Mapping[str, FittedMethod], chosen: str, tested: Evaluation
) -> dict[str, Any]:
    classes, (_, labels, row_weights) = inputs.loaded.classes, inputs.test
    positive, weights = (labels == len(classes) - 1).numpy(), None if row_weights is None else row_weights.numpy()
    plotted: dict[str, Any] = {"classes": list(map(str, classes)), "methods": {}}
    for method, logits in tested.test_logits.items():
        real = shift_logits(logits, [1.0] * len(classes), inputs.prevalence).softmax(1)
        plotted["methods"][method] = _test_curves(real[:, -1].numpy(), positive, weights)
    shown = next((method for method in ("bc", "bc_paper", "syn") if method in contenders), next(iter(contenders)))
    if sides := tested.majority[shown][-1:]:
        plotted["losses"] = {"method": shown, **_histograms(sides[0].losses(contenders[shown].as_trained))}
        plotted["projection"] = _projection(sides + tested.minority[-1:])
    if len(classes) == 2:
        plotted["tradeoff"] = _tradeoff(tested.test_logits[chosen].softmax(1)[:, 1].numpy(), positive)
    plotted["reliance"] = column_reliance(contenders[chosen].model, inputs.validation)
    return plotted


def _test_curves(probability: np.ndarray, positive: np.ndarray, weights: np.ndarray | None) -> dict[str, Any]:
    """Of the rarest class against the others."""
    probability = np.nan_to_num(probability)
    precision, recall, _ = precision_recall_curve(positive, probability, sample_weight=weights)
    # scikit-learn's calibration curve takes no weights, so rows are drawn in proportion to theirs.
    drawn = np.arange(len(positive))
    if weights is not None:
        drawn = np.searchsorted(weights.cumsum(), (drawn + 0.5) * weights.mean())
    observed, predicted = calibration_curve(positive[drawn], probability[drawn], n_bins=10, strategy="quantile")
    lines = {
        "roc": roc_curve(positive, probability, sample_weight=weights)[:2],
        "pr": (recall, precision),
        "calibration": (predicted, observed),
    }
    return {name: [_thinned(axis).round(5).tolist() for axis in line] for name, line in lines.items()}


def _tradeoff(scores: np.ndarray, positive: np.ndarray) -> dict[str, list[float]]:
    """Counted rows: what a threshold just below each rare row's score would catch and flag."""
    cuts = _thinned(np.unique(scores[positive]))
    caught, flagged = (len(part) - np.searchsorted(np.sort(part), cuts) for part in (scores[positive], scores))
    lines = {"recall": caught / positive.sum(), "precision": caught / flagged, "flagged": flagged / len(scores)}
    return {name: line.round(5).tolist() for name, line in ({"threshold": cuts} | lines).items()}


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(len(values), _POINTS)).astype(int)]


def _histograms(losses: list[Tensor]) -> dict[str, list[float]]:
    edges = np.linspace(0, max(float(np.quantile(side.nan_to_num(), 0.995)) for side in losses) or 1.0, 31)
    real, synthetic = (np.histogram(side.numpy().clip(max=edges[-1]), edges)[0] / len(side) for side in losses)
    means = [float(side.mean()) for side in losses]
    return {"edges": edges.tolist(), "real": real.tolist(), "synthetic": synthetic.tolist(), "means": means}


def _projection(sides: list[RowPair]) -> list[dict[str, Any]]:
    """Real and synthetic rows of each class on the real rows' first two principal components."""
    samples = [[_thinned(rows.cpu().numpy()) for rows in (side.real, side.synthetic)] for side in sides]
    real = np.concatenate([pair[0] for pair in samples], dtype=float)
    if min(real.shape) < 2 or not real.std(0).any():
        return []
    components = PCA(2, svd_solver="randomized", random_state=0).fit(real)
    points = [[components.transform(rows).T.round(3).tolist() for rows in pair] for pair in samples]
    return [{"label": s.label, "real": p[0], "synthetic": p[1]} for s, p in zip(sides, points, strict=True)]
